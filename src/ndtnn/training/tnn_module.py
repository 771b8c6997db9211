"""LightningModules that train a network: by sweeps, or by descent. Each ends at its best."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor

from ndtnn.models.carrier import sufficient_order
from ndtnn.models.networks import Network
from ndtnn.planning.settings import OptimizerSettings
from ndtnn.training.datamodule import Batch, TrainingData
from ndtnn.training.stepped import SteppedModule

WARM_UP_STEPS = 100
FINAL_RATE = 1e-3  # Of the learning rate, at the end of its cosine decay.
ORDER_CHECK_STEPS = 20
_PROGRESS = ("steps", "order", "last_loss", "best_loss", "best", "stop_reason")


class NetworkModule(SteppedModule):
    """`order` is that of the Legendre series through which a loss sees the network."""

    def __init__(self, network: Network, settings: OptimizerSettings) -> None:
        super().__init__(network.output.device)
        self.network, self.settings = network, settings
        self.order = 0
        self.last_loss = self.best_loss = math.inf
        self.best: dict[str, Tensor] = {}
        self.steppers = self.new_steppers()

    def new_steppers(self) -> list[torch.optim.Optimizer]:
        raise NotImplementedError

    def advance(self, batch: Batch) -> None:
        """Take one step, and set `last_loss`."""
        raise NotImplementedError

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        return self.steppers

    def training_step(self, batch: Batch) -> None:
        self.advance(batch)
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

    def _keep(self, loss: float) -> None:
        self.best_loss, self.best = loss, copy.deepcopy(self.network.state_dict())


class Alternating(torch.optim.Optimizer):
    """ALS as an optimizer: its step runs the closure, which makes one sweep."""

    def __init__(self, network: Network) -> None:
        super().__init__([network.output], {})

    @torch.no_grad()
    def step(self, closure: Callable[[], Any]) -> Any:  # type: ignore[override]
        return closure()


class AlternatingModule(NetworkModule):
    @property
    def max_steps(self) -> int:
        return self.settings.max_steps

    def sweep(self, batch: Batch) -> float:
        """Update every output layer once, and return the loss. It never rises."""
        raise NotImplementedError

    def new_steppers(self) -> list[torch.optim.Optimizer]:
        return [Alternating(self.network)]

    def advance(self, batch: Batch) -> None:
        self.last_loss = self._stepper(0).step(lambda: self.sweep(batch))
        # Sweeps only descend, and near the end their gains are below the loss's rounding.
        if math.isfinite(self.last_loss):
            self._keep(self.last_loss)


class DescentModule(NetworkModule):
    """Adam, and then L-BFGS."""

    @property
    def max_steps(self) -> int:
        return self.settings.adam_steps + self.settings.lbfgs_steps

    @property
    def phase(self) -> str:
        return "Adam" if self.steps < self.settings.adam_steps else "L-BFGS"

    def loss(self, batch: Batch) -> Tensor:
        """The differentiable loss, scaled so that L-BFGS's absolute thresholds do not bite."""
        raise NotImplementedError

    def new_steppers(self) -> list[torch.optim.Optimizer]:
        weights, chosen = [it for it in self.network.parameters() if it.numel()], self.settings
        adam = torch.optim.Adam(weights, chosen.learning_rate, betas=(0.9, 0.99), fused=True)
        # L-BFGS's own tolerances are absolute, and its default budget starves the line search.
        lbfgs = torch.optim.LBFGS(
            weights,
            max_iter=chosen.lbfgs_iterations,
            max_eval=2 * chosen.lbfgs_iterations + 25,
            tolerance_grad=0,
            tolerance_change=0,
            history_size=30,
            line_search_fn="strong_wolfe",
        )
        return [adam, lbfgs]

    def advance(self, batch: Batch) -> None:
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

    def _record(self, loss: float, comparable: bool) -> None:
        """Note the loss of the present weights. A minibatch's cannot be compared with others."""
        self.last_loss = loss
        if math.isfinite(loss) and (not self.best or (comparable and loss < self.best_loss)):
            self._keep(loss if comparable else math.inf)
