"""What both LightningModules share: they take steps until they have a reason to stop."""

from collections.abc import Sequence

import pytorch_lightning as pl
import torch

from ndtnn.training.datamodule import TrainingData
from ndtnn.training.trainer import run_trainer


class SteppedModule(pl.LightningModule):
    """A step or a callback ends the training by calling `stop`."""

    def __init__(self, home_device: torch.device, max_steps: int) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.home_device, self.max_steps = home_device, max_steps
        self.steps = 0
        self.stop_reason: str | None = None

    @property
    def phase(self) -> str:
        """The name of the method that takes the next step."""
        return "ALS"

    def stop(self, reason: str) -> None:
        self.stop_reason = reason
        self.trainer.should_stop = True

    def count_step(self, reason_to_stop: str | None) -> None:
        self.steps += 1
        if reason_to_stop or self.steps >= self.max_steps:
            self.stop(reason_to_stop or "steps")

    def fit(self, data: TrainingData, callbacks: Sequence[pl.Callback]) -> None:
        """Train to the end. A module that was restored after its last step takes no more."""
        if not self.max_steps:
            self.stop_reason = "steps"
        if self.stop_reason is None:
            try:
                run_trainer(self, data, callbacks, self.home_device)
            finally:
                self.to(self.home_device)  # Lightning leaves a module on the CPU.
