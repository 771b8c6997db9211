"""A run's pictures: the solution, its error, and the convergence history."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ndtnn.results.slices import Slice
from ndtnn.results.solution import Solution
from ndtnn.results.storage import atomic

HISTORY_CURVES = {
    "error_estimate": "error estimate (to $u_\\delta$)",
    "residual_mean": "mean residual",
    "l2_relative": "relative $L^2$ error (to the local solution)",
    "h1_relative": "relative $H^1$ error (to the local solution)",
}


def save_pictures(
    folder: Path,
    solution: Solution,
    exact: Callable[[np.ndarray], np.ndarray] | None,
    history: Sequence[Mapping[str, float]],
) -> dict[str, Path]:
    """Write the pictures into the folder, and return their paths by name."""
    cut = Slice.of(solution, 161 if solution.dim > 1 else 1001, range(min(solution.dim, 2)))
    points = cut.points(cut.coordinates())
    values = solution(points)
    figures = {
        "solution": _field(cut, values, "Solution $u$", signed=False),
        "history": _history(history),
    }
    if exact:
        figures["error"] = _field(
            cut, values - exact(points), "$u$ minus the local solution", signed=True
        )
    paths = {name: folder / f"{name}.png" for name in figures}
    for name, figure in figures.items():
        with atomic(paths[name]) as temporary:
            figure.savefig(temporary, dpi=110)
    return paths


def _field(cut: Slice, values: np.ndarray, title: str, *, signed: bool) -> Figure:
    figure = Figure(figsize=(6.4, 4.8), layout="compressed")
    axes = figure.add_subplot(xlabel="$x_1$")
    others = [f"$x_{{{i + 1}}}$ = {x:g}" for i, x in enumerate(cut.anchor) if i not in cut.axes]
    axes.set_title(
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
    axes.set(
        ylabel="$x_2$", facecolor="0.85", aspect="equal" if 0.1 < width / height < 10 else "auto"
    )
    figure.colorbar(mesh)
    return figure


def _history(history: Sequence[Mapping[str, float]]) -> Figure:
    figure = Figure(figsize=(6.4, 4.8), layout="constrained")
    axes = figure.add_subplot(title="Convergence", xlabel="step", yscale="log", xlim=(0, None))
    for key, label in HISTORY_CURVES.items():
        if pairs := [(row["step"], row[key]) for row in history if row.get(key, 0) > 0]:
            axes.plot(*zip(*pairs, strict=True), marker=".", label=label)
    axes.set_xlim(0, 1.03 * max((row["step"] for row in history), default=0) + 0.1)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(alpha=0.3)
    if axes.lines:
        figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize="small")
    return figure
