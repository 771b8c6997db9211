"""A solution's values on a line or a plane, as the pictures that `figures` draws."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from ndtnn.problem.domain import Box
from ndtnn.results.localisation import Localisation, shape_window
from ndtnn.results.numerals import numerals
from ndtnn.results.painter import MAX_ASPECT, Panel, Picture
from ndtnn.results.slices import Slice
from ndtnn.results.solution import Solution
from ndtnn.tensors.memory import ENTRIES_AT_ONCE

LINE_POINTS, PLANE_POINTS = 1001, 161  # Along each axis.
SMALL_POINTS = 81  # The same, for one plane among several, or in hundreds of dimensions.
STRIP = (0, 0.03, 0.15, 0.45, 1)  # Shares of the span. Diffusion is fastest at first.
FRAMES = 26
MODES_SHOWN = 10
VISIBLE = 1 / 30  # Of a colour scale: the least variation that the eye can follow.
SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")

Function = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class View:
    """The slice along one or two `axes`, through the `fixed` coordinates or else the centre.

    A nonzero `doubt` is the relative error at the centre, and is shown as a warning in the titles.
    """

    solution: Solution
    axes: Sequence[int]
    fixed: Mapping[int, float] = field(default_factory=dict)
    doubt: float = 0.0

    def steady(self) -> Picture:
        cut, panel = self._single_panel
        return self._picture("Solution u", cut, [panel])

    def error(self, title: str, exact: Function) -> Picture:
        cut, panel = self._single_panel
        panel = panel._replace(field=panel.field - _panel("", cut, exact).field)
        return self._picture(title, cut, [panel], signed=True)

    def times(self, times: Sequence[float] | None = None) -> Picture:
        """By default a strip over the span. It has one scale unless that hides its later half."""
        times = self._spread(STRIP) if times is None else times
        cut, panels = self._over_time(times)
        if len(panels) == 1:
            return self._picture(f"Solution u at {panels[0].label}", cut, _unlabelled(panels))
        fields = np.stack([panel.field for panel in panels])
        later = fields[len(fields) // 2 :]
        shared = len(self.axes) == 1 or _range(later) >= VISIBLE * _range(fields)
        title = "Solution u" if shared else "Solution u, each time on its own scale"
        return self._picture(title, cut, panels, shared=shared)

    def film(self) -> Picture:
        cut, panels = self._over_time(self._spread(np.linspace(0, 1, FRAMES).tolist()))
        return Picture("film", self._picture("Solution u", cut, panels).contents)

    def modes(self, numbers: Sequence[int] | None = None, *, shared: bool = False) -> Picture:
        eigenvalues = self.solution.eigenvalues
        numbers = numbers or range(1, min(len(eigenvalues), MODES_SHOWN) + 1)
        cuts, panels = zip(*(self._mode(k, len(numbers)) for k in numbers), strict=True)
        if len(panels) == 1:
            return self._picture(panels[0].label, cuts[0], _unlabelled(panels), signed=True)
        if len({self._position(cut) for cut in cuts}) == 1:
            return self._picture("Modes", cuts[0], panels, signed=True, shared=shared)
        placed = [
            panel._replace(label=f"{panel.label}\n{self._position(cut)}")
            for cut, panel in zip(cuts, panels, strict=True)
        ]
        return self._picture("Modes", None, placed, signed=True, shared=shared)

    @cached_property
    def _single_panel(self) -> tuple[Slice, Panel]:
        cut = self._slice(1)
        return cut, _panel("", cut, self.solution)

    def _mode(self, number: int, count: int) -> tuple[Slice, Panel]:
        """Close up if the mode is localised, and through its peak if the centre misses it."""
        mode = self.solution.mode(number)
        place = Localisation.of(mode)
        label = f"Mode {number}: λ = {self.solution.eigenvalues[number - 1]:.6g}"

        def close_up(view: View) -> tuple[Slice, Panel]:
            cut = view._slice(count, place.window)
            is_part = _ends(cut) != _ends(view._slice(count))
            return cut, _panel(label + ", close up" * is_part, cut, mode)

        cut, panel = close_up(self)
        others = {axis: x for axis, x in enumerate(place.peak) if axis not in self.axes}
        if others and not self.fixed:
            peak_cut, peak_panel = close_up(replace(self, fixed=others))
            if np.nanmax(abs(peak_panel.field)) > 2 * np.nanmax(abs(panel.field)):
                return peak_cut, peak_panel
        return cut, panel

    def _spread(self, shares: Sequence[float]) -> list[float]:
        return list(np.interp(shares, [0, 1], self.solution.times[[0, -1]]).tolist())

    def _over_time(self, times: Sequence[float]) -> tuple[Slice, list[Panel]]:
        cut = self._slice(len(times))
        return cut, [
            _panel(f"t = {text}", cut, partial(self.solution, t=t))
            for t, text in zip(times, numerals(times), strict=True)
        ]

    def _slice(self, panels: int, window: Box | None = None) -> Slice:
        is_small = panels > 1 or PLANE_POINTS**2 * self.solution.dim > ENTRIES_AT_ONCE
        size = LINE_POINTS if len(self.axes) == 1 else SMALL_POINTS if is_small else PLANE_POINTS
        window = window or shape_window(self.solution)
        return Slice.of(self.solution, size, self.axes, self.fixed, window, MAX_ASPECT).fitted()

    def _position(self, cut: Slice) -> str:
        """Three of the coordinates that the slice holds fixed: the chosen, then the off-centre."""
        corners = np.array(self.solution.boxes)
        offsets = abs(cut.anchor - corners.mean((0, 2))) / np.ptp(corners, axis=(0, 2))
        others = [axis for axis in range(len(cut.anchor)) if axis not in cut.axes]
        others.sort(key=lambda axis: (axis not in self.fixed, -offsets[axis].round(1)))
        texts = [f"{axis_name(axis)} = {cut.anchor[axis]:g}" for axis in sorted(others[:3])]
        return ", ".join(texts + ["…"] * (len(others) > 3))

    def _picture(
        self, title: str, cut: Slice | None, panels: Sequence[Panel], **style: bool
    ) -> Picture:
        if cut and (position := self._position(cut)):
            title += f", {position}"
        if self.doubt:
            title += f"\nDoubtful: the relative error at the centre is about {self.doubt:.0e}"
        names = [*map(axis_name, self.axes)]
        return Picture("fields", {"title": title, "names": names, "panels": panels, **style})


def _panel(label: str, cut: Slice, function: Function) -> Panel:
    coordinates = cut.coordinates()
    chunks = np.array_split(coordinates, 1 + len(coordinates) * len(cut.anchor) // ENTRIES_AT_ONCE)
    grid = cut.on_grid(np.concatenate([function(cut.points(chunk)) for chunk in chunks]))
    if grid.ndim == 1:
        gaps = np.flatnonzero(~cut.cells_inside) + 1  # NaN keeps a curve from crossing them.
        return Panel(label, [np.insert(cut.lines[0], gaps, np.nan)], np.insert(grid, gaps, np.nan))
    means = (grid[1:, 1:] + grid[1:, :-1] + grid[:-1, 1:] + grid[:-1, :-1]) / 4
    outline = cut.section.outline if cut.section else None
    return Panel(label, cut.lines, np.where(cut.cells_inside, means, np.nan), cut.moved, outline)


def _ends(cut: Slice) -> list[list[float]]:
    return [line[[0, -1]].tolist() for line in cut.lines]


def _unlabelled(panels: Sequence[Panel]) -> list[Panel]:
    return [panel._replace(label="") for panel in panels]


def _range(values: np.ndarray) -> float:
    return float(np.nanmax(values) - np.nanmin(values))


def axis_name(axis: int) -> str:
    return f"x{axis + 1}".translate(SUBSCRIPTS)
