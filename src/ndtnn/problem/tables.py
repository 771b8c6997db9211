"""Tables of points and samples, as spreadsheets and people save them."""

import csv
import math
import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from ndtnn.errors import InputError, excerpt
from ndtnn.problem.text import read_lines

MAX_BYTES = 256 * 2**20
MAX_ROWS = 2_000_000
SEPARATORS = ("\t", ";", "|", ",", " ")
NUMERIC = re.compile(r"[+-]?([.,]?\d[\d.,' ]*([ed][+-]?\d+)?|nan|inf|infinity)", re.I)
GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{mark}' ]\d{{3}})+(\{decimal}\d*)?")
    for mark, decimal in (",.", ".,")
}

Row = tuple[int, list[str]]  # The line's number, and its cells.


def read_table(path: Path, dim: int, *, with_values: bool) -> np.ndarray:
    """(N, dim) coordinates, or (N, dim + 1) with the value last."""
    lines = [(n, line.strip(" ")) for n, line in enumerate(read_lines(path, MAX_BYTES), 1)]
    lines = [(n, line) for n, line in lines if line.strip('\t;|," ')]
    try:
        if len(lines) > MAX_ROWS:
            raise InputError(f"it has {len(lines)} rows; the limit is {MAX_ROWS}")
        return _table(lines, dim, with_values)
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None


def _table(lines: list[tuple[int, str]], dim: int, with_values: bool) -> np.ndarray:
    wanted = dim + with_values
    sample = [line for _, line in lines[:: 1 + len(lines) // 200] if not line.startswith("#")]
    separator, width = _layout(sample, wanted)
    rows = [(n, _split(line, separator)) for n, line in lines]
    start = next(i for i, (_, cells) in enumerate(rows) if _is_data(cells, width))
    header = next((cells for _, cells in reversed(rows[:start]) if len(cells) >= width), [])
    rows = [row for row in rows[start:] if not row[1][0].startswith("#") or _is_data(row[1], width)]
    columns = _columns(header[1:] if header[:1] == ["#"] else header, width, dim, with_values)
    if not header and wanted > 2 and rows[0][1] == [str(i) for i in range(width)]:
        raise InputError(f"line {rows[0][0]} may be column numbers or data; add a header of names")
    for n, cells in rows:
        if not max(columns) < len(cells) <= max(width, len(header)):
            raise InputError(
                f"line {n} has {len(cells)} values, not {width}; complete or remove it"
            )
    mark = _decimal_mark((n, cells[c]) for n, cells in rows for c in columns)
    return np.array([[_number(cells[c], mark, n) for c in columns] for n, cells in rows])


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        cells = [cell.strip('"') for cell in line.split()]
    elif '"' in line:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    cells = [cell.strip() for cell in cells]
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return cells


def _is_data(cells: list[str], width: int) -> bool:
    """A row with one bad or missing cell is still data, and must not pass for a title."""
    numbers = sum(bool(NUMERIC.fullmatch(cell)) for cell in cells)
    return 2 * numbers >= width and len(cells) in (width, numbers)


def _layout(lines: list[str], wanted: int) -> tuple[str, int]:
    """The separator and the number of cells under which most lines are rows of numbers."""
    votes: Counter[tuple[str, int]] = Counter()
    for separator in SEPARATORS:
        for cells in (_split(line, separator) for line in lines):
            if 2 * sum(bool(NUMERIC.fullmatch(cell)) for cell in cells) >= len(cells):
                votes[separator, len(cells)] += 1
    if not votes:
        raise InputError("it has no rows of numbers; write one point a row")
    likely = [layout for layout, count in votes.items() if 2 * count > max(votes.values())]
    return min(likely, key=lambda it: (it[1] != wanted, it[1] == 1, SEPARATORS.index(it[0])))


def _columns(header: list[str], width: int, dim: int, with_values: bool) -> list[int]:
    """Where the coordinates and the value stand: by name if the header names every axis."""
    names = [re.split(r"[ (\[/]", name.lower().lstrip("# "))[0].replace("_", "") for name in header]
    aliases = [{f"x{axis + 1}", *"xyz"[axis : axis + 1]} for axis in range(dim)]
    named = [[c for c, name in enumerate(names[:width]) if name in alias] for alias in aliases]
    columns = list(range(width))
    if width > dim + with_values and names and names[0] in ("", "index", "id"):
        columns.pop(0)
    if all(len(places) == 1 for places in named):
        axes = [places[0] for places in named]
        columns = axes + [c for c in columns if with_values and c not in axes]
    if len(columns) != dim + with_values:
        contents = f"the {dim} coordinate(s)" + ", then the value" * with_values
        raise InputError(f"its rows have {width} columns, not {dim + with_values}; give {contents}")
    return columns


def _decimal_mark(cells: Iterable[tuple[int, str]]) -> str:
    """The table's decimal mark, from the cells that can be read only one way."""
    sure: dict[str, int] = {}
    doubtful = None
    for n, cell in cells:
        for mark in ".,":
            if mark in cell and mark not in sure and NUMERIC.fullmatch(cell):
                if not GROUPED[mark].fullmatch(cell):
                    sure[mark] = n
                elif mark == ",":
                    doubtful = doubtful or (n, cell)
    if len(sure) == 2:
        raise InputError(
            f"line {sure['.']} has a decimal point and line {sure[',']} a decimal comma; "
            "use one kind"
        )
    if doubtful and not sure:
        raise InputError(
            f"line {doubtful[0]}: the comma in '{doubtful[1]}' may mark decimals or thousands; "
            "write decimal points and no thousands separators"
        )
    return next(iter(sure), ".")


def _number(cell: str, mark: str, line: int) -> float:
    group = "," if mark == "." else "."
    text = re.sub(f"[{group}' ]", "", cell) if GROUPED[group].fullmatch(cell) else cell
    try:
        value = float(text.replace(mark, ".").lower().replace("d", "e").replace("_", "?"))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(
            f"line {line}: {excerpt(cell)} is not a finite number; fix or remove the row"
        )
    return value
