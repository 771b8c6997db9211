"""Whether a change of parameters moves an edge through a lattice.

The lattice's error depends on where an edge lies between its nodes, so it then acts as noise.
"""

from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import torch

from ndtnn.grids.problem import GridProblem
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
    parts = (part for node in _formulas(problem.case) for part in node.parts)
    return {
        own for own in parts if own.kind in JUMPS and not own.axes.isdisjoint(range(problem.dim))
    }


def _formulas(entry: Any) -> Iterator[Node]:
    if isinstance(entry, Node):
        yield entry
    elif is_dataclass(entry):
        yield from _formulas([getattr(entry, own.name) for own in fields(entry) if own.init])
    elif isinstance(entry, list | tuple | Mapping):
        for own in entry.values() if isinstance(entry, Mapping) else entry:
            yield from _formulas(own)
