"""An operator whose parts are all Gaussians and kernels."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from ndtnn.grids.discretisation import NodalData
from ndtnn.grids.jumps import NOISE, Jumps
from ndtnn.grids.nystrom.base import Nystrom
from ndtnn.grids.problem import GridProblem
from ndtnn.grids.stencils import Kernels
from ndtnn.problem.roles import Role


class IntegrableOperator(Nystrom):
    corrects_ends = True

    def __init__(self, problem: GridProblem, spacing: float) -> None:
        super().__init__(problem, spacing)
        self.jumps = jumps = Jumps(
            problem, self.lattice, self.cut, corrects_ends=self.corrects_ends
        )
        self.rates, self.losses = jumps.rates[self.hats.nodes], jumps.losses[self.hats.nodes]
        self.width = jumps.kernels.width
        self.masses = self.weights * self.material(Role.CAPACITY)
        self.reactions = self.weights * self._reaction
        self.diagonal = self.weights * self.rates + self.reactions

    @classmethod
    def coarsest(cls, problem: GridProblem) -> float:
        return Kernels.of(problem).coarsest

    def apply(self, u: Tensor) -> Tensor:
        arrivals = self.jumps.arrivals(self.hats.spread(self.weights * u))
        return self.diagonal * u - self.weights * arrivals[self.hats.nodes]

    def data(self, time: float | None) -> NodalData:
        source = self.nodal(partial(self.problem.source, time=time))
        load = self.weights * (source + self.jumps.inflow(time)[self.hats.nodes])
        return NodalData(load, load[:0])

    def symbol(self, frequencies: Sequence[Tensor]) -> Tensor:
        return self.jumps.symbol(frequencies)

    def groups(self) -> Tensor:
        return self.jumps.groups

    def drains(self) -> Tensor:
        return torch.gt(self.jumps.losses, NOISE * self.jumps.kernels.rate)

    def warnings(self) -> list[str]:
        return self.jumps.warnings()
