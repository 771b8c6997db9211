"""A text file that holds a matrix of numbers, as NumPy and spreadsheets save one."""

import csv
import math
import re
from itertools import dropwhile
from pathlib import Path

import numpy as np

from ndtnn.errors import InputError, excerpt
from ndtnn.problem.tables import (
    MAX_BYTES,
    NUMERIC,
    SEPARATORS,
    Row,
    decimal_mark,
    read_number,
    split_line,
)
from ndtnn.problem.text import read_lines

# A spreadsheet's error, such as #DIV/0! or #N/A, or the #### of a narrow cell, is no comment.
COMMENT = re.compile(r'"?(%|```|#(?!([A-Z/0]+[!?]|N/[AV]|##+(?=[,;\t]))))')
NUMBERED = re.compile(r"(?!x\d)([a-z _]*)(\d+)", re.I)  # A column's label: 0, V1 or Column 2.
AMBIGUOUS_WIDTH = 3  # From this width on, a first row of 0, 1, 2, … may be a data frame's header.


def read_grid(path: Path, most: int) -> np.ndarray:
    """The (rows, columns) matrix, of at most so many cells, without titles or numbered labels."""
    lines = [(n, line.strip(" ")) for n, line in enumerate(read_lines(path, MAX_BYTES), 1)]
    lines = [(n, line) for n, line in lines if line.strip('\t;|," ') and not COMMENT.match(line)]
    try:
        return _matrix(lines, most)
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None


def _matrix(lines: list[tuple[int, str]], most: int) -> np.ndarray:
    sample = [line for _, line in lines[:: 1 + len(lines) // 10]]
    separator = max(SEPARATORS, key=lambda mark: _score(sample, mark))
    width = max((len(split_line(line, separator)) for line in sample), default=0)
    if len(lines) * width > 2 * most:  # Titles and labels are still counted here.
        raise InputError(f"it has more cells than the limit of {most}; average it over blocks")
    rows = _without_labels([(n, split_line(line, separator)) for n, line in lines])
    for n, cells in rows:
        if len(cells) != len(rows[0][1]):
            raise InputError(
                f"line {n} has {len(cells)} values, and line {rows[0][0]} has {len(rows[0][1])}; "
                "give every row one value for each cell"
            )
    mark = decimal_mark((n, cell) for n, cells in rows for cell in cells)
    return np.array(
        [
            [math.nan if cell.lower() == "nan" else read_number(cell, mark, n) for cell in cells]
            for n, cells in rows
        ]
    )


def _score(lines: list[str], separator: str) -> tuple[bool, int]:
    """A tab, semicolon or bar always separates. A comma may instead mark decimals."""
    rows = [split_line(line, separator) for line in lines]
    is_used = 2 * sum(len(cells) > 1 for cells in rows) > len(rows)
    whole = [cells for cells in rows if all(_is_number(c) and " " not in c for c in cells if c)]
    return is_used and separator not in ", ", len(whole) * (1 + is_used)


def _is_number(cell: str) -> bool:
    return bool(NUMERIC.fullmatch(cell))


def _is_title(row: Row) -> bool:
    cells = [cell for cell in row[1] if cell]
    return 2 * sum(map(_is_number, cells)) < len(cells)


def _are_numbered(labels: list[str]) -> bool:
    numbers = [int(found[2]) for label in labels if (found := NUMBERED.fullmatch(label))]
    return any(numbers == list(range(first, first + len(labels))) for first in (0, 1))


def _without_labels(rows: list[Row]) -> list[Row]:
    if not (data := list(dropwhile(_is_title, rows))):
        raise InputError("it has no rows of numbers; write one row of the grid a line")
    while not any(cells[0] for _, cells in data):  # A sheet's margin.
        rows = [(n, cells if cells[0] else cells[1:]) for n, cells in rows]
        data = rows[-len(data) :]
    width, above = len(data[-1][1]), rows[: -len(data)]
    headers = [row for row in above if len(row[1]) == width > 1]
    n, first = headers[0] if headers else data[0]
    below = data if headers else data[1:]
    if not first[0] and _are_numbered(first[1:]) and _are_numbered([c[0] for _, c in below]):
        return [(n, cells[1:]) for n, cells in below]
    if not first[0] or (headers and not _are_numbered(first)):
        gap = "" if headers else " or has an empty cell"
        raise InputError(
            f"line {n} labels the columns ({excerpt(', '.join(first), 30)}){gap}; leave only the "
            "cells' values, or give rows of coordinates and a value as {samples: file}"
        )
    if not headers and width >= AMBIGUOUS_WIDTH and first == [str(i) for i in range(width)]:
        raise InputError(
            f"line {n} may be column numbers or data; remove it, or write its first value as 0.0"
        )
    return data
