"""The share of the span after which the tolerance holds."""

from ndtnn.adaptivity.steps import ACROSS_A_JUMP, INITIAL_LAYER
from ndtnn.problem.case import Case


def initial_layer(case: Case) -> float:
    """It ends no later than the first observation."""
    assert case.interval
    start, stop = case.interval
    return min(max((case.first_observed - start) / (stop - start), ACROSS_A_JUMP), INITIAL_LAYER)
