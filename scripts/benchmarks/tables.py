"""A section's results, as the manual prints them: one figure to a cell."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

Row = Mapping[str, object]  # From a column's heading to its cell.

# The titles of the summary's tables.
BESIDE_PEERS, OWN_TIMES, START_UP = "Beside other solvers", "Times in T", "Start-up"


class Table(NamedTuple):
    rows: Sequence[Row]
    title: str = ""  # The summary joins the sections' tables that have the same title.

    def markdown(self) -> str:
        headings = list(dict.fromkeys(heading for row in self.rows for heading in row))
        cells = [
            headings,
            *([_cell(row.get(heading)) for heading in headings] for row in self.rows),
        ]
        head, *body = (f"| {' | '.join(line)} |" for line in cells)
        return "\n".join([head, "|---" * len(headings) + "|", *body])


def summary(tables: Sequence[Table]) -> str:
    parts = []
    for title in (BESIDE_PEERS, OWN_TIMES, START_UP):
        if rows := [row for table in tables if table.title == title for row in table.rows]:
            parts += [f"## {title}", Table(rows).markdown()]
    return "\n\n".join(parts)


def scientific(value: float | None, decimals: int = 1) -> str | None:
    if value is None:
        return None
    return f"{value:.{decimals}e}".replace("e-0", "e-")


def times(ratio: float) -> str:
    return f"{_cell(ratio)}×"


def _cell(value: object) -> str:
    if isinstance(value, float):  # Small figures get more decimals.
        return f"{value:.{sum(value < limit for limit in (0.1, 10, 100))}f}"
    return "–" if value is None else str(value)
