"""The paper's TNN as a LightningModule: a network, an objective and an optimizer.

The objective is the nonlocal energy (`energy.py`) or the misfit to samples (`misfit.py`). The
optimizer is ALS, or Adam and then L-BFGS (`optimizers.py`). The same module trains a tensor-train
network of fixed size.
"""

import copy
import math
from collections.abc import Sequence
from typing import Any, Protocol

import pytorch_lightning as pl
import torch
from torch import Tensor

from ndtnn.models.networks import Network
from ndtnn.training.datamodule import Batch, TrainingData
from ndtnn.training.stepped import SteppedModule


class Objective(Protocol):
    """A loss that is quadratic in the output layer of each axis."""

    def sweep(self, network: Network, batch: Batch, step: int) -> float:
        """Minimise over each output layer in turn, and return the loss. It never rises."""

    def loss(self, network: Network, batch: Batch, order: int) -> Tensor:
        """The differentiable loss of the network's Legendre series of this order."""


class Optimizer(Protocol):
    @property
    def max_steps(self) -> int: ...

    def phase(self, step: int) -> str:
        """The name of the method that takes this step."""

    def torch_optimizers(self, network: Network) -> list[torch.optim.Optimizer]: ...

    def step(self, module: "TNNModule", batch: Batch) -> None:
        """Update the module's network, and set its `last_loss`."""


class TNNModule(SteppedModule):
    """Training ends on the best weights so far, or on those that have met the tolerance."""

    def __init__(self, network: Network, objective: Objective, optimizer: Optimizer) -> None:
        super().__init__(network.output.device, optimizer.max_steps)
        self.network, self.objective, self.optimizer = network, objective, optimizer
        self.torch_optimizers = optimizer.torch_optimizers(network)
        self.order = 0  # Of the Legendre series through which descent sees the network.
        self.last_loss = self.best_loss = math.inf
        self.best_weights: dict[str, Tensor] = {}

    @property
    def phase(self) -> str:
        return self.optimizer.phase(self.steps)

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        return self.torch_optimizers

    def training_step(self, batch: Batch) -> None:
        self.optimizer.step(self, batch)
        self.count_step(None if math.isfinite(self.last_loss) else "diverged")

    def fit(self, data: TrainingData, callbacks: Sequence[pl.Callback]) -> None:
        super().fit(data, callbacks)
        if self.stop_reason != "tolerance":
            self.return_to_best()

    def keep_as_best(self, loss: float) -> None:
        """An infinite `loss` marks weights that serve only if the training diverges."""
        self.best_loss, self.best_weights = loss, copy.deepcopy(self.network.state_dict())

    def return_to_best(self) -> None:
        if self.best_weights and (math.isfinite(self.best_loss) or self.stop_reason == "diverged"):
            self.network.load_state_dict(self.best_weights)
            self.last_loss = self.best_loss

    def state(self) -> dict[str, Any]:
        return {
            "weights": self.network.state_dict(),
            "optimizers": [optimizer.state_dict() for optimizer in self.torch_optimizers],
            "steps": self.steps,
            "stop_reason": self.stop_reason,
            "order": self.order,
            "last_loss": self.last_loss,
            "best_loss": self.best_loss,
            "best_weights": self.best_weights,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.network.load_state_dict(state["weights"])
        for optimizer, saved in zip(self.torch_optimizers, state["optimizers"], strict=True):
            optimizer.load_state_dict(saved)
        self.steps, self.stop_reason = state["steps"], state["stop_reason"]
        self.order, self.last_loss = state["order"], state["last_loss"]
        self.best_loss, self.best_weights = state["best_loss"], state["best_weights"]
