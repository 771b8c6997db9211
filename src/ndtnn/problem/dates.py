"""Dates in a table's cells, as seconds."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np

from ndtnn.errors import InputError, excerpt

CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?"
# Any date is recognised, so that one which is not ISO is refused as such.
DATE = re.compile(
    r"(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3(\d\d){1,2}|\d\d?[- ][a-z]{3,9}[- ]\d{2,4}"
    r"|[a-z]{3,9} \d\d?, \d{4})([t ,].*)?|\d{8}t\d{4,6}.*",
    re.I,
)


def seconds_of(cells: Sequence[tuple[str, str]]) -> tuple[np.ndarray, datetime]:
    """Each date's seconds after the earliest, and that date. A cell comes with its row's name."""
    dates = [_date(cell, row) for row, cell in cells]
    for (row, _), date in zip(cells, dates, strict=True):
        if (date.tzinfo is None) != (dates[0].tzinfo is None):
            raise InputError(f"{row}: only some dates have a time zone; give it for all, or none")
    dates = [date if date.tzinfo else date.replace(tzinfo=UTC) for date in dates]
    first = min(dates)
    return np.array([(date - first).total_seconds() for date in dates]), first


def _date(cell: str, row: str) -> datetime:
    text = re.sub(r"^(\d{4})[/.](\d\d)[/.]", r"\1-\2-", cell.strip().upper())
    text = re.sub(r"(?<=[ T])(?=\d:)", "0", re.sub(r" ?(UTC|GMT)$", "Z", text))
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        raise InputError(
            f"{row}: {excerpt(cell)} is not an ISO date; write times as in 2024-03-01 13:00, "
            "or as numbers"
        ) from None
