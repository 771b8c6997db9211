"""What every LightningModule here shares: it takes steps until it has a reason to stop."""

from collections.abc import Callable, Sequence

import pytorch_lightning as pl
import torch

from ndtnn.training.datamodule import Batch, TrainingData
from ndtnn.training.trainer import run_trainer


class SteppedModule(pl.LightningModule):
    def __init__(self, home: torch.device) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.home, self.steps = home, 0
        self.stop_reason: str | None = None

    @property
    def max_steps(self) -> int:
        raise NotImplementedError

    @property
    def phase(self) -> str:
        """The name of the method that takes the next step."""
        return "ALS"

    def stop(self, reason: str) -> None:
        self.stop_reason = reason
        self.trainer.should_stop = True

    def fit(self, data: TrainingData, callbacks: Sequence[pl.Callback]) -> None:
        if not self.max_steps:
            self.stop_reason = "steps"
        if self.stop_reason is None:
            run_trainer(self, data, callbacks, self.home)
        self.to(self.home)  # Lightning leaves a module on the CPU.


class CallingModule(SteppedModule):
    """Each step calls `advance`, which returns a reason to stop once there is one."""

    def __init__(
        self, home: torch.device, advance: Callable[[], str | None], steps: int, max_steps: int
    ) -> None:
        super().__init__(home)
        self.advance, self.steps, self._max_steps = advance, steps, max_steps

    @property
    def max_steps(self) -> int:
        return self._max_steps

    def configure_optimizers(self) -> None:
        return None

    def training_step(self, batch: Batch) -> None:
        with torch.no_grad():
            reason = self.advance()
        self.steps += 1
        if reason or self.steps >= self.max_steps:
            self.stop(reason or "steps")
