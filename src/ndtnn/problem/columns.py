"""Which of a table's columns hold the coordinates, and which the value."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ndtnn.errors import InputError, excerpt
from ndtnn.problem.text import LOOKALIKES

ROW_NUMBERS = ("", "index", "id")
UNITS = re.compile(r"\s*([(\[{].*|/.*|,.*|\sin\s.*)")


class Wanted(NamedTuple):
    """`dim` coordinates, and perhaps a value. `column` is the value's name, or its number."""

    dim: int
    with_values: bool
    column: str | None = None
    is_timed: bool = False

    @property
    def width(self) -> int:
        return self.dim + self.with_values

    def named_axes(self, header: Sequence[str]) -> list[int] | None:
        """The coordinates' columns, if the header names each of them once."""
        places: dict[str, list[int]] = {}
        for place, title in enumerate(header):
            name = _first_word(title)
            places.setdefault({"x": "x1", "y": "x2", "z": "x3"}.get(name, name), []).append(place)
        found = [places.get(f"x{axis + 1}", []) for axis in range(self.dim)]
        return [own[0] for own in found] if all(len(own) == 1 for own in found) else None

    def matches(self, header: Sequence[str]) -> list[int]:
        """The columns that `column` names, by the strictest comparison that finds any."""
        name = _plain(self.column or "")
        readings: list[Callable[[str], bool]] = [
            lambda title: title == name,
            lambda title: UNITS.sub("", title) == name,
            lambda title: _loose(title) == _loose(name),
            lambda title: _loose(UNITS.sub("", title)) == _loose(name),
        ]
        for reading in readings:
            if found := [i for i, title in enumerate(header) if title and reading(_plain(title))]:
                return found
        return []

    def columns(self, header: Sequence[str], width: int) -> list[int]:
        """Where the coordinates and then the value stand, among `width` columns."""
        columns, axes = list(range(width)), self.named_axes(header[:width])
        if width > self.width and header and _first_word(header[0]) in ROW_NUMBERS:
            columns.pop(0)
        if self.column is not None and width >= self.width:
            return self._with_value(axes or columns[: self.dim], header, width)
        if axes:
            columns = axes + sorted(set(columns) - set(axes)) * self.with_values
        if len(columns) != self.width:
            fix = f"give the {self.dim} coordinate(s)" + ", then the value" * self.with_values
            if self.with_values and len(columns) > self.width:
                last = columns[-1]
                example = UNITS.sub("", header[last]) if last < len(header) else last + 1
                fix += f", or choose the value beside 'samples', as in 'column: {example}'"
            raise InputError(f"its rows have {width} columns, not {self.width}; {fix}")
        return columns

    def _with_value(self, axes: list[int], header: Sequence[str], width: int) -> list[int]:
        name, found = str(self.column).strip(), self.matches(header)
        if not found and re.fullmatch("[0-9]{1,6}", name) and 1 <= int(name) <= width:
            found = [int(name) - 1]
        if not found:
            titles = ", ".join(excerpt(title) for title in header[:12])
            fix = f"choose from {titles}" if header else "add a header of names"
            raise InputError(
                f"it has no column {excerpt(name)}; {fix}, or give a number from 1 to {width}"
            )
        if len(found) > 1:
            options = " or ".join(f"{excerpt(header[i])} (number {i + 1})" for i in found[:4])
            raise InputError(
                f"column {excerpt(name)} may be {options}; give its whole name or its number"
            )
        if found[0] in axes:
            raise InputError(
                f"column {excerpt(name)} holds the coordinate x{axes.index(found[0]) + 1}; "
                "choose another, or name the coordinates x1, x2, ... in the header"
            )
        return axes + found


def time_column(header: Sequence[str]) -> str | None:
    """The title of the times' column, if there is one."""
    names = {title: UNITS.sub("", _plain(title)) for title in header}
    found = [title for title, name in names.items() if name == "t" or name.lower() == "time"]
    if not found and "T" in names.values():
        raise InputError(
            "its column T may be a time or a temperature; name it t, or else remove it"
        )
    return found[0] if found else None


def _plain(title: str) -> str:
    return unicodedata.normalize("NFKC", title.translate(LOOKALIKES)).lstrip("#% ").strip()


def _loose(title: str) -> str:
    return re.sub(r"[\s_]", "", title).casefold()


def _first_word(title: str) -> str:
    return re.split(r"[ (\[/]", title.lower().lstrip("#% "))[0].replace("_", "")
