"""The constant that an insulated body tends to."""

from ndtnn.equations.cells import constant_on_cells
from ndtnn.equations.equation import LEAST_ERROR, Equation
from ndtnn.equations.jumps.model import JumpEquation
from ndtnn.equations.paper.model import PaperEquation
from ndtnn.tensors.piecewise import Piecewise


def conserved_mean(equation: Equation, u: Piecewise) -> float | None:
    """⟨1, M u⟩ / ⟨1, M 1⟩, if A takes constants to zero, so that only the data can change that."""
    if isinstance(equation, PaperEquation):
        is_held = any([equation.walls, equation.robins, equation.reaction, equation.reactions])
    else:
        assert isinstance(equation, JumpEquation)
        is_held = any([equation.exterior is not None, equation.reaction, equation.potential])
    if is_held:
        return None
    weight = equation.weighted(constant_on_cells(equation.cells, u.device), LEAST_ERROR)
    return weight.inner(u) / sum(weight.integrals())
