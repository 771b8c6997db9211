"""A Fokker–Planck equation in five dimensions, against fpcross."""

from collections.abc import Iterator

from benchmarks.bench import Bench
from benchmarks.peers import Peer, compare
from benchmarks.problems import FOKKER_PLANCK
from benchmarks.tables import Table

TOLERANCES = (1e-1, 3e-2, 1e-2, 3e-3)
OWN = {"nodes": 30, "steps": 100, "accuracy": 1e-4, "reach": 5, "sweeps": 10}  # Its demo's.
# To about the same error, which varies from run to run: each solve has a random start.
TUNED = {"nodes": 28, "steps": 100, "accuracy": 1e-3, "reach": 4, "sweeps": 1}
PEERS = (
    Peer("fpcross, its own settings", "fpcross", "cross", OWN, [OWN | {"steps": 40}]),
    Peer("fpcross, tuned", "fpcross", "cross", TUNED, [TUNED | {"steps": 40}]),
)


def measure(bench: Bench) -> Iterator[Table]:
    return compare(bench, "fokker_planck", "Fokker–Planck, d = 5", FOKKER_PLANCK, TOLERANCES, PEERS)
