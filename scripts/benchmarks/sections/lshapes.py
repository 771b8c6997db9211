"""Fractional diffusion in time, on a flat and on a solid L."""

from collections.abc import Iterator

from benchmarks.bench import MAX_SECONDS, Bench
from benchmarks.tables import OWN_TIMES, Table

COOLING = {"operator": {"fractional": 0.5}, "exterior": 0, "initial": 1, "time": 1}
FLAT = [[[-1, 1], [-1, 0]], [[-1, 0], [0, 1]]]
SOLID = [[*box, [0, 1]] for box in FLAT]
CASES = {"A flat L in time, α = ½": (FLAT, 1e-4), "A solid L in time, α = ½": (SOLID, 1e-3)}


def measure(bench: Bench) -> Iterator[Table]:
    jobs = [
        {"problem": COOLING | {"domain": boxes}, "tolerance": level, "max_seconds": MAX_SECONDS}
        for boxes, level in CASES.values()
    ]
    solves = zip(CASES, bench.solves(jobs), strict=True)
    yield Table([bench.own_time(work, metrics) for work, metrics in solves], OWN_TIMES)
