"""What the energy's and the fit's LightningModules share: the two optimizers, and stopping."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor

from ndtnn.models.carrier import sufficient_order
from ndtnn.models.networks import Network
from ndtnn.training.datamodule import Batch, TrainingData
from ndtnn.training.settings import OptimizerSettings
from ndtnn.training.stepped import SteppedModule

WARM_UP_STEPS = 100
FINAL_RATE = 1e-3  # Of the learning rate, at the end of its cosine decay.
ORDER_CHECK_STEPS = 20


class Alternating(torch.optim.Optimizer):
    """ALS as an optimizer: its step runs the closure, which makes one sweep."""

    def __init__(self, network: Network) -> None:
        super().__init__([network.output], {})

    @torch.no_grad()
    def step(self, closure: Callable[[], Any]) -> Any:  # type: ignore[override]
        return closure()


class NetworkModule(SteppedModule):
    """Trains a network by sweeps, or by Adam and then L-BFGS, until `stop_reason` is set.

    A subclass supplies `sweep` and `loss`. Whatever happens, the network ends at its best finite
    iterate. `order` is that of the Legendre series through which `loss` sees the network.
    """

    def __init__(self, network: Network, settings: OptimizerSettings) -> None:
        super().__init__(network.output.device)
        self.network, self.settings = network, settings
        self.uses_als = settings.name == "als"
        self.order = 0
        self.last_loss = self.best_loss = math.inf
        self.best: dict[str, Tensor] = {}
        self.steppers: list[torch.optim.Optimizer] = (
            [Alternating(network)] if self.uses_als else _adam_and_lbfgs(network, settings)
        )

    @property
    def max_steps(self) -> int:
        chosen = self.settings
        return chosen.max_steps if self.uses_als else chosen.adam_steps + chosen.lbfgs_steps

    @property
    def phase(self) -> str:
        if self.uses_als:
            return "ALS"
        return "Adam" if self.steps < self.settings.adam_steps else "L-BFGS"

    def sweep(self, batch: Batch) -> float:
        """Update every output layer once, and return the loss. It never rises."""
        raise NotImplementedError

    def loss(self, batch: Batch) -> Tensor:
        """The differentiable loss, scaled so that L-BFGS's absolute thresholds do not bite."""
        raise NotImplementedError

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        return self.steppers

    def training_step(self, batch: Batch) -> None:
        if self.uses_als:
            self._stepper(0).step(lambda: self._record(self.sweep(batch)))
        else:
            self._descend(batch)
        self.steps += 1
        if not math.isfinite(self.last_loss):
            self.stop("diverged")
        elif self.steps >= self.max_steps:
            self.stop("steps")

    def fit(self, data: TrainingData, callbacks: Sequence[pl.Callback]) -> None:
        super().fit(data, callbacks)
        # A run that met its tolerance keeps the iterate that was measured.
        if self.best and self.stop_reason != "tolerance":
            self.network.load_state_dict(self.best)
            self.last_loss = self.best_loss

    def state(self) -> dict[str, Any]:
        return {
            "network": self.network.state_dict(),
            "steppers": [stepper.state_dict() for stepper in self.steppers],
            **{name: getattr(self, name) for name in _PROGRESS},
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.network.load_state_dict(state["network"])
        for stepper, saved in zip(self.steppers, state["steppers"], strict=True):
            stepper.load_state_dict(saved)
        for name in _PROGRESS:
            setattr(self, name, state[name])

    def _stepper(self, index: int) -> Any:
        """Lightning's wrapper of an optimizer, which keeps `global_step` counting."""
        wrapped = self.optimizers()
        return wrapped[index] if isinstance(wrapped, list) else wrapped

    def _descend(self, batch: Batch) -> None:
        with_adam = self.phase == "Adam"
        if not with_adam or self.steps % ORDER_CHECK_STEPS == 0:
            self.order = sufficient_order(self.network, self.order)
        batch = batch if with_adam else batch._replace(rows=None)
        before = self.best_loss

        def closure() -> Tensor:
            self.network.zero_grad()
            loss = self.loss(batch)
            self._record(float(loss.detach()), comparable=batch.rows is None)
            self.manual_backward(loss)
            return loss

        if with_adam:
            self.steppers[0].param_groups[0]["lr"] = self._learning_rate()
            closure()
            self._stepper(0).step()
            return
        self._stepper(1).step(closure)
        if math.isfinite(self.last_loss):
            self.last_loss = self.best_loss
        if self.best_loss == before:
            self.stop("stalled")

    def _learning_rate(self) -> float:
        decay = (1 + math.cos(math.pi * self.steps / self.settings.adam_steps)) / 2
        warm_up = min(1, (self.steps + 1) / min(WARM_UP_STEPS, self.settings.adam_steps / 10))
        return self.settings.learning_rate * warm_up * (FINAL_RATE + (1 - FINAL_RATE) * decay)

    def _record(self, loss: float, comparable: bool = True) -> None:
        """Note the loss of the present weights. A minibatch's cannot be compared with others."""
        self.last_loss = loss
        # Sweeps only descend, and near the end their gains are below the loss's rounding.
        if math.isfinite(loss) and (
            not self.best or self.uses_als or (comparable and loss < self.best_loss)
        ):
            self.best_loss = loss if comparable else math.inf
            self.best = copy.deepcopy(self.network.state_dict())


_PROGRESS = ("steps", "order", "last_loss", "best_loss", "best", "stop_reason")


def _adam_and_lbfgs(network: Network, settings: OptimizerSettings) -> list[torch.optim.Optimizer]:
    weights = [weight for weight in network.parameters() if weight.numel()]
    # L-BFGS's own tolerances are absolute, and its default budget starves the line search.
    lbfgs = torch.optim.LBFGS(
        weights,
        max_iter=settings.lbfgs_iterations,
        max_eval=2 * settings.lbfgs_iterations + 25,
        tolerance_grad=0,
        tolerance_change=0,
        history_size=30,
        line_search_fn="strong_wolfe",
    )
    return [torch.optim.Adam(weights, settings.learning_rate, betas=(0.9, 0.99), fused=True), lbfgs]
