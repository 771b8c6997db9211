"""Tables of points and samples, as spreadsheets and people save them."""

import csv
import math
import os
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ndtnn.errors import InputError, excerpt
from ndtnn.problem.columns import Columns, Wanted
from ndtnn.problem.dates import CLOCK, DATE, seconds_of
from ndtnn.problem.entries import about
from ndtnn.problem.text import existing_spelling, read_lines
from ndtnn.problem.titles import time_in

MAX_BYTES = 256 * 2**20
MAX_ROWS = 2_000_000
HEAD = 100  # The lines among which a header of known names is looked for.
FLAT = 1e-5  # Of the largest extent. Exports round a coordinate that is constant.
SEPARATORS = ("\t", ";", "|", ",", " ")
NUMERIC = re.compile(r"[+-]?([.,]?\d[\d.,' ]*([ed][+-]?\d+)?|nan|inf|infinity)", re.I)
BEGINS_A_NUMBER = re.compile(r"\W*(\d|nan$|inf$)", re.I)
# Between spaces, a date keeps its time of day, and a title its units and its time: T (K) @ t=1.
WORD = re.compile(
    rf'"[^"]*"|\d+[-/.]\d+[-/.]\d+ {CLOCK}\S*'
    r"|\S+(?:\s+(?:\((?:[^()]|\([^()]*\))*\)|\[[^]]*]))?(?:\s+@\s*(?:\S+[,:]\s)*\S+)?"
)
# For each mark, a number that has that mark between its thousands.
GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{mark}' ]\d{{3}})+(\{decimal}\d*)?")
    for mark, decimal in (",.", ".,")
}

Row = tuple[int, list[str]]  # The line's number, and its cells.


class Table(NamedTuple):
    """N rows. `points` has no columns in a series that is uniform in space."""

    points: np.ndarray
    times: np.ndarray | None
    values: np.ndarray  # Empty, if none were wanted.
    first_date: datetime | None  # From which the times count, if they were dates.
    is_by_position: bool  # Whether no header names the coordinates.
    sigmas: np.ndarray | None
    lines: np.ndarray | None  # Of the file, for each row.


def read_table(
    path: Path, dim: int, *, with_values: bool, column: str | None = None, timed: bool = False
) -> Table:
    """`column` may choose the value. Points without values have their times only if `timed`."""
    return _read(path, Wanted(dim, with_values, column, timed))


def given_table(given: Any, folder: Path, wanted: Wanted) -> tuple[str, Table]:
    """The name and the contents of a file, whose path starts at `folder`, or of an array."""
    if isinstance(given, str | os.PathLike):
        written = os.fspath(given).replace("\\", "/")
        path = existing_spelling(folder / Path(written).expanduser())
        return path.name, _read(path, wanted)
    with about("samples"):
        return "samples", array_table(given, wanted)


def _read(path: Path, wanted: Wanted) -> Table:
    lines = [(n, line.strip(" ")) for n, line in enumerate(read_lines(path, MAX_BYTES), 1)]
    lines = [(n, line) for n, line in lines if line.strip('\t;|," ')]
    try:
        _check_length(len(lines))
        return _file_table(lines, wanted)
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None


def array_table(array: Any, wanted: Wanted) -> Table:
    """A copy of an array, a tensor, a list of rows, a data frame or a mapping of columns."""
    header = [str(name) for name in getattr(array, "columns", ())]
    try:
        if isinstance(array, Mapping):
            header = [*map(str, array)]
            array = np.array([*zip(*array.values(), strict=True)], dtype=object)
        cells = np.ma.asarray(array.detach().cpu().tolist() if isinstance(array, Tensor) else array)
    except (ValueError, TypeError, RuntimeError):
        raise InputError("its rows differ in length, or are not numbers; complete them") from None
    if cells.ndim != 2 or not len(cells) or cells.dtype.kind not in "biufOU":
        raise InputError(
            f"expected a file's name or an (N, {wanted.width}) array of real numbers, not "
            f"{cells.dtype} of shape {cells.shape}; give each row the coordinates, then the value"
        )
    _check_length(len(cells))

    def numbers(places: list[int]) -> np.ndarray:
        try:
            table = np.ma.filled(cells[:, places].astype(np.float64), math.nan)
        except (ValueError, TypeError) as error:
            raise InputError(
                f"it holds more than numbers ({error}); fix or remove that row"
            ) from None
        if len(wrong := np.argwhere(~np.isfinite(table))):
            row, place = wrong[0]
            raise InputError(
                f"the row at index {row} holds {table[row, place]}, which is not a finite number; "
                "fix or remove the row"
            )
        return np.ascontiguousarray(table)

    first = [*map(str, cells[0])]
    columns = wanted.columns(header, cells.shape[1], _date_columns(first))
    stamps = [
        (f"the row at index {index}", " ".join(map(str, row)))
        for index, row in enumerate(cells[:, columns.time] if _has_dates(first, columns) else ())
    ]
    return _table(wanted, header, columns, numbers, stamps)


def _check_length(rows: int) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"it has {rows} rows; the limit is {MAX_ROWS}")


def _rows(lines: list[tuple[int, str]], wanted: Wanted) -> tuple[list[str], list[Row], int]:
    """The header, the numbered rows below it, and their usual width."""
    named = [
        (index, separator, header)
        for index, (_, line) in enumerate(lines[:HEAD])
        for separator in SEPARATORS
        if wanted.needed_under(header := _titles(line, separator))
    ]
    needed = wanted.needed_under(named[-1][2]) if named else None
    needed = needed or (wanted.width if wanted.column is not None else None)
    sample = [line for _, line in lines[:: 1 + len(lines) // 200] if line[0] not in "#%"]
    titled = {(separator, len(header)) for _, separator, header in named}
    separator, width = _layout(sample, wanted, needed, titled)
    # Above a header, a row with some numbers in it is a title.
    skipped = next(
        (i + 1 for i, own, header in named if (own, len(header)) == (separator, width)), 0
    )
    rows = [(n, split_line(line, separator)) for n, line in lines]
    data = (i for i in range(skipped, len(rows)) if _is_data(rows[i][1], width, needed))
    start = next((i for i in data if not wanted.needed_under(rows[i][1])), None)
    if start is None:
        raise InputError("it has no rows of numbers; write one point a row")
    header = _header([line for _, line in lines[:start]], separator, width, wanted)
    rows = [
        row
        for row in rows[start:]
        if not row[1][0].startswith(("#", "%")) or _is_data(row[1], width, needed)
    ]
    return header, rows, width


def _file_table(lines: list[tuple[int, str]], wanted: Wanted) -> Table:
    header, rows, width = _rows(lines, wanted)
    if wanted.matches(header):  # Other columns may have gaps.
        width = min(len(header), max(len(cells) for _, cells in rows))
        width = max(width, wanted.matches(header)[-1] + 1)
    words = [
        place
        for place in range(width)
        if not any(BEGINS_A_NUMBER.match(cells[place]) for _, cells in rows if place < len(cells))
    ]
    columns = wanted.columns(header, width, _date_columns(rows[0][1]), words)
    if not header and wanted.width > 2 and rows[0][1] == [str(i) for i in range(width)]:
        raise InputError(f"line {rows[0][0]} may be column numbers or data; add a header of names")
    last = max(columns.used)
    for n, cells in rows:
        if not last < len(cells) <= max(width, len(header)):
            raise InputError(
                f"line {n} has {len(cells)} values, not {width}; complete or remove it"
            )
    for place in columns.validity:
        rows = [(n, cells) for n, cells in rows if cells[place] != "0"]
    if not rows:
        raise InputError("its vtkValidPointMask is 0 in every row; export points within the mesh")
    has_dates = _has_dates(rows[0][1], columns)
    numeric = [place for place in columns.used if not (has_dates and place in columns.time)]
    mark = decimal_mark((n, cells[c]) for n, cells in rows for c in numeric)

    def numbers(places: list[int]) -> np.ndarray:
        return np.array([[read_number(cells[c], mark, n) for c in places] for n, cells in rows])

    stamps = [
        (f"line {n}", " ".join(cells[c] for c in columns.time)) for n, cells in rows if has_dates
    ]
    return _table(wanted, header, columns, numbers, stamps, np.array([n for n, _ in rows]))


def _table(
    wanted: Wanted,
    header: Sequence[str],
    columns: Columns,
    numbers: Callable[[list[int]], np.ndarray],
    stamps: Sequence[tuple[str, str]],
    lines: np.ndarray | None = None,
) -> Table:
    """`numbers` reads some columns. `stamps` are the rows' names and dates, if they have dates."""
    points, values = numbers(columns.axes), numbers(columns.values)
    for place in columns.further_axes:
        if np.ptp(numbers([place])) > FLAT * np.ptp(points, axis=0).max(initial=0):
            raise InputError(
                f"its coordinate {excerpt(header[place])} varies, but the problem has only "
                f"{wanted.dim} dimension(s); keep one slice, or title its coordinates x1, x2, ..."
            )
    times, first_date = None, None
    if stamps:
        times, first_date = seconds_of(stamps)
    elif columns.time:
        times = numbers(columns.time)[:, 0]
    elif len(columns.values) > 1:
        moments = [timed[1] for place in columns.values if (timed := time_in(header[place]))]
        times = np.tile(moments, len(points))
    repeats = max(len(columns.values), 1)
    return Table(
        points.repeat(repeats, 0),
        times,
        values.ravel(),
        first_date,
        not wanted.named_axes(header),
        numbers(columns.sigma).repeat(repeats) if columns.sigma else None,
        None if lines is None else lines.repeat(repeats),
    )


def _date_columns(cells: Sequence[str]) -> list[int]:
    return [place for place, cell in enumerate(cells) if DATE.fullmatch(cell)]


def _has_dates(cells: Sequence[str], columns: Columns) -> bool:
    return any(DATE.fullmatch(cells[place]) or ":" in cells[place] for place in columns.time)


def _header(above: list[str], separator: str, width: int, wanted: Wanted) -> list[str]:
    """The last full row above the data; but an earlier one if only that has the columns' names.

    A row of units may stand between the names and the data.
    """
    rows = [_titles(line, separator, width) for line in reversed(above)]
    header = max(
        (row for row in rows if len(row) >= width),
        key=lambda row: (bool(wanted.needed_under(row)), bool(wanted.matches(row))),
        default=[],
    )
    if wanted.needed_under(header):
        # Titles with spaces in them are split, and then only the first ones are in their places.
        doubtful = [header] if separator == " " and len(header) > width else []
    else:
        others = (_titles(line, own) for line in above[-1:] for own in SEPARATORS)
        if named := next((r for r in others if len(r) == width and wanted.needed_under(r)), None):
            return named
        doubtful = [row for row in rows[:1] if wanted.needed_under(row)]
    if doubtful and wanted.named_axes(doubtful[0]) != list(range(wanted.dim)):
        raise InputError(
            f"its header has {len(doubtful[0])} titles for {width} columns; give each column one, "
            "in quotes if it has spaces"
        )
    return header


def _titles(line: str, separator: str, width: int | None = None) -> list[str]:
    """A row's cells without its comment sign. Titles may be aligned by several spaces."""
    line = re.sub(r"^[#%] +", "", line)
    if separator == " " and len(aligned := re.split(r"\s{2,}", line)) == width:
        return [title.strip('"') for title in aligned]
    return split_line(line, separator)


def split_line(line: str, separator: str) -> list[str]:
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


def _is_data(cells: list[str], width: int, needed: int | None) -> bool:
    """Whether a row holds data. One with a bad or missing cell does, and is not a title.

    If only so many numbers are `needed`, the other cells may be text.
    """
    if cells[0].startswith("%"):
        return False
    numbers = sum(bool(NUMERIC.fullmatch(cell) or DATE.fullmatch(cell)) for cell in cells)
    if needed and numbers >= needed:
        return True
    return 2 * numbers >= width and len(cells) in (width, numbers)


def _layout(
    lines: list[str], wanted: Wanted, needed: int | None, titled: set[tuple[str, int]]
) -> tuple[str, int]:
    """The separator and the number of cells under which most lines are rows of numbers.

    Under the `titled` ones, a header has known names.
    """
    votes: Counter[tuple[str, int]] = Counter()
    for separator in SEPARATORS:
        for cells in (split_line(line, separator) for line in lines):
            # The wrong separator leaves pairs of quotes inside the cells.
            if _is_data(cells, len(cells), needed) and not any('","' in cell for cell in cells):
                votes[separator, len(cells)] += 1
    if not votes:
        raise InputError("it has no rows of numbers; write one point a row")
    if wanted.column is not None:  # Gaps in the last columns must not split a separator's votes.
        widest = dict(sorted(votes))
        votes = Counter((separator, widest[separator]) for separator, _ in votes.elements())
    likely = [layout for layout, count in votes.items() if 2 * count > max(votes.values())]

    def badness(layout: tuple[str, int]) -> tuple[bool, bool, bool, int]:
        separator, width = layout
        return (
            layout not in titled or width < (needed or 0),
            not wanted.fits(width),
            width == 1,
            SEPARATORS.index(separator),
        )

    return min(likely, key=badness)


def decimal_mark(cells: Iterable[tuple[int, str]]) -> str:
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


def read_number(cell: str, mark: str, line: int) -> float:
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
