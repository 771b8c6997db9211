"""How far a few seconds of random walks get on a built-in problem, as an order of magnitude."""

import math
from collections.abc import Iterator, Sequence
from itertools import product

from benchmarks.bench import Bench
from benchmarks.tables import Table, scientific

TOLERANCE = 1e-4
POINTS = 8
WALKING_SHARE = 0.1  # The walks of each row take this share of `--patience`.


def compare(bench: Bench, problem: str, walker: str, dims: Sequence[int]) -> Iterator[Table]:
    """`walker` is the module of `trials` that has the walks."""
    options, rows = bench.options, []
    for dim, level in product(options.dims or dims, options.levels or [TOLERANCE]):
        job = {"problem": problem, "dim": dim, "tolerance": level}
        ours = bench.timed_trial("ours.at_points", job=job, repeats=options.repeats, count=POINTS)
        walks = bench.timed_trial(
            f"{walker}.walked", points=ours["points"], seconds=WALKING_SHARE * options.patience
        )
        distance = math.dist(walks["values"], ours["values"]) / math.hypot(*ours["values"])
        rows.append(
            {
                "d": dim,
                "Ours (s)": ours["seconds"],
                "Our estimate": scientific(ours["error_estimate"]),
                f"Walks at {POINTS} points (s)": walks["seconds"],
                "Their standard error": scientific(walks["deviation"]),
                "Their distance from ours": scientific(distance),
            }
        )
    yield Table(rows)
