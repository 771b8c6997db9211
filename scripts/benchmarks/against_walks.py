"""Error against time on a built-in problem, beside random walks."""

import math
from collections.abc import Iterator, Sequence

from benchmarks.bench import Bench
from benchmarks.picture import Point, draw
from benchmarks.tables import Table, scientific, times

LEVELS = (1e-3, 1e-4, 1e-5)
MANY_DIMS = 20  # Above it the last level is left out: its tighter solve would take minutes.
FEW_POINTS = 8
WALKING_SHARE = 0.1  # The walks in each dimension take this share of `--patience`.


def compare(
    bench: Bench, section: str, problem: str, walker: str, dims: Sequence[int]
) -> Iterator[Table]:
    """`walker` is the module of `trials` that has the walks."""
    options, rows, checks, points = bench.options, [], [], []
    for dim in options.dims or dims:
        levels = options.levels or (LEVELS[:-1] if dim > MANY_DIMS else LEVELS)
        ours = bench.timed_trial(
            "levels.solves",
            problem=problem,
            dim=dim,
            levels=levels,
            repeats=options.repeats,
            few=FEW_POINTS,
        )
        walks = bench.timed_trial(
            f"{walker}.walked", points=ours["points"], seconds=WALKING_SHARE * options.patience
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
    draw(points, options.output / f"{section}.png")
