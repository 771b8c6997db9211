"""The fractional Laplacian on the unit cube, against walk on spheres."""

from collections.abc import Iterator

from benchmarks import walks
from benchmarks.bench import Bench
from benchmarks.tables import Table


def measure(bench: Bench) -> Iterator[Table]:
    return walks.compare(bench, "fractional_poisson", "spheres", (1, 2, 3, 10, 50))
