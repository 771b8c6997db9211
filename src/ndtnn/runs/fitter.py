"""Fitting a TNN to samples: the LightningModule, and the growth of its sizes."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import pytorch_lightning as pl
import torch
from torch import Tensor

from ndtnn.clock import NEVER, Deadline, OutOfTimeError
from ndtnn.models.carrier import series_basis, series_cores, sufficient_order
from ndtnn.models.features import Piece, SineFeatures
from ndtnn.models.networks import TNN
from ndtnn.planning.settings import OptimizerSettings
from ndtnn.surrogates.regression import regression_sweep
from ndtnn.surrogates.samples import SampleSet, Series
from ndtnn.surrogates.surrogate import rms
from ndtnn.tensors.cores import contract, gather_weight
from ndtnn.tensors.quadrature import gauss_rule
from ndtnn.tensors.random import Random
from ndtnn.training.datamodule import Batch, TrainingData
from ndtnn.training.tnn_module import AlternatingModule, DescentModule, NetworkModule

LOSS_SIZE = 1e6
MAX_SWEEPS = 60
MAX_UNKNOWNS = 720  # Of one axis: the normal equations have its square for entries.
MAX_DIRECTIONS = 48
FEW_ROWS = 300


class FitModule(NetworkModule):
    """Minimises the mean square misfit, until the deadline at the latest."""

    def __init__(
        self,
        network: TNN,
        settings: OptimizerSettings,
        held_out: SampleSet,
        target: float,
        deadline: Deadline = NEVER,
    ) -> None:
        super().__init__(network, settings)
        self.held_out, self.target, self.deadline = held_out, target, deadline
        self._bases: list[Tensor] = []

    def training_step(self, batch: Batch) -> None:
        with suppress(OutOfTimeError):
            super().training_step(batch)
        if self.deadline.passed and not self.stop_reason:
            self.stop("time")
            if math.isinf(self.best_loss):  # Minibatches mark no best, so the last weights stay.
                self.best = {}


class SweepingFit(FitModule, AlternatingModule):
    """Stops when the held-out error is met or levels off."""

    @torch.no_grad()
    def start_sweeps(self, directions: Sequence[int], start: Sequence[Tensor]) -> None:
        """Keep only the smooth directions of the features: those nearest to low polynomials.

        `start` holds the cores of a smaller fit, which become the first terms.
        """
        self.errors: list[float] = []
        self.order = sufficient_order(self.network)
        rule = gauss_rule(self.order, self.network.output.device)
        features = rule.transform @ self.network.features(
            ((rule.nodes + 1) / 2).expand(len(directions), -1)
        )
        inverses = torch.linalg.pinv(features, rtol=1e-9)
        self.outputs = [
            inverse[:, :count] for inverse, count in zip(inverses, directions, strict=True)
        ]
        self.series = [
            series @ output for series, output in zip(features, self.outputs, strict=True)
        ]
        initial = zip(series_cores(self.network, self.order), directions, strict=True)
        cores = [core[:count].clone() for core, count in initial]
        cores[0] *= 0
        for core, old in zip(cores, start, strict=False):
            core[:, : old.shape[1]] = torch.nn.functional.pad(old, (0, 0, 0, len(core) - len(old)))
        self.cores = gather_weight(cores)

    def sweep(self, batch: Batch) -> float:
        if not self._bases:
            pairs = zip(batch.data.points.T, self.series, strict=True)
            self._bases = [series_basis(t, self.order) @ series for t, series in pairs]
        damping = max(1e-5 * 0.5**self.steps, 1e-11)
        self.cores = regression_sweep(
            self._bases, self.cores, batch.data.values, damping, self.deadline
        )
        self.network.set_cores(
            [output @ core for output, core in zip(self.outputs, self.cores, strict=True)]
        )
        self.errors.append(self.result().error(self.held_out))
        if self.errors[-1] <= self.target:
            self.stop("tolerance")
        elif len(self.errors) > 4 and self.errors[-1] > 0.9 * self.errors[-4]:
            self.stop("stalled")
        return float((contract(self._bases, self.cores) - batch.data.values).square().mean())

    @torch.no_grad()
    def result(self) -> Series:
        return Series(series_cores(self.network, self.order))


class DescendingFit(FitModule, DescentModule):
    def loss(self, batch: Batch) -> Tensor:
        if self.deadline.passed:  # One step of L-BFGS may take seconds.
            raise OutOfTimeError
        if not self._bases or self._bases[0].shape[1] != self.order:
            self._bases = [series_basis(t, self.order) for t in batch.data.points.T]
        rows = slice(None) if batch.rows is None else batch.rows
        values = contract(
            [basis[rows] for basis in self._bases], series_cores(self.network, self.order)
        )
        return LOSS_SIZE * (values - batch.data.values[rows]).square().mean()

    @torch.no_grad()
    def result(self) -> Series:
        return Series(series_cores(self.network, sufficient_order(self.network, self.order)))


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
        training, held_out = (it._replace(values=it.values / size) for it in (training, held_out))
        train = self._alternate if self.optimizer.name == "als" else self._descend
        series = train(training, held_out)
        if self.deadline.passed:
            series = min(series, _mean_of(training), key=lambda it: it.error(held_out))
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
        module = DescendingFit(network, self.optimizer, held_out, self.target, self.deadline)
        module.fit(TrainingData(training, self.random.fork("batches")), self.callbacks)
        return module.result()

    def _alternate(self, training: SampleSet, held_out: SampleSet) -> Series:
        """Grow the directions and the rank for as long as the held-out error gains from it."""
        best, best_error, idle = Series([]), math.inf, 0
        cores: list[Tensor] = []
        for directions, rank in self._sizes(training):
            most = max(directions)
            network = self._network(len(directions), rank, 2 * most + 24, 1 + 0.75 * most, gain=0.5)
            optimizer = replace(self.optimizer, max_steps=MAX_SWEEPS)
            module = SweepingFit(network, optimizer, held_out, self.target, self.deadline)
            module.start_sweeps(directions, cores if cores and cores[0].shape[1] <= rank else [])
            module.fit(TrainingData(training), self.callbacks)
            error, cores = module.result().error(held_out), module.cores
            # A narrow feature may gain nothing from one size, and much from the next.
            idle = 0 if error < 0.8 * best_error else idle + (2 if error < 0.01 else 1)
            overfits = idle and error < 0.01 and error > 1.2 * math.sqrt(module.last_loss)
            if error < best_error or not best.cores:
                best, best_error = module.result(), error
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


def _mean_of(samples: SampleSet) -> Series:
    mean = samples.values.mean().view(1, 1)
    return Series([mean, *[torch.ones_like(mean)] * (samples.points.shape[1] - 1)])


def _direction_limit(coordinates: Tensor) -> int:
    """Held-out rows of a grid lie on its lines, and would not show a wiggle between the lines."""
    distinct = len(coordinates.round(decimals=9).unique())
    return min(MAX_DIRECTIONS, distinct, round(3.4 * math.sqrt(distinct)))
