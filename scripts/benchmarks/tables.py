"""A section's results, as the manual prints them: one figure to a cell."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

Row = Mapping[str, object]  # From a column's heading to its cell.


class Table(NamedTuple):
    rows: Sequence[Row]

    def markdown(self) -> str:
        headings = list(dict.fromkeys(heading for row in self.rows for heading in row))
        cells = [
            headings,
            *([_cell(row.get(heading)) for heading in headings] for row in self.rows),
        ]
        head, *body = (f"| {' | '.join(line)} |" for line in cells)
        return "\n".join([head, "|---" * len(headings) + "|", *body])


def scientific(value: float | None, decimals: int = 1) -> str | None:
    if value is None:
        return None
    return f"{value:.{decimals}e}".replace("e-0", "e-")


def times(ratio: float) -> str:
    return f"{_cell(ratio)}×"


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.{2 if value < 10 else 1 if value < 100 else 0}f}"
    return "–" if value is None else str(value)
