"""A lattice's n nodal values, laid end to end on one axis.

There they are a function that is constant on intervals as long as the nodes' weights. Its norm and
its integral are then the lattice's own, so the solvers need to know nothing of the lattice.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.quadrature import SAME_EDGE, Panels
from ndtnn.tensors.separated import Separated

SHORTEST = 100 * SAME_EDGE  # A node of almost no weight must still have an interval of its own.


@dataclass(frozen=True, eq=False)
class Line:
    """The unit interval, cut into one panel for each node. It stands for the domain's `volume`."""

    panels: Panels
    volume: float

    @classmethod
    def of(cls, weights: Tensor) -> "Line":
        volume = float(weights.sum())
        ends = (weights / volume).clamp_min(SHORTEST).cumsum(0)
        return cls(Panels(torch.nn.functional.pad(ends / ends[-1], (1, 0)), 1), volume)

    @cached_property
    def lengths(self) -> Tensor:
        return self.panels.edges.diff()

    def block(self, rows: Tensor) -> Separated:
        """(j, n) nodal values as j functions: the core's last rank is j."""
        return Separated([self.panels], [rows.T], [rows.new_ones(len(rows)).diag()[None]])

    def function(self, values: Tensor) -> Piecewise:
        peak = float(values.abs().max()) or 1.0
        return Piecewise([self.block(values[None] / peak).times(peak)])


def nodal_values(u: Piecewise) -> Tensor:
    """The (n,) values of a function on a line's own panels."""
    part = u.parts[0]
    return part.scale * (part.bases[0] @ part.cores[0].movedim(-2, 0).flatten(1).sum(1))
