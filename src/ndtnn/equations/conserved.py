"""The constant that an insulated body tends to."""

from ndtnn.equations.cells import constant_on_cells
from ndtnn.equations.equation import Equation
from ndtnn.equations.scales import LEAST_ERROR
from ndtnn.tensors.piecewise import Piecewise


def conserved_mean(equation: Equation, u: Piecewise) -> float | None:
    """⟨1, M u⟩ / ⟨1, M 1⟩, if A is known to take constants to zero, so that only b changes it."""
    if equation.added_terms or not equation.scales.is_conservative:
        return None
    weight = equation.weighted(constant_on_cells(equation.cells, u.device), LEAST_ERROR)
    return weight.inner(u) / sum(weight.integrals())
