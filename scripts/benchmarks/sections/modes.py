"""Modes with known eigenvalues. The error is the worst eigenvalue's."""

import math
from collections.abc import Iterator

from benchmarks.bench import MAX_SECONDS, Bench
from benchmarks.tables import OWN_TIMES, Table

WELL = {"domain": [[[-20, 20]]], "operator": {"fractional": 0.5}, "exterior": 0, "reaction": "x^2"}
CUBE = {"operator": {"laplacian": 1}, "exterior": 0}
CASES = {
    # On the whole line, the Fourier transform gives Airy's equation: these are −a′₁, −a₁ and −a′₂.
    "3 modes of (−Δ)^½ + x² on a line": (WELL, [1.0187929716, 2.3381074105, 3.2481975822]),
    "200 modes of −Δ on a line": (CUBE | {"dim": 1}, [(k * math.pi) ** 2 for k in range(1, 201)]),
    "25 modes of −Δ, d = 10": (
        CUBE | {"dim": 10},
        [k * math.pi**2 for k in [10] + [13] * 10 + [16] * 14],
    ),
}


def measure(bench: Bench) -> Iterator[Table]:
    jobs = [
        {"problem": problem | {"modes": len(known)}, "max_seconds": MAX_SECONDS}
        for problem, known in CASES.values()
    ]
    rows = []
    for (work, (_, known)), metrics in zip(CASES.items(), bench.solves(jobs), strict=True):
        errors = (metrics[f"eigenvalue_{k}"] / value - 1 for k, value in enumerate(known, 1))
        rows.append(bench.own_time(work, metrics, max(map(abs, errors))))
    yield Table(rows, OWN_TIMES)
