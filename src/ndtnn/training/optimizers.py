"""The two ways to train a network: ALS on its output layers, or descent on all its weights.

Both step through `module.optimizers()`, Lightning's wrappers, which count its `global_step`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ndtnn.models.carrier import sufficient_order
from ndtnn.models.networks import Network
from ndtnn.planning.settings import OptimizerSettings
from ndtnn.training.datamodule import Batch
from ndtnn.training.tnn_module import TNNModule

WARM_UP_STEPS = 100
FINAL_RATE = 1e-3  # Of the learning rate, at the end of its cosine decay.
ORDER_CHECK_STEPS = 20  # Adam changes the features too slowly to need a check at every step.


@dataclass(frozen=True)
class Als:
    """Alternating least squares: a step is one sweep over the axes."""

    max_steps: int

    def phase(self, step: int) -> str:
        return "ALS"

    def torch_optimizers(self, network: Network) -> list[torch.optim.Optimizer]:
        return [_ClosureOptimizer([network.output], {})]

    def step(self, module: TNNModule, batch: Batch) -> None:
        optimizer: Any = module.optimizers()
        module.last_loss = optimizer.step(
            lambda: module.objective.sweep(module.network, batch, module.steps)
        )
        # Every sweep descends, even where its gain is below the rounding of the loss.
        if math.isfinite(module.last_loss):
            module.keep_as_best(module.last_loss)


@dataclass(frozen=True)
class AdamThenLbfgs:
    """The paper's optimizer. Adam may see minibatches, and L-BFGS always sees all the data."""

    settings: OptimizerSettings

    @property
    def max_steps(self) -> int:
        return self.settings.adam_steps + self.settings.lbfgs_steps

    def phase(self, step: int) -> str:
        return "Adam" if step < self.settings.adam_steps else "L-BFGS"

    def torch_optimizers(self, network: Network) -> list[torch.optim.Optimizer]:
        settings = self.settings
        weights = [tensor for tensor in network.parameters() if tensor.numel()]
        adam = _Adam(weights, settings.learning_rate, betas=(0.9, 0.99), fused=True)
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
        return [adam, lbfgs]

    def step(self, module: TNNModule, batch: Batch) -> None:
        wrappers: Any = module.optimizers()
        (adam, lbfgs), is_adam = wrappers, module.phase == "Adam"
        if not is_adam or module.steps % ORDER_CHECK_STEPS == 0:
            module.order = sufficient_order(module.network, module.order)
        if is_adam:
            adam.optimizer.param_groups[0]["lr"] = self._learning_rate(module.steps)
            _backward(module, batch)
            adam.step()
            return
        loss_before = module.best_loss
        lbfgs.step(lambda: _backward(module, batch._replace(rows=None)))
        if math.isfinite(module.last_loss):  # The last evaluation may be a rejected trial point.
            module.last_loss = module.best_loss
        if module.best_loss == loss_before:
            module.stop("stalled")

    def _learning_rate(self, step: int) -> float:
        """A linear warm-up times a cosine decay."""
        total = self.settings.adam_steps
        decay = (1 + math.cos(math.pi * step / total)) / 2
        warm_up = min(1, (step + 1) / min(WARM_UP_STEPS, total / 10))
        return self.settings.learning_rate * warm_up * (FINAL_RATE + (1 - FINAL_RATE) * decay)


def _backward(module: TNNModule, batch: Batch) -> Tensor:
    """The loss of the present weights, which get its gradient and are kept if they are the best."""
    module.network.zero_grad()
    loss = module.objective.loss(module.network, batch, module.order)
    module.last_loss = float(loss.detach())
    # The loss of a minibatch cannot be compared with the others.
    full_loss = module.last_loss if batch.rows is None else math.inf
    if math.isfinite(module.last_loss) and (
        not module.best_weights or full_loss < module.best_loss
    ):
        module.keep_as_best(full_loss)
    module.manual_backward(loss)
    return loss


class _Adam(torch.optim.Adam):
    """torch asks at each step whether a CUDA graph is being captured, which starts CUDA."""

    def _accelerator_graph_capture_health_check(self) -> None:
        pass

    def _cuda_graph_capture_health_check(self) -> None:  # Its name in earlier releases.
        pass


class _ClosureOptimizer(torch.optim.Optimizer):
    """Leaves the whole update to the closure."""

    @torch.no_grad()
    def step(self, closure: Callable[[], Any]) -> Any:  # type: ignore[override]
        return closure()
