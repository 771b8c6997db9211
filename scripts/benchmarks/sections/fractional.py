"""The fractional Laplacian on the unit cube, against walk on spheres."""

import math
from collections.abc import Iterator

from benchmarks.bench import Bench
from benchmarks.picture import Point, draw
from benchmarks.tables import Table, scientific, times

DIMS = (1, 2, 3, 10, 50)
LEVELS = (1e-3, 1e-4, 1e-5)
MANY_DIMS = 20  # Above it the last level is left out: its tighter solve would take minutes.
FEW_POINTS = 8
WALKING_SHARE = 0.1  # Of the patience, for each dimension.


def measure(bench: Bench) -> Iterator[Table]:
    options, rows, checks, points = bench.options, [], [], []
    for dim in options.dims or DIMS:
        levels = options.levels or (LEVELS[:-1] if dim > MANY_DIMS else LEVELS)
        ours = bench.timed_trial(
            "fractional.solves", dim=dim, levels=levels, repeats=options.repeats, few=FEW_POINTS
        )
        walks = bench.timed_trial(
            "spheres.walked", points=ours["points"], seconds=WALKING_SHARE * options.patience
        )
        for level, run in zip(levels, ours["runs"], strict=True):
            error, seconds = run["error"], run["seconds"]
            walking = walks["seconds"] * (walks["deviation"] / error) ** 2
            rows.append(
                {
                    "d": dim,
                    "`tolerance`": scientific(level, 0),
                    "Error": scientific(error),
                    "Ours (s)": seconds,
                    "Walks to that error, extrapolated (s)": walking,
                    "Faster by": times(walking / seconds),
                }
            )
            points.append(Point(f"d = {dim}", "ndtnn, everywhere", seconds, error))
            points.append(Point(f"d = {dim}", f"walks, at {FEW_POINTS} points", walking, error))
        distance = math.dist(walks["values"], ours["values"]) / math.hypot(*ours["values"])
        checks.append(
            {
                "d": dim,
                "Walks as run (s)": walks["seconds"],
                "Their standard error": scientific(walks["deviation"]),
                "Their error": scientific(distance),
            }
        )
    yield Table(rows)
    yield Table(checks)
    draw(points, options.output / "fractional.png")
