"""The objective of a solve: the nonlocal energy ½ a(u, u) − ⟨b, u⟩."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ndtnn.clock import Deadline
from ndtnn.equations.equation import Equation
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.formats.train.sweeper import TRAIN_SOLVE, Sweeper, tnn_solve
from ndtnn.models.carrier import series_basis, series_cores
from ndtnn.models.networks import TNN, Network
from ndtnn.spaces.projection import ProjectedEquation
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.training.datamodule import Batch

LOSS_SIZE = 1e4  # At the minimum. It keeps the loss far above L-BFGS's absolute thresholds.


class Energy:
    """The network stands for u / ‖b‖, and a batch holds the quadrature's grid.

    ALS needs a `sweeper` on the span of the network's features. Descent needs `rescale`.
    """

    sweeper: Sweeper

    def __init__(
        self, equation: Equation, right_hand_side: RightHandSide, deadline: Callable[[], Deadline]
    ) -> None:
        self.equation, self.right_hand_side, self.deadline = equation, right_hand_side, deadline
        self.loss_scale = 1.0
        self._projected: tuple[int, ProjectedEquation] | None = None  # With its series' order.

    def rescale(self, network: Network, rough_solution: Piecewise) -> None:
        """Give the network the solution's size, and the loss `LOSS_SIZE`: min E = −½ ⟨b, u⟩."""
        u = rough_solution.times(1 / self.right_hand_side.scale)
        network.unit.fill_(u.norm())
        self.loss_scale = 2 * LOSS_SIZE / abs(u.inner(self.right_hand_side.unit))

    def sweep(self, network: Network, batch: Batch, step: int) -> float:
        local_solve = tnn_solve(step) if isinstance(network, TNN) else TRAIN_SOLVE
        try:
            self.sweeper.sweep(local_solve, self.deadline())
        except torch.linalg.LinAlgError:
            return math.nan
        network.set_cores(self.sweeper.space.output_layers(self.sweeper.cores))
        return self.sweeper.energy()

    def loss(self, network: Network, batch: Batch, order: int) -> Tensor:
        if self._projected is None or self._projected[0] != order:
            series = {
                panels: AxisFunctions(panels, series_basis(panels.nodes, order), sampled=True)
                for panels in set(batch.data)
            }
            bases = [series[panels] for panels in batch.data]
            operator, b = self.equation.operator, self.right_hand_side.whole
            self._projected = order, ProjectedEquation.project(operator, b, bases)
        return self.loss_scale * self._projected[1].energy(series_cores(network, order))
