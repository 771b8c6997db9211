"""A run's pictures: the solution, its error, and the convergence history.

Every run waits for them, so they do without matplotlib's layout engines and its mathematical
text, which would take most of the time.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from ndtnn.results.slices import Slice
from ndtnn.results.solution import Solution
from ndtnn.results.storage import atomic

HISTORY_CURVES = {
    "error_estimate": "error estimate (to the nonlocal solution)",
    "residual_mean": "mean residual",
    "l2_relative": "relative L² error (to the local solution)",
    "h1_relative": "relative H¹ error (to the local solution)",
}
SIZE = (6.4, 4.8)
COORDINATES_AT_ONCE = 2**22  # A whole picture's points take 200 MB in a thousand dimensions.
SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


def save_pictures(
    folder: Path,
    solution: Solution,
    exact: Callable[[np.ndarray], np.ndarray] | None,
    history: Sequence[Mapping[str, float]],
) -> dict[str, Path]:
    """Write the pictures into the folder, and return their paths by name."""
    cut = Slice.of(solution, 161 if solution.dim > 1 else 1001, range(min(solution.dim, 2)))
    values = _on_slice(cut, solution)
    figures = {
        "solution": _field(cut, values, "Solution u", signed=False),
        "history": _history(history),
    }
    if exact:
        error = values - _on_slice(cut, exact)
        figures["error"] = _field(cut, error, "u minus the local solution", signed=True)
    paths = {name: folder / f"{name}.png" for name in figures}
    for name, figure in figures.items():
        with atomic(paths[name]) as temporary:
            figure.savefig(temporary, dpi=110, pil_kwargs={"compress_level": 1})
    return paths


def _on_slice(cut: Slice, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    coordinates = cut.coordinates()
    chunks = 1 + len(coordinates) * len(cut.anchor) // COORDINATES_AT_ONCE
    return np.concatenate([function(cut.points(it)) for it in np.array_split(coordinates, chunks)])


def _field(cut: Slice, values: np.ndarray, title: str, *, signed: bool) -> Figure:
    figure = Figure(figsize=SIZE)
    axes = figure.add_axes((0.14, 0.11, 0.8 if len(cut.axes) == 1 else 0.66, 0.78), xlabel="x₁")
    others = [
        f"x{str(i + 1).translate(SUBSCRIPTS)} = {x:g}"
        for i, x in enumerate(cut.anchor)
        if i not in cut.axes
    ]
    figure.suptitle(
        title + " at " * bool(others) + ", ".join(others[:3]) + ", …" * (len(others) > 3)
    )
    if len(cut.axes) == 1:
        gaps = np.flatnonzero(~cut.cells_inside) + 1
        axes.plot(*(np.insert(it, gaps, np.nan) for it in (cut.lines[0], cut.on_grid(values))))
        return figure
    grid = cut.on_grid(values)
    means = (grid[1:, 1:] + grid[1:, :-1] + grid[:-1, 1:] + grid[:-1, :-1]) / 4
    mesh = axes.pcolormesh(*cut.lines, np.where(cut.cells_inside, means, np.nan).T)
    if signed and values.min() < 0 < values.max():
        limit = float(np.abs(values).max())
        mesh.set(cmap="RdBu_r", clim=(-limit, limit))
    width, height = (np.ptp(line) for line in cut.lines)
    axes.set(ylabel="x₂", facecolor="0.85", aspect="equal" if 0.1 < width / height < 10 else "auto")
    figure.colorbar(mesh, cax=figure.add_axes((0.82, 0.11, 0.03, 0.78)))
    return figure


def _history(history: Sequence[Mapping[str, float]]) -> Figure:
    figure = Figure(figsize=SIZE)
    figure.suptitle("Convergence")
    axes = figure.add_axes((0.11, 0.2, 0.86, 0.71), xlabel="step", yscale="log")
    shown = []
    for key, label in HISTORY_CURVES.items():
        if pairs := [(it["step"], it[key]) for it in history if 0 < (it.get(key) or 0) < math.inf]:
            axes.plot(*zip(*pairs, strict=True), marker=".", label=label)
            shown += [math.log10(value) for _, value in pairs]
    axes.set_xlim(0, 1.03 * max((row["step"] for row in history), default=0) + 0.1)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.0e}"))
    axes.yaxis.set_minor_locator(NullLocator())
    axes.grid(alpha=0.3)
    if shown:
        axes.set_ylim(10.0 ** math.floor(min(shown)), 10.0 ** min(math.floor(max(shown)) + 1, 308))
        figure.legend(loc="lower center", ncols=2, frameon=False, fontsize="small")
    return figure
