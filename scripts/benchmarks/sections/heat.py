"""Heat in an insulated cube, against random walks."""

from collections.abc import Iterator

from benchmarks import walks
from benchmarks.bench import Bench
from benchmarks.tables import Table


def measure(bench: Bench) -> Iterator[Table]:
    return walks.compare(bench, "heat", "jumps", (3, 10, 50))
