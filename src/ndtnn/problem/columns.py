"""Which of a table's columns hold the coordinates, the time and the value."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ndtnn.errors import InputError, excerpt
from ndtnn.problem import titles
from ndtnn.problem.titles import UNITS, loose, plain


class Columns(NamedTuple):
    """Places in a row. A series in time may have no `axes`."""

    axes: list[int]
    time: list[int]  # One column, or a date and a time of day, or none.
    values: list[int]  # Several, if each title names a time.
    further_axes: list[int]  # Coordinates that the problem does not have.
    validity: list[int]
    sigma: list[int]  # The values' standard deviation, or none.

    @property
    def used(self) -> list[int]:
        return [place for places in self for place in places]


class Wanted(NamedTuple):
    """`dim` coordinates, and perhaps a value. `column` is the value's name, or its number.

    The times of points without values are read only if they `are_timed`. Values that
    `are_measured` may have a sigma, and have a time if they `are_timed`. Of values that
    `are_eigenvalues`, the one coordinate is the mode's number.
    """

    dim: int
    with_values: bool
    column: str | None = None
    are_timed: bool = False
    are_measured: bool = False
    are_eigenvalues: bool = False

    @property
    def width(self) -> int:
        return self.dim + self.with_values

    def fits(self, width: int) -> bool:
        """Whether rows of this width hold all that is wanted, and nothing unexplained."""
        spare = width - self.width - (self.are_measured and self.are_timed)
        return spare >= 0 and (self.column is not None or spare <= self.are_measured)

    def named_axes(self, header: Sequence[str]) -> list[int] | None:
        """The coordinates' columns, if the header names each of them once."""
        if self.are_eigenvalues:
            modes = [place for place, title in enumerate(header) if titles.is_mode(title)]
            return modes[:1] or None
        places: dict[int, list[int]] = {}
        for place, axis in _axes_in(header).items():
            places.setdefault(axis, []).append(place)
        found = [places.get(axis, []) for axis in range(self.dim)]
        return [own[0] for own in found] if all(len(own) == 1 for own in found) else None

    def needed_under(self, header: Sequence[str]) -> int | None:
        """How many of a row's cells must be numbers, if these titles say where they stand."""
        if self.named_axes(header):
            return self.width
        return 2 if len(header) > 1 and _time_columns(header) else None

    def matches(self, header: Sequence[str]) -> list[int]:
        """The columns that `column` names, by the strictest comparison that finds any."""
        name = plain(self.column or "")
        readings: list[Callable[[str], bool]] = [
            lambda title: title == name,
            lambda title: UNITS.sub("", title) == name,
            lambda title: loose(title) == loose(name),
            lambda title: loose(UNITS.sub("", title)) == loose(name),
            lambda title: loose(title.partition("@")[0]) == loose(name),
            lambda title: loose(re.sub(r"[(\[].*[)\]]", "", title)) == loose(name),
        ]
        for reading in readings if name else ():
            if found := [i for i, title in enumerate(header) if title and reading(plain(title))]:
                return found
        return []

    def columns(
        self, header: Sequence[str], width: int, dates: Sequence[int], words: Sequence[int] = ()
    ) -> Columns:
        """Where all that is wanted stands, among `width` columns. Some hold `dates` or `words`."""
        header, named = header[:width], _axes_in(header[:width])
        chosen = self._chosen(header, width) if self.column is not None else []
        time = [place for place in _time_columns(header, dates) if place not in chosen]
        if len(time) > 1 and not (len(time) == 2 and time[0] in dates and time[1] not in dates):
            raise InputError(f"columns {time[0] + 1} and {time[1] + 1} both hold times; remove one")
        free = [place for place in range(width) if place not in time]
        spare = [i for i, title in enumerate(header) if titles.is_bookkeeping(title)]
        if time or width > self.width:
            unused = {*spare, *(words if time or self.named_axes(header) else ())} - {
                *chosen,
                *named,
            }
            free = [place for place in free if place not in unused]
        axes, sigma = self.named_axes(header), []
        if self.are_measured:
            sigmas = self._sigmas(header, [i for i in free if i not in chosen], time, chosen)
            free = [place for place in free if place not in sigmas]
            time = time or self._untitled_time(header, free, chosen)
            free = [place for place in free if place not in time]
            if any(map(titles.is_length, header)):  # As in temperature, depth.
                free.sort(key=lambda place: titles.is_no_coordinate(header[place]))
            if axes is None and time and self._lead(header, free, time[0]):
                axes = self._by_position(header, width, free, chosen)
        if axes is None:
            is_alone = len(free) == 1 or (chosen and not set(named) - set(chosen))
            is_uniform = self.with_values and time and (is_alone or not named)
            axes = [] if is_uniform else self._by_position(header, width, free, chosen)
        others = [place for place in free if place not in axes + chosen]
        further = [place for place in others if place in named]
        if not self.with_values or not (chosen or set(others) - set(further)):
            further = [place for place in further if titles.is_only_a_coordinate(header[place])]
        values = chosen or [place for place in others if place not in further]
        validity = [i for i in spare if loose(header[i]) == titles.VALIDITY and i not in chosen]
        if not self.with_values:
            if self.are_timed and not time and "T" in map(titles.without_units, header):
                raise InputError(
                    "its column T may be a time or a temperature; name it t, or else remove it"
                )
            return Columns(axes, time * self.are_timed, [], further, [], [])
        if self.are_measured:
            _check_measured(header, axes, values)
            sigma = _own_sigma(header, sigmas, values[0])
        self._check_values(header, width, axes, values, is_series=bool(time))
        return Columns(axes, time, values, further, validity, sigma)

    def _sigmas(
        self, header: Sequence[str], free: list[int], time: list[int], chosen: list[int]
    ) -> list[int]:
        """The columns of standard deviations. Without a header, that is one more at the end."""
        if not header:
            needed = self.width + (self.are_timed and not time)
            return free[-1:] if len(free) == needed + 1 and not chosen else []
        names = [titles.quantity(title) for title in header]
        differentials = {f"d{name}" for name in names if name}  # As in x, u, du.
        return [
            place
            for place in free
            if titles.sigma_of(header[place]) is not None or names[place] in differentials
        ]

    def _untitled_time(
        self, header: Sequence[str], free: list[int], chosen: list[int]
    ) -> list[int]:
        """`seconds`, or `T` among capitals. Without a header, the column after the coordinates."""
        others = [place for place in free if place not in chosen]
        if not self.are_timed or len(free) <= self.width:
            return []
        if not header:
            return others[self.dim :][:1]
        capitals = ("T",) if "".join(map(titles.without_units, header)).isupper() else ()
        return [
            place
            for place in others
            if titles.is_duration(header[place]) or titles.without_units(header[place]) in capitals
        ][:1]

    def _lead(self, header: Sequence[str], free: list[int], time: int) -> bool:
        """Whether the first free columns are coordinates, and not the series of some sensors."""
        first = free[: self.dim]
        return not header or all(i < time or titles.is_length(header[i]) for i in first)

    def _by_position(
        self, header: Sequence[str], width: int, free: list[int], chosen: list[int]
    ) -> list[int]:
        """The first free columns, unless the header says otherwise."""
        axes, named = free[: self.dim], _axes_in(header)
        names = "x, y, z"[: 3 * self.dim - 2] if self.dim <= 3 else f"x1 to x{self.dim}"
        fix = f"title the coordinates {names}, and a time t"
        if set(chosen) & set(axes) and len(free) >= self.width:
            return axes  # `_check_values` refuses it.
        for place in (place for place in free if place < len(header) and place not in chosen):
            stands, says = axes.index(place) if place in axes else None, named.get(place)
            if says is None:
                agrees = stands is None or not titles.is_no_coordinate(header[place])
            elif says < self.dim:
                agrees = says == stands
            else:  # As in r, z, T; or in x, depth, z with z for the value.
                agrees = stands is not None or 0 in named.values()
            if not agrees:
                role = "no coordinate" if stands is None else f"the coordinate x{stands + 1}"
                raise InputError(
                    f"by its position, the column {excerpt(header[place])} would be {role}; {fix}"
                )
        is_wide = any(titles.time_in(title) for title in header)
        if len(free) < self.width or (len(free) > self.width and not (chosen or is_wide)):
            if len(free) < min(width, self.width):
                raise InputError(f"its header does not name all {self.dim} coordinate(s); {fix}")
            raise self._wrong_width(header, width, free[self.dim :])
        return axes

    def _chosen(self, header: Sequence[str], width: int) -> list[int]:
        name, found = str(self.column).strip(), self.matches(header)
        if not found and re.fullmatch("[0-9]{1,6}", name) and 1 <= int(name) <= width:
            found = [int(name) - 1]
        if not found:
            listed = ", ".join(excerpt(title) for title in header[:12])
            fix = f"choose from {listed}" if header else "add a header of names"
            raise InputError(
                f"it has no column {excerpt(name)}; {fix}, or give a number from 1 to {width}"
            )
        if len(found) > 1 and not _is_one_quantity(header, found):
            options = " or ".join(f"{excerpt(header[i])} (number {i + 1})" for i in found[:4])
            raise InputError(
                f"column {excerpt(name)} may be {options}; give its whole name or its number"
            )
        if found[0] in _time_columns(header):
            raise InputError(f"column {excerpt(name)} holds the time; choose another")
        return found

    def _check_values(
        self,
        header: Sequence[str],
        width: int,
        axes: list[int],
        values: list[int],
        *,
        is_series: bool,
    ) -> None:
        if not values and is_series:
            raise InputError("it has no column of values beside the time and the coordinates")
        if len(values) > 1 and is_series:
            options = ", ".join(excerpt(header[i]) for i in values[:6] if i < len(header))
            raise InputError(
                f"it has {len(values)} columns of values ({options}); choose one beside 'samples', "
                f"as in 'column: {_name(header, values[-1])}', and title any coordinates x, y, z"
            )
        if len(values) != 1 and not _is_one_quantity(header, values):
            raise self._wrong_width(header, width, values)
        if values[0] in axes:
            raise InputError(
                f"column {excerpt(self.column)} holds the coordinate x{axes.index(values[0]) + 1}; "
                "choose another, or name the coordinates x1, x2, ... in the header"
            )

    def _wrong_width(self, header: Sequence[str], width: int, values: list[int]) -> InputError:
        fix = f"give the {self.dim} coordinate(s)" + ", then the value" * self.with_values
        if self.are_measured:
            first = "the mode's number" if self.are_eigenvalues else f"{self.dim} coordinate(s)"
            fix = f"give {first}, {'t, ' * self.are_timed}the value, and perhaps a column 'sigma'"
        if self.with_values and len(values) > 1:
            example = _name(header, values[-1])
            fix += f", or choose the value beside 'samples', as in 'column: {example}'"
        if self.are_measured:
            return InputError(f"its {width} column(s) do not say where one value stands; {fix}")
        if width == self.width:
            return InputError(f"its header names no column of values; {fix}")
        return InputError(f"its rows have {width} columns, not {self.width}; {fix}")


def _check_measured(header: Sequence[str], axes: list[int], values: list[int]) -> None:
    if not axes:
        raise InputError(
            "it does not say where its values were measured; give each measurement a row, with its "
            "coordinates titled x, y, z or x1, x2, ..."
        )
    if not values:
        raise InputError(
            "it has no column of values; add one, or name it as in {samples: table.csv, column: u}"
        )


def _own_sigma(header: Sequence[str], sigmas: list[int], value: int) -> list[int]:
    """Of several columns of standard deviations, the one that belongs to the value."""
    if not header:
        return sigmas
    names = [titles.quantity(title) for title in header]
    owners = {i: titles.sigma_of(header[i]) for i in sigmas}
    owners = {i: names[i][1:] if owner is None else owner for i, owner in owners.items()}
    own = [i for i, owner in owners.items() if owner and owner == names[value]]
    own = own or [i for i, owner in owners.items() if not owner or owner not in names]
    if len(own) > 1:
        raise InputError(f"columns {own[0] + 1} and {own[1] + 1} both hold a sigma; remove one")
    return own


def _axes_in(header: Sequence[str]) -> dict[int, int]:
    """The axis, from 0, of each column whose title names one. With an x0, titles count from 0."""
    numbers = {i: k for i, k in enumerate(map(titles.axis_number, header)) if k is not None}
    first = 0 if 0 in numbers.values() else 1
    return {place: number - first for place, number in numbers.items()}


def _time_columns(header: Sequence[str], dates: Sequence[int] = ()) -> list[int]:
    """Any column of dates first. Beside it, `time` is the time of day, and `t` is no time."""
    times = [place for place, title in enumerate(header) if titles.is_time(title)]
    spelt_out = [place for place in times if titles.without_units(header[place]).lower() != "t"]
    times = spelt_out if spelt_out or dates else times
    days = list(dates) or [place for place, title in enumerate(header) if titles.is_date(title)]
    if set(times) & set(days) or (times and not dates):
        return times
    return days[:1] + times


def _is_one_quantity(header: Sequence[str], places: list[int]) -> bool:
    """Whether the columns hold one quantity, each at its own time."""
    found = [titles.time_in(header[place]) if place < len(header) else None for place in places]
    return all(found) and len({timed[0] for timed in found if timed}) == 1


def _name(header: Sequence[str], place: int) -> object:
    return UNITS.sub("", header[place]) if place < len(header) else place + 1
