"""The fractional Laplacian on the unit cube, against walk on spheres."""

from collections.abc import Iterator

from benchmarks.against_walks import compare
from benchmarks.bench import Bench
from benchmarks.tables import Table


def measure(bench: Bench) -> Iterator[Table]:
    return compare(bench, "fractional", "fractional_poisson", "spheres", (1, 2, 3, 10, 50))
