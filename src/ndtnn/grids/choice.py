"""Which discretisation serves a problem. The first row that fits is taken."""

from collections.abc import Callable

from ndtnn.grids.discretisation import Discretisation, Reconstruction
from ndtnn.grids.elements.cut_elements import CutElements
from ndtnn.grids.elements.reconstruction import BentCells
from ndtnn.grids.fourier.series import FourierSeries
from ndtnn.grids.nystrom.integrable import IntegrableOperator
from ndtnn.grids.nystrom.interpolant import Interpolant
from ndtnn.grids.nystrom.paper import PaperEquation
from ndtnn.grids.walls.discretisation import Walls
from ndtnn.grids.walls.layers import LayeredReconstruction
from ndtnn.problem.case import Case
from ndtnn.problem.operators import Drift, Fractional, Laplacian

DISCRETISATIONS: list[tuple[Callable[[Case], bool], type[Discretisation]]] = [
    (lambda case: case.has(Fractional), Walls),
    (lambda case: case.has(Laplacian, Drift), CutElements),
    (lambda case: bool(case.operator), IntegrableOperator),
    (lambda case: True, PaperEquation),
]
# What a stored solution may name as its `kind`.
RECONSTRUCTIONS: list[type[Reconstruction]] = [
    LayeredReconstruction,
    BentCells,
    Interpolant,
    FourierSeries,
]


def discretisation_for(case: Case) -> type[Discretisation]:
    return next(kind for serves, kind in DISCRETISATIONS if serves(case))
