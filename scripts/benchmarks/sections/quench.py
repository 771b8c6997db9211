"""A quench of the unit square, against scikit-fem and py-pde."""

from collections.abc import Iterator

from benchmarks.bench import Bench
from benchmarks.peers import Peer, compare
from benchmarks.problems import QUENCH
from benchmarks.tables import Table

TOLERANCES = (1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 1e-5)
PEERS = (  # Each is tuned to an error just below 1e-4.
    Peer(
        "scikit-fem",
        "skfem",
        "finite_elements",
        tuned={"elements": 15, "steps": 80},
        others=[{"elements": 8, "steps": 20}, {"elements": 32, "steps": 250}],
    ),
    Peer("py-pde", "pde", "finite_differences", {"cells": 128}, [{"cells": 32}, {"cells": 64}]),
)


def measure(bench: Bench) -> Iterator[Table]:
    return compare(bench, "quench", "Quench of a square", QUENCH, TOLERANCES, PEERS)
