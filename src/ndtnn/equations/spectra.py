"""What an equation's form says of its lowest eigenvalues, before any solve."""

from ndtnn.equations.equation import Equation
from ndtnn.equations.scales import ROUNDING

ROUNDINGS = 10  # About so many rounding errors of the entries add up in an eigenvalue.


def zero_modes(equation: Equation) -> int:
    """How many eigenvalues are known to be zero. An added term may lift any of the model's."""
    return 0 if equation.added_terms else equation.scales.zero_modes


def eigenvalue_noise(equation: Equation) -> float:
    """The absolute error that float64 leaves in an eigenvalue of the terms, however small."""
    return ROUNDING * (ROUNDINGS + equation.scales.cancellation + equation.growth)
