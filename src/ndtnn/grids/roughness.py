"""Whether a change of parameters moves an edge through a lattice.

The lattice's error depends on where an edge lies between its nodes, so it then acts as noise.
"""

import torch

from ndtnn.grids.problem import GridProblem
from ndtnn.problem.contents import found_in
from ndtnn.problem.data import Formula
from ndtnn.problem.formula.tree import JUMPS, Node


def moves_an_edge(before: GridProblem, after: GridProblem) -> bool:
    """The boundary, a rule's end, or a formula's jump in space."""
    old, new = before.shape, after.shape
    return (
        old.wheres != new.wheres
        or not torch.equal(old.survey.facets.vertices, new.survey.facets.vertices)
        or _jumps(before) != _jumps(after)
    )


def _jumps(problem: GridProblem) -> set[Node]:
    formulas = found_in([problem.case, problem.coefficients], (Formula,))
    parts = (part for formula in formulas for part in formula.node.parts)
    return {
        own for own in parts if own.kind in JUMPS and not own.axes.isdisjoint(range(problem.dim))
    }
