"""A source that is constant on cells, under a Laplacian: a sum of ramps, or a sine series."""

import numpy as np

from audits import parts
from audits.answers import Case, Steady
from audits.draws import Draw

WAVES = np.pi * np.arange(1, 801)  # They leave below 1e-4 of the solution for 80 cells of noise.


def case(draw: Draw) -> Case:
    dim = draw.choice("dim", [1, 2])
    box, size = parts.box(draw, dim), parts.size(draw)
    shape = [draw.choice(f"cells {axis}", [2, 7, 30, 80]) for axis in range(dim)]
    random = np.random.default_rng(draw.choice("seed", range(100)))
    cells = size * (draw.choice("mean", [1, 0]) + random.normal(size=shape)).round(3)
    sides, edges = parts.sides(box), [np.linspace(0, 1, count + 1) for count in shape]

    def on_a_line(points: np.ndarray) -> np.ndarray:
        x = parts.coordinates(box, points)
        ramps = x * (1 - edges[0]) ** 2 - (x - edges[0]).clip(0) ** 2
        return -np.diff(ramps) @ cells * sides[0] ** 2 / 2

    def in_a_plane(points: np.ndarray) -> np.ndarray:
        first, second = (-2 * np.diff(np.cos(np.outer(WAVES, e))) / WAVES[:, None] for e in edges)
        modes = first @ cells @ second.T / np.add.outer(*((WAVES / side) ** 2 for side in sides))
        x, y = (np.sin(np.outer(own, WAVES)) for own in parts.coordinates(box, points).T)
        return (x @ modes * y).sum(1)

    problem = {
        "domain": [box.tolist()],
        "operator": {"laplacian": 1},
        "exterior": 0,
        "source": {"cells": cells.tolist()},
    }
    settings = parts.settings(draw, [1e-2, 1e-3] if dim == 2 else [None, 1e-3, 1e-6])
    return Case(problem, settings, Steady(in_a_plane if dim == 2 else on_a_line))
