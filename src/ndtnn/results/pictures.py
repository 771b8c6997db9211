"""A run's pictures: the solution, its error, and the convergence history."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from ndtnn.results.painter import Picture, paint
from ndtnn.results.slices import Slice
from ndtnn.results.solution import Solution
from ndtnn.results.storage import atomic

HISTORY_CURVES = {
    "error_estimate": "error estimate (to the nonlocal solution)",
    "residual_mean": "mean residual",
    "l2_relative": "relative L² error (to the {exact} solution)",
    "h1_relative": "relative H¹ error (to the {exact} solution)",
}
LINE_POINTS, PLANE_POINTS = 1001, 161  # Along each axis.
COORDINATES_AT_ONCE = 2**22  # A whole picture's points take 200 MB in a thousand dimensions.
SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")

Function = Callable[[np.ndarray], np.ndarray]


def save_pictures(
    folder: Path, solution: Solution, exact: Function | None, history: Sequence[Mapping[str, float]]
) -> dict[str, Path]:
    """Write the pictures into the folder, and return their paths by name."""
    paths = {}
    # One picture is drawn while the values of the next are computed.
    with ThreadPoolExecutor(1) as queue:
        images = {name: queue.submit(paint, it) for name, it in _pictures(solution, exact, history)}
        for name, image in images.items():
            paths[name] = folder / f"{name}.png"
            with atomic(paths[name]) as temporary:
                temporary.write_bytes(image.result())
    return paths


def _pictures(
    solution: Solution, exact: Function | None, history: Sequence[Mapping[str, float]]
) -> Iterator[tuple[str, Picture]]:
    kind = "local" if solution.delta else "exact"
    yield "history", _history(history, kind)
    size = PLANE_POINTS if solution.dim > 1 else LINE_POINTS
    cut = Slice.of(solution, size, range(min(solution.dim, 2)))
    values = _on_slice(cut, solution)
    yield "solution", _field(cut, values, "Solution u", signed=False)
    if exact:
        error = values - _on_slice(cut, exact)
        yield "error", _field(cut, error, f"u minus the {kind} solution", signed=True)


def _on_slice(cut: Slice, function: Function) -> np.ndarray:
    coordinates = cut.coordinates()
    chunks = 1 + len(coordinates) * len(cut.anchor) // COORDINATES_AT_ONCE
    return np.concatenate([function(cut.points(it)) for it in np.array_split(coordinates, chunks)])


def _field(cut: Slice, values: np.ndarray, title: str, *, signed: bool) -> Picture:
    others = [
        f"x{str(i + 1).translate(SUBSCRIPTS)} = {x:g}"
        for i, x in enumerate(cut.anchor)
        if i not in cut.axes
    ]
    title += " at " * bool(others) + ", ".join(others[:3]) + ", …" * (len(others) > 3)
    grid = cut.on_grid(values)
    if len(cut.axes) == 1:
        gaps = np.flatnonzero(~cut.cells_inside) + 1
        x, y = (np.insert(it, gaps, np.nan) for it in (cut.lines[0], grid))
        return Picture("line", {"title": title, "x": x, "y": y})
    means = (grid[1:, 1:] + grid[1:, :-1] + grid[:-1, 1:] + grid[:-1, :-1]) / 4
    cells = np.where(cut.cells_inside, means, np.nan)
    limit = float(np.abs(values).max()) if signed and values.min() < 0 < values.max() else None
    return Picture("plane", {"title": title, "lines": cut.lines, "cells": cells, "limit": limit})


def _history(history: Sequence[Mapping[str, float]], kind: str) -> Picture:
    curves = {
        label.format(exact=kind): pairs
        for key, label in HISTORY_CURVES.items()
        if (pairs := [(it["step"], it[key]) for it in history if 0 < (it.get(key) or 0) < math.inf])
    }
    last_step = max((row["step"] for row in history), default=0)
    return Picture("convergence", {"curves": curves, "last_step": last_step})
