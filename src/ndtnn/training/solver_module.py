"""The LightningModule of every solver that refines itself: steady, in time, or for modes."""

from collections.abc import Callable, Sequence

import pytorch_lightning as pl
import torch

from ndtnn.training.datamodule import Batch, TrainingData
from ndtnn.training.stepped import SteppedModule


class SolverModule(SteppedModule):
    """`advance` takes one step of the solver, and returns a reason to stop once there is one."""

    def __init__(
        self, advance: Callable[[], str | None], device: torch.device, steps: int, max_steps: int
    ) -> None:
        super().__init__(device, max_steps)
        self.advance, self.steps = advance, steps

    def fit(self, data: TrainingData, callbacks: Sequence[pl.Callback]) -> None:
        try:
            super().fit(data, callbacks)
        finally:
            del self.advance  # Its object holds this module, and a cycle would delay freeing both.

    def configure_optimizers(self) -> None:
        return None

    def training_step(self, batch: Batch) -> None:
        with torch.no_grad():
            self.count_step(self.advance())
