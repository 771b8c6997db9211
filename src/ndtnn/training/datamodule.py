"""The DataModule: quadrature nodes for the energy, and samples for a fit."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import pytorch_lightning as pl
import torch
from torch import Tensor

from ndtnn.surrogates.samples import SampleSet
from ndtnn.tensors.quadrature import Grid
from ndtnn.tensors.random import Random


class Batch(NamedTuple):
    data: Any  # The quadrature's `Grid`, or the `SampleSet`.
    rows: Tensor | None  # A minibatch of the samples, for the optimizer that wants one.


class TrainingData(pl.LightningDataModule):
    """One endless epoch, which costs Lightning less a step than many short ones."""

    BATCH_SIZE = 1024

    def __init__(self, data: Grid | SampleSet, random: Random | None = None) -> None:
        super().__init__()
        self.data, self.random = data, random

    def __iter__(self) -> Iterator[Batch]:
        while True:
            rows = None
            if (
                isinstance(self.data, SampleSet)
                and self.random
                and len(self.data.values) > self.BATCH_SIZE
            ):
                rows = self.random.integers(len(self.data.values), self.BATCH_SIZE)
            yield Batch(self.data, rows)

    def train_dataloader(self) -> Iterator[Batch]:
        return iter(self)

    def transfer_batch_to_device(
        self, batch: Batch, device: torch.device, dataloader_idx: int
    ) -> Batch:
        """Nodes and samples are made on the run's device."""
        return batch
