"""A run's pictures: the solution, its error, evolution, modes or fit, and the history."""

import math
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from ndtnn.results.fit_views import fit_history, fit_picture
from ndtnn.results.painter import Picture, paint
from ndtnn.results.solution import Solution
from ndtnn.results.storage import atomic
from ndtnn.results.views import Function, View

HISTORY_CURVES = {
    "error_estimate": "error estimate (to the nonlocal solution)",
    "residual_mean": "mean residual",
    "l2_relative": "relative L² error (to the {exact} solution)",
    "h1_relative": "relative H¹ error (to the {exact} solution)",
}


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
    start = solution.times[0] if solution.times.size else 0
    is_fit = any("misfit" in row for row in history[:1])
    yield (
        "history.png",
        fit_history(solution, history) if is_fit else _history(history, kind, start),
    )
    if solution._observations:
        yield "fit.png", fit_picture(solution, solution._observations)
    view = View(solution, range(min(solution.dim, 2)), doubt=doubt)
    if solution.eigenvalues.size:
        yield "solution.png", view.modes([1])
        yield "modes.png", view.modes()
        return
    last = solution.times[-1:].tolist()
    yield "solution.png", view.times(last) if last else view.steady()
    if exact:
        now = f" at t = {last[0]:.10g}" if last else ""
        yield "error.png", view.error(f"u minus the {kind} solution{now}", exact)
    if last:
        yield "strip.png", view.times()
        yield "animation.gif", view.film()


def _history(history: Sequence[Mapping[str, float]], kind: str, start: float) -> Picture:
    axis = "t" if history and "t" in history[-1] else "step"
    curves = {}
    for key, label in HISTORY_CURVES.items():
        if rows := [row for row in history if 0 < (row.get(key) or 0) < math.inf]:
            curves[label.format(exact=kind)] = [(row[axis], row[key]) for row in rows]
    start = start if axis == "t" else 0
    span = start, max((row[axis] for row in history if axis in row), default=start)
    return Picture("convergence", {"curves": curves, "axis": axis, "span": span})
