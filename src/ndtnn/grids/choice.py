"""Which discretisation serves a problem. The first row that fits is taken."""

from collections.abc import Callable

from ndtnn.grids.discretisation import Discretisation, Reconstruction
from ndtnn.problem.case import Case

DISCRETISATIONS: list[tuple[Callable[[Case], bool], type[Discretisation]]] = [
    # walls: (lambda case: case.has(Fractional), ...),
    #
    # elements: (lambda case: case.has(Laplacian), ...),
    #
    # nystrom: (lambda case: True, ...),
]
# What a stored solution may name as its `kind`.
RECONSTRUCTIONS: list[type[Reconstruction]] = [
    # walls
    #
    # elements
    #
    # nystrom
]


def discretisation_for(case: Case) -> type[Discretisation]:
    return next(kind for serves, kind in DISCRETISATIONS if serves(case))
