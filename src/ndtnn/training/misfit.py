"""The objective of a fit: the mean square of the network's misfit to samples."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ndtnn.clock import Deadline, OutOfTimeError
from ndtnn.models.carrier import series_basis, series_cores, sufficient_order
from ndtnn.models.networks import Network
from ndtnn.surrogates.regression import regression_sweep
from ndtnn.tensors.cores import contract, right_orthogonalised
from ndtnn.tensors.quadrature import gauss_rule
from ndtnn.training.datamodule import Batch

LOSS_SIZE = 1e6  # For samples of size one. It keeps the loss above L-BFGS's absolute thresholds.


class Misfit:
    """A batch holds samples in the unit box. ALS needs `start_sweeps` first."""

    def __init__(self, deadline: Deadline) -> None:
        self.deadline = deadline
        self._bases: list[Tensor] = []  # Each axis's functions at the samples.

    @torch.no_grad()
    def start_sweeps(
        self, network: Network, directions: Sequence[int], start: Sequence[Tensor]
    ) -> None:
        """Restrict each axis to the combinations of its features that are nearest to polynomials.

        Axis k keeps `directions[k]` of them. `start` holds the cores of a smaller fit, or nothing.
        """
        self.order = sufficient_order(network)
        rule = gauss_rule(self.order, network.output.device)
        features = rule.transform @ network.features(
            ((rule.nodes + 1) / 2).expand(len(directions), -1)
        )
        inverses = torch.linalg.pinv(features, rtol=1e-9)
        self._combinations = [
            inverse[:, :count] for inverse, count in zip(inverses, directions, strict=True)
        ]
        self._series = [
            series @ kept for series, kept in zip(features, self._combinations, strict=True)
        ]
        initial = zip(series_cores(network, self.order), directions, strict=True)
        cores = [core[:count].clone() for core, count in initial]
        cores[0] *= 0
        for core, old in zip(cores, start, strict=False):
            core[:, : old.shape[1]] = torch.nn.functional.pad(old, (0, 0, 0, len(core) - len(old)))
        self.cores = right_orthogonalised(cores)

    def sweep(self, network: Network, batch: Batch, step: int) -> float:
        points, values = batch.data
        if not self._bases:
            axes = zip(points.T, self._series, strict=True)
            self._bases = [series_basis(t, self.order) @ series for t, series in axes]
        damping = max(1e-5 * 0.5**step, 1e-11)
        self.cores = regression_sweep(self._bases, self.cores, values, damping, self.deadline)
        network.set_cores(
            [kept @ core for kept, core in zip(self._combinations, self.cores, strict=True)]
        )
        return float((contract(self._bases, self.cores) - values).square().mean())

    def loss(self, network: Network, batch: Batch, order: int) -> Tensor:
        if self.deadline.passed:  # One step of L-BFGS may take seconds.
            raise OutOfTimeError
        points, values = batch.data
        if not self._bases or self._bases[0].shape[1] != order:
            self._bases = [series_basis(t, order) for t in points.T]
        rows = slice(None) if batch.rows is None else batch.rows
        fitted = contract([basis[rows] for basis in self._bases], series_cores(network, order))
        return LOSS_SIZE * (fitted - values[rows]).square().mean()
