"""Heat in an insulated cube, against random walks."""

from collections.abc import Iterator

from benchmarks.against_walks import compare
from benchmarks.bench import Bench
from benchmarks.tables import Table


def measure(bench: Bench) -> Iterator[Table]:
    return compare(bench, "heat", "heat", "jumps", (3, 10, 50))
