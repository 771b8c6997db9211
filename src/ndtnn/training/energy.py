"""The LightningModule that minimises the nonlocal energy."""

from typing import Any

import torch
from torch import Tensor

from ndtnn.equations.equation import Equation
from ndtnn.equations.system import System, physical_energy
from ndtnn.models.carrier import series_basis, series_cores
from ndtnn.models.networks import TNN, Network
from ndtnn.solvers.sizes import with_rank
from ndtnn.solvers.space import Space
from ndtnn.solvers.sweeps import TRAIN_SOLVE, Sweeper, tnn_solve
from ndtnn.tensors.algebra import inner, norm
from ndtnn.tensors.quadrature import Grid
from ndtnn.tensors.random import Random
from ndtnn.tensors.separated import Separated
from ndtnn.training.datamodule import Batch
from ndtnn.training.module import NetworkModule
from ndtnn.training.settings import OptimizerSettings

LOSS_SIZE = 1e4  # Of the scaled energy at its minimum.


class EnergyModule(NetworkModule):
    """The network stands for u divided by the right-hand side's scale."""

    def __init__(
        self,
        network: Network,
        settings: OptimizerSettings,
        equation: Equation,
        right_hand_side: Separated,
    ) -> None:
        super().__init__(network, settings)
        self.equation, self.right_hand_side = equation, right_hand_side
        self.loss_scale = 1.0
        self.sweeper: Sweeper | None = None
        self._projected: tuple[int, System] | None = None

    @property
    def energy(self) -> float:
        """The energy of the present weights, in the problem's own units."""
        return physical_energy(
            self.equation, self.right_hand_side.scale, self.last_loss / self.loss_scale
        )

    def function(self) -> Separated:
        """The solution as the network now gives it."""
        b = self.right_hand_side
        if self.sweeper and self.sweeper.space.grid is b.grid and self.stop_reason != "diverged":
            return self.sweeper.space.function(self.sweeper.cores).times(b.scale)
        return self.network.function(b.grid).times(b.scale)

    def start_sweeps(self, quadrature: Grid, start: Separated | None, random: Random) -> None:
        """Prepare ALS, from a solution of lower rank or from the network's own initial state."""
        space = Space.spanned_by(
            self.network.features, self.equation, self.right_hand_side, quadrature
        )
        if start is None:
            start = self.network.function(quadrature)
        else:
            start = start.times(1 / (self.right_hand_side.scale or 1))
        self.sweeper = Sweeper(space, with_rank(space.project(start), self.network.rank, random))

    def scale_like(self, rough: Separated) -> None:
        """Prepare descent: take the sizes of the solution and its energy from a rough solution."""
        if scale := self.right_hand_side.scale:
            self.network.unit.fill_(norm(rough) / scale)
            self.loss_scale = (
                2 * LOSS_SIZE / abs(inner(rough.times(1 / scale), self.right_hand_side) / scale)
            )

    def sweep(self, batch: Batch) -> float:
        assert self.sweeper is not None, "call start_sweeps first"
        try:
            energy = self.sweeper.sweep(
                tnn_solve(self.steps) if isinstance(self.network, TNN) else TRAIN_SOLVE
            )
        except torch.linalg.LinAlgError:
            return torch.nan
        self.network.set_cores(self.sweeper.space.output_layers(self.sweeper.cores))
        return energy

    def loss(self, batch: Batch) -> Tensor:
        if self._projected is None or self._projected[0] != self.order:
            bases = [series_basis(panels.nodes, self.order) for panels in batch.data]
            self._projected = (
                self.order,
                System.project(self.equation, self.right_hand_side, batch.data, bases),
            )
        return self.loss_scale * self._projected[1].energy(series_cores(self.network, self.order))

    def state(self) -> dict[str, Any]:
        cores = self.sweeper and self.sweeper.cores
        return super().state() | {"cores": cores, "loss_scale": self.loss_scale}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.loss_scale = state["loss_scale"]
        if self.sweeper:
            self.sweeper = Sweeper(self.sweeper.space, state["cores"])
