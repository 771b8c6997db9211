"""What a train's truncation does where u is like r^λ, as at the corner of a material.

Within r of the corner lies the norm r^(1+λ), but the energy r^2λ, which is felt everywhere.
"""

from ndtnn.equations.equation import Equation
from ndtnn.equations.regularity import Singularities
from ndtnn.equations.scales import LEAST_ERROR

POLLUTION = 0.1  # Times ε^(2λ/(1+λ)): what dropping the norm ε leaves in Kellogg's solutions.


def pollution(equation: Equation, dropped: float) -> float:
    """The error that is left if the bonds drop a part of this norm."""
    return max(dropped, float(POLLUTION * dropped ** _power(equation)))


def droppable(equation: Equation, error: float) -> float:
    """The inverse of `pollution`, as far as float64 goes."""
    return min(error, max(float((error / POLLUTION) ** (1 / _power(equation))), LEAST_ERROR))


def _power(equation: Equation) -> float:
    regularity = equation.regularity
    if not (isinstance(regularity, Singularities) and equation.scales.is_slow):
        return 1.0
    return 2 / (1 + 1 / regularity.interfaces.exponent)
