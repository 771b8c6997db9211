"""A linear system plus the sources that depend on u, solved by Newton's method."""

from collections.abc import Sequence

from torch import Tensor

from ndtnn.problem.nonlinear import Nonlinearity
from ndtnn.systems.base import System
from ndtnn.systems.sources import Instants, NodesOf, SampledSources


class NonlinearSystem(System):
    """The equations of `linear`, whose right-hand side gains the sources at the `instants`.

    A format gives such a system a pencil with `nodes`.
    """

    def __init__(self, linear: System, sources: Sequence[Nonlinearity], instants: Instants) -> None:
        self.linear, self.sources, self.instants = linear, sources, instants
        self.loads, self.shares, self.metric = linear.loads, linear.shares, linear.metric
        self.coupling, self.inertia, self.shift = linear.coupling, linear.inertia, linear.shift
        self.needs_mass, self.usual_count = linear.needs_mass, linear.usual_count

    def sampled(self, nodes: NodesOf) -> SampledSources:
        return SampledSources(self.sources, nodes, self.instants)

    def weighed(self, block: Tensor) -> Tensor:
        return self.linear.weighed(block)
