"""What every LightningModule here shares: it takes steps until it has a reason to stop."""

from collections.abc import Sequence

import pytorch_lightning as pl
import torch

from ndtnn.training.datamodule import TrainingData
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
