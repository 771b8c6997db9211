"""A run's pictures: the solution, its error, its evolution or its modes, and the history."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from ndtnn.results.painter import Picture, paint
from ndtnn.results.slices import Slice
from ndtnn.results.solution import Solution
from ndtnn.results.storage import atomic
from ndtnn.tensors.memory import ENTRIES_AT_ONCE

HISTORY_CURVES = {
    "error_estimate": "error estimate (to the nonlocal solution)",
    "residual_mean": "mean residual",
    "l2_relative": "relative L² error (to the {exact} solution)",
    "h1_relative": "relative H¹ error (to the {exact} solution)",
}
LINE_POINTS, PLANE_POINTS = 1001, 161  # Along each axis.
SMALL_POINTS = 81  # The same, for panels and frames.
STRIP = (0, 0.03, 0.15, 0.45, 1)  # Shares of the final time. Diffusion is fastest at first.
FRAMES = 26
MODES_SHOWN = 10
SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")

Function = Callable[[np.ndarray], np.ndarray]


def save_pictures(
    folder: Path,
    solution: Solution,
    exact: Function | None,
    history: Sequence[Mapping[str, float]],
    doubt: float = 0.0,
) -> dict[str, Path]:
    """Write the pictures into the folder, and return their paths by name.

    A nonzero `doubt` is the relative error at the centre, and is shown as a warning in the titles.
    """
    # One picture is drawn while the values of the next are computed.
    with ThreadPoolExecutor(1) as queue:
        pictures = _pictures(solution, exact, history, doubt)
        images = {name: queue.submit(paint, picture) for name, picture in pictures}
        for name, image in images.items():
            with atomic(folder / name) as temporary:
                temporary.write_bytes(image.result())
    return {Path(name).stem: folder / name for name in images}


def _pictures(
    solution: Solution, exact: Function | None, history: Sequence[Mapping[str, float]], doubt: float
) -> Iterator[tuple[str, Picture]]:
    kind = "local" if solution.delta else "exact"
    yield "history.png", _history(history, kind)
    view = _View(solution, PLANE_POINTS, doubt)
    field = view.field(solution)
    now = f" at t = {solution.times[-1]:g}" if solution.times.size else ""
    name = "Mode 1" if solution.eigenvalues.size else "Solution u"
    yield "solution.png", view.picture("single", name + now, field=field, signed=False)
    if exact:
        title = f"u minus the {kind} solution{now}"
        error = field - view.field(exact)
        yield "error.png", view.picture("single", title, field=error, signed=True)
    if solution.times.size:
        view = _View(solution, SMALL_POINTS, doubt)
        yield "strip.png", view.picture("panels", "u", fields=view.over_time(STRIP), signed=False)
        frames = view.over_time(np.linspace(0, 1, FRAMES).tolist())
        yield "animation.gif", view.picture("film", "u", fields=frames)
    if solution.eigenvalues.size:
        view = _View(solution, SMALL_POINTS, doubt)
        modes = {
            f"{k}: λ = {value:.6g}": view.field(solution.mode(k))
            for k, value in enumerate(solution.eigenvalues[:MODES_SHOWN], 1)
        }
        yield "modes.png", view.picture("panels", "Modes", fields=modes, signed=True)


class _View:
    """The line or the plane through the centre, as `figures` draws it."""

    def __init__(self, solution: Solution, plane_points: int, doubt: float) -> None:
        self.doubt = doubt
        size = plane_points if solution.dim > 1 else LINE_POINTS
        self.solution, self.cut = solution, Slice.of(solution, size, range(min(solution.dim, 2)))

    def field(self, function: Function) -> np.ndarray:
        grid = self.cut.on_grid(_on_slice(self.cut, function))
        if grid.ndim == 1:
            return self._with_gaps(grid)
        means = (grid[1:, 1:] + grid[1:, :-1] + grid[:-1, 1:] + grid[:-1, :-1]) / 4
        return np.where(self.cut.cells_inside, means, np.nan)

    def over_time(self, shares: Sequence[float]) -> dict[str, np.ndarray]:
        times = (share * self.solution.times[-1] for share in shares)
        return {f"t = {t:.4g}": self.field(partial(self.solution, t=t)) for t in times}

    def picture(self, kind: str, title: str, **contents: object) -> Picture:
        cut = self.cut
        others = [
            f"x{str(i + 1).translate(SUBSCRIPTS)} = {x:g}"
            for i, x in enumerate(cut.anchor)
            if i not in cut.axes
        ]
        title += "".join(f", {text}" for text in others[:3]) + ", …" * (len(others) > 3)
        if self.doubt:
            title += f"\nDoubtful: the relative error at the centre is about {self.doubt:.0e}"
        lines = [self._with_gaps(cut.lines[0])] if len(cut.axes) == 1 else cut.lines
        return Picture(kind, {"title": title, "lines": lines, **contents})

    def _with_gaps(self, values: np.ndarray) -> np.ndarray:
        """A line's values, with NaN between the boxes so that no curve is drawn there."""
        return np.insert(values, np.flatnonzero(~self.cut.cells_inside) + 1, np.nan)


def _on_slice(cut: Slice, function: Function) -> np.ndarray:
    coordinates = cut.coordinates()
    chunks = 1 + len(coordinates) * len(cut.anchor) // ENTRIES_AT_ONCE
    return np.concatenate([function(cut.points(x)) for x in np.array_split(coordinates, chunks)])


def _history(history: Sequence[Mapping[str, float]], kind: str) -> Picture:
    axis = "t" if history and "t" in history[-1] else "step"
    curves = {}
    for key, label in HISTORY_CURVES.items():
        if rows := [row for row in history if 0 < (row.get(key) or 0) < math.inf]:
            curves[label.format(exact=kind)] = [(row[axis], row[key]) for row in rows]
    end = max((row[axis] for row in history), default=0)
    return Picture("convergence", {"curves": curves, "axis": axis, "end": end})
