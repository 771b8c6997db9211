"""Fitting a TNN to samples, with sizes that grow while the held-out error gains from it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import LambdaCallback
from torch import Tensor

from ndtnn.adaptivity.schedules import GAIN
from ndtnn.clock import NEVER, Deadline, OutOfTimeError
from ndtnn.models.carrier import series_cores, sufficient_order
from ndtnn.models.features import Piece, SineFeatures
from ndtnn.models.networks import TNN
from ndtnn.planning.settings import OptimizerSettings
from ndtnn.surrogates.samples import SampleSet, Series
from ndtnn.surrogates.surrogate import rms
from ndtnn.tensors.random import Random
from ndtnn.training.datamodule import TrainingData
from ndtnn.training.misfit import Misfit
from ndtnn.training.optimizers import AdamThenLbfgs, Als
from ndtnn.training.tnn_module import TNNModule

MAX_SWEEPS = 60
MAX_UNKNOWNS = 720  # Of one axis: the normal equations have its square for entries.
MAX_DIRECTIONS = 48
FEW_ROWS = 300


@dataclass(frozen=True)
class Fitter:
    """Fits TNNs to samples in the unit box. A rank, width or depth of None is chosen."""

    optimizer: OptimizerSettings
    rank: int | None
    width: int | None
    depth: int | None
    target: float
    random: Random
    callbacks: Sequence[pl.Callback] = ()
    deadline: Deadline = NEVER

    def fit(self, training: SampleSet, held_out: SampleSet) -> Series:
        if self.deadline.passed:
            return _mean_of(training)
        size = rms(training.values) or 1.0
        training, held_out = (
            samples._replace(values=samples.values / size) for samples in (training, held_out)
        )
        train = self._alternate if self.optimizer.name == "als" else self._descend
        series = train(training, held_out)
        if self.deadline.passed:
            series = min(series, _mean_of(training), key=lambda fit: fit.error(held_out))
        first, *rest = series.cores
        return Series([size * first, *rest])

    def _network(self, dim: int, rank: int, width: int, bandwidth: float, gain: float) -> TNN:
        random = self.random.fork((rank, width))
        depth = self.depth or (1 if self.optimizer.name == "als" else 2)
        mesh = [[Piece((0.0, 1.0), self.width or width)]] * dim
        return TNN(SineFeatures(mesh, depth, random, bandwidth, gain), rank, random)

    def _descend(self, training: SampleSet, held_out: SampleSet) -> Series:
        dim = training.points.shape[1]
        network = self._network(dim, self.rank or min(8 * dim, 40), 64, bandwidth=2, gain=0.5)
        network.unit.fill_(math.copysign(1 / network.rank, float(training.values.mean())))
        module = TNNModule(network, Misfit(self.deadline), AdamThenLbfgs(self.optimizer))
        self._train(module, TrainingData(training, self.random.fork("batches")))
        return _series(network, sufficient_order(network, module.order))

    def _sweep(
        self, network: TNN, misfit: Misfit, training: SampleSet, held_out: SampleSet
    ) -> float:
        """Sweep until the held-out error is met or levels off. Returns the training error."""
        module, errors = TNNModule(network, misfit, Als(MAX_SWEEPS)), list[float]()

        def stop_if_done(*_: object) -> None:
            errors.append(_series(network, misfit.order).error(held_out))
            has_stalled = len(errors) > 4 and errors[-1] > 0.9 * errors[-4]
            if not module.stop_reason and (errors[-1] <= self.target or has_stalled):
                module.stop("stalled" if has_stalled else "tolerance")

        self._train(module, TrainingData(training), LambdaCallback(on_train_batch_end=stop_if_done))
        return math.sqrt(module.last_loss)

    def _train(self, module: TNNModule, data: TrainingData, *callbacks: pl.Callback) -> None:
        def stop_if_late(*_: object) -> None:
            if self.deadline.passed and not module.stop_reason:
                module.stop("time")

        watch = LambdaCallback(on_train_batch_end=stop_if_late)
        try:
            module.fit(data, [*callbacks, watch, *self.callbacks])
        except OutOfTimeError:
            module.return_to_best()

    def _alternate(self, training: SampleSet, held_out: SampleSet) -> Series:
        """Grow the directions and the rank for as long as the held-out error gains from it."""
        best, best_error, idle = Series([]), math.inf, 0
        cores: list[Tensor] = []
        for directions, rank in self._sizes(training):
            most = max(directions)
            network = self._network(len(directions), rank, 2 * most + 24, 1 + 0.75 * most, gain=0.5)
            misfit = Misfit(self.deadline)
            start = cores if cores and cores[0].shape[1] <= rank else []
            misfit.start_sweeps(network, directions, start)
            training_error = self._sweep(network, misfit, training, held_out)
            series, cores = _series(network, misfit.order), misfit.cores
            error = series.error(held_out)
            # A narrow feature may gain nothing from one size, and much from the next.
            idle = 0 if error < GAIN * best_error else idle + (2 if error < 0.01 else 1)
            overfits = idle and error < 0.01 and error > 1.2 * training_error
            if error < best_error or not best.cores:
                best, best_error = series, error
            if best_error <= self.target or idle >= 4 or overfits or self.deadline.passed:
                break
        return best

    def _sizes(self, training: SampleSet) -> Iterator[tuple[list[int], int]]:
        """Growing numbers of directions on each axis, with ranks that the samples can support."""
        count, dim = training.points.shape
        limits = [_direction_limit(t) for t in training.points.T]
        most, wanted, previous = 2 if count < FEW_ROWS else 4 if dim < 8 else 3, 3 * dim, None
        while True:
            directions = [min(most, limit) for limit in limits]
            affordable = min(MAX_UNKNOWNS // max(directions), int(0.7 * count / sum(directions)))
            full = math.prod(sorted(directions)[:-1])
            if math.prod(directions) <= 0.7 * count:  # No rank has more freedom than that.
                affordable = MAX_UNKNOWNS // max(directions)
            sizes = directions, self.rank or max(1, min(wanted, affordable, full))
            if sizes == previous or (previous and max(directions) * sizes[1] > MAX_UNKNOWNS):
                return
            yield sizes
            most, wanted, previous = most + max(1, most // 3), math.ceil(1.5 * wanted), sizes


@torch.no_grad()
def _series(network: TNN, order: int) -> Series:
    return Series(series_cores(network, order))


def _mean_of(samples: SampleSet) -> Series:
    mean = samples.values.mean().view(1, 1)
    return Series([mean, *[torch.ones_like(mean)] * (samples.points.shape[1] - 1)])


def _direction_limit(coordinates: Tensor) -> int:
    """Held-out rows of a grid lie on its lines, and would not show a wiggle between the lines."""
    distinct = len(coordinates.round(decimals=9).unique())
    return min(MAX_DIRECTIONS, distinct, round(3.4 * math.sqrt(distinct)))
