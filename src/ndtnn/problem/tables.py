"""Tables of points and samples, as spreadsheets and people save them."""

import csv
import math
import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from ndtnn.errors import InputError, excerpt
from ndtnn.problem.columns import Wanted, time_column
from ndtnn.problem.text import read_lines

MAX_BYTES = 256 * 2**20
MAX_ROWS = 2_000_000
SEPARATORS = ("\t", ";", "|", ",", " ")
NUMERIC = re.compile(r"[+-]?([.,]?\d[\d.,' ]*([ed][+-]?\d+)?|nan|inf|infinity)", re.I)
WORD = re.compile(r'"[^"]*"|\S+(?:\s+[(\[][^)\]]*[)\]])?')  # A title keeps its units: T [K].
# For each mark, a number that has that mark between its thousands.
GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{mark}' ]\d{{3}})+(\{decimal}\d*)?")
    for mark, decimal in (",.", ".,")
}

Row = tuple[int, list[str]]  # The line's number, and its cells.


def read_table(
    path: Path, dim: int, *, with_values: bool, column: str | None = None, timed: bool = False
) -> np.ndarray:
    """(N, dim) coordinates, or (N, dim + 1) with the value last, which `column` may choose.

    `timed` points have their times as the value, if the header names such a column.
    """
    lines = [(n, line.strip(" ")) for n, line in enumerate(read_lines(path, MAX_BYTES), 1)]
    lines = [(n, line) for n, line in lines if line.strip('\t;|," ')]
    try:
        _check_length(len(lines))
        return _table(lines, Wanted(dim, with_values, column, timed))
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None


def array_table(array: Any, dim: int, column: str | None = None) -> np.ndarray:
    """(N, dim + 1) rows, copied from an array, a tensor, a data frame or a list of rows."""
    header = [str(name) for name in getattr(array, "columns", ())]
    if isinstance(array, Tensor):
        array = array.detach().cpu().tolist()
    try:
        cells = np.ma.asarray(array)
    except (ValueError, TypeError, RuntimeError):
        raise InputError("its rows differ in length, or are not numbers; complete them") from None
    if cells.ndim != 2 or not len(cells) or cells.dtype.kind not in "biufOU":
        raise InputError(
            f"expected a file's name or an (N, {dim + 1}) array of real numbers, not "
            f"{cells.dtype} of shape {cells.shape}; give each row the coordinates, then the value"
        )
    _check_length(len(cells))
    cells = cells[:, Wanted(dim, True, column).columns(header, cells.shape[1])]
    try:
        table = np.ascontiguousarray(np.ma.filled(cells.astype(np.float64), math.nan))
    except (ValueError, TypeError) as error:
        raise InputError(f"it holds more than numbers ({error}); fix or remove that row") from None
    if len(wrong := np.argwhere(~np.isfinite(table))):
        row, place = wrong[0]
        raise InputError(
            f"the row at index {row} holds {table[row, place]}, which is not a finite number; "
            "fix or remove the row"
        )
    return table


def _check_length(rows: int) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"it has {rows} rows; the limit is {MAX_ROWS}")


def _rows(lines: list[tuple[int, str]], wanted: Wanted) -> tuple[list[str], list[Row], int]:
    """The header, the numbered rows below it, and their usual width."""
    sample = [line for _, line in lines[:: 1 + len(lines) // 200] if not line.startswith("#")]
    separator, width = _layout(sample, wanted)
    rows = [(n, _split(line, separator)) for n, line in lines]
    data = (i for i, (_, cells) in enumerate(rows) if _is_data(cells, width, wanted))
    start = next((i for i in data if not wanted.named_axes(rows[i][1])), None)
    if start is None:
        raise InputError("it has no rows of numbers; write one point a row")
    header = _header([cells for _, cells in rows[:start]], width, wanted)
    rows = [
        row
        for row in rows[start:]
        if not row[1][0].startswith("#") or _is_data(row[1], width, wanted)
    ]
    return header, rows, width


def _table(lines: list[tuple[int, str]], wanted: Wanted) -> np.ndarray:
    header, rows, width = _rows(lines, wanted)
    if wanted.is_timed and (column := time_column(header)):
        wanted = Wanted(wanted.dim, True, column)
    if wanted.column is not None and wanted.matches(header):  # Other columns may have gaps.
        width = min(len(header), max(len(cells) for _, cells in rows))
        width = max(width, wanted.matches(header)[-1] + 1)
    columns = wanted.columns(header, width)
    if not header and wanted.width > 2 and rows[0][1] == [str(i) for i in range(width)]:
        raise InputError(f"line {rows[0][0]} may be column numbers or data; add a header of names")
    for n, cells in rows:
        if not max(columns) < len(cells) <= max(width, len(header)):
            raise InputError(
                f"line {n} has {len(cells)} values, not {width}; complete or remove it"
            )
    mark = _decimal_mark((n, cells[c]) for n, cells in rows for c in columns)
    return np.array([[_number(cells[c], mark, n) for c in columns] for n, cells in rows])


def _header(above: list[list[str]], width: int, wanted: Wanted) -> list[str]:
    """The last full row above the data; but an earlier one if only that has the columns' names.

    A row of units may stand between the names and the data.
    """
    rows = [cells[cells[0] in ("#", "%") :] for cells in reversed(above) if len(cells) >= width]
    return max(
        rows, key=lambda row: (bool(wanted.named_axes(row)), bool(wanted.matches(row))), default=[]
    )


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        cells = [cell.strip('"') for cell in WORD.findall(line)]
    elif '"' in line:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    cells = [cell.strip() for cell in cells]
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return cells


def _is_data(cells: list[str], width: int, wanted: Wanted) -> bool:
    """Whether a row holds data. One with a bad or missing cell does, and is not a title."""
    numbers = sum(bool(NUMERIC.fullmatch(cell)) for cell in cells)
    if wanted.column is not None and numbers >= wanted.width:  # The other cells may be text.
        return True
    return 2 * numbers >= width and len(cells) in (width, numbers)


def _layout(lines: list[str], wanted: Wanted) -> tuple[str, int]:
    """The separator and the number of cells under which most lines are rows of numbers."""
    votes: Counter[tuple[str, int]] = Counter()
    for separator in SEPARATORS:
        for cells in (_split(line, separator) for line in lines):
            # The wrong separator leaves pairs of quotes inside the cells.
            if _is_data(cells, len(cells), wanted) and not any('","' in cell for cell in cells):
                votes[separator, len(cells)] += 1
    if not votes:
        raise InputError("it has no rows of numbers; write one point a row")
    if wanted.column is not None:  # Gaps in the last columns must not split a separator's votes.
        widest = dict(sorted(votes))
        votes = Counter((separator, widest[separator]) for separator, _ in votes.elements())
    likely = [layout for layout, count in votes.items() if 2 * count > max(votes.values())]

    def badness(layout: tuple[str, int]) -> tuple[bool, bool, int]:
        separator, width = layout
        fits = width == wanted.width or (wanted.column is not None and width > wanted.width)
        return not fits, width == 1, SEPARATORS.index(separator)

    return min(likely, key=badness)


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
