"""The fractional Allen–Cahn equation on a torus, against a plain Fourier solver."""

from collections.abc import Iterator

from benchmarks.bench import Bench
from benchmarks.peers import Peer, compare
from benchmarks.problems import PHASES
from benchmarks.tables import Table

TOLERANCES = (1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 1e-5)
FOURIER = Peer(
    "Fourier, ETDRK4",
    "numpy",
    "fourier",
    tuned={"nodes": 80, "steps": 56},  # Its error is just below 1e-4.
    others=[{"nodes": 48, "steps": 30}, {"nodes": 128, "steps": 100}, {"nodes": 160, "steps": 180}],
)


def measure(bench: Bench) -> Iterator[Table]:
    return compare(bench, "phases", "Phases on a torus", PHASES, TOLERANCES, [FOURIER])
