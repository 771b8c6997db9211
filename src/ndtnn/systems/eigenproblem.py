"""The lowest eigenpairs of A v = λ M v in one space, and the search for any that were missed."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.linalg.clusters import clusters_of
from ndtnn.linalg.lobpcg import Iterate, lobpcg, shifted_diagonals
from ndtnn.linalg.pencil import Effort, Pencil
from ndtnn.linalg.ritz import dense_pairs, outside, ritz, with_images
from ndtnn.systems.base import Correction, System
from ndtnn.tensors.random import Random

CLUSTER = 0.1  # Of the block's range of eigenvalues: closer ones count as one.
NEAR_ZERO = 0.01  # Of the gap: what the error of an eigenvalue that is zero is relative to.
SCOUTS = 2  # Random vectors in a search. Each starts with about a tenth or more of a missed mode,
ROUGHLY = 1e-2  # and that part only grows, so it cannot hide in this error. Guards get it too.
SCOUTS_ITERATIONS = 100


class Scales(NamedTuple):
    """What is known of the eigenvalues beforehand."""

    gap: float  # About the distance between the lowest ones.
    noise: float  # The absolute error that rounding leaves in each.
    zeros: int  # How many are zero.
    aim: float  # Those within this relative distance are equal.
    growth: float = 0.0  # All have been raised by this, so that none is negative.

    def size(self, value: float) -> float:
        """What an eigenvalue's error is relative to. Growth may leave it at zero by chance."""
        return max(abs(value - self.growth), NEAR_ZERO * self.gap * bool(self.growth))


class LowestModes(System):
    """The block holds `count` modes, and then some *guards*, which need only be rough.

    An exact eigenvector has no residual, so iterating never leads from it to a lower one. With
    `random`, each solve first deflates the block and searches from random vectors, the *scouts*.
    """

    def __init__(
        self, count: int, guards: Tensor, scales: Scales, random: Random | None = None
    ) -> None:
        """`guards` are their weights."""
        self.count, self.scales, self.shift, self.random = count, scales, scales.gap, random
        self.answers = count + len(guards)
        self.weights = torch.cat([guards.new_ones(count), guards])
        self.metric, self.coupling = self.weights.diag(), torch.ones_like(self.weights).diag()
        self.shares = guards.new_zeros(len(self.weights), 0)
        self.inertia = torch.zeros_like(self.coupling)
        self.has_found = False  # Whether a solve has gained a mode that the block lacked,
        self.has_searched = True  # and whether each has shown that its space has no lower one.

    def adopt(self) -> None:
        self.values, self.inertia = self._values, -self._values.diag()
        self.metric = (self.weights / self._norms).diag()

    def solve(self, pencil: Pencil, loads: Tensor, block: Tensor, effort: Effort) -> Correction:
        """The block may hold more functions than the system has, or be zero."""
        size = len(self.weights)
        before, mixing = ritz(start := with_images(pencil, block), size, self.shift)
        if len(before) < size:
            start = torch.cat([start, with_images(pencil, _softest(pencil, 2 * size))], 1)
            before, mixing = ritz(start, size, self.shift)
        given, start = start[:, : self.count], mixing @ start
        # In a cluster, rounding may swap a guard with the mode whose surplus is to be measured.
        modes = given if effort.is_indicator else start[:, : self.count]
        if pencil.matrices:
            done, span = self._solved_densely(*pencil.matrices())
        else:
            values, now = before, start
            if not effort.is_indicator:
                values, now = self._searched(pencil, before, start, effort)
            done = lobpcg(pencil, values, now, self.shift, self._gaps, self._errors, effort)
            span = done.triple
        values, now = done.values, done.triple
        # A mode has changed by what the new block cannot hold of it, and by its eigenvalue. A guard
        # counts only if another such fall would take it below the last mode.
        falls = (before - values - self.scales.noise).clamp_min(0)
        margins = (values - values[self.count - 1]).clamp_min(0)
        moved = (falls - margins).clamp_min(0) / self._units(values)
        update = moved[:, None] * now
        lost = outside(modes, span)
        if effort.is_indicator and not pencil.matrices:
            lost = self._without_drift(pencil, modes, lost, values)
        update[:, : self.count] -= lost
        norms, (errors, _, images) = torch.ones_like(values), update
        if pencil.apply_plain:
            norms = (now[0] * pencil.plain(now[0])).sum(1).sqrt()
            images = pencil.plain(errors := errors / norms[:, None])
        errors, change = self._worst(errors, images, values)
        if not effort.is_indicator:
            self._norms = norms
            self._values, is_new = values, (now[0] @ start[2].T).square().sum(1) < 1 / 2
            self.has_found |= not pencil.matrices and bool((moved[is_new] > self.scales.aim).any())
        left = float(done.errors[: self.count].norm())
        return Correction(now[0], errors, change, 1.0, self.coupling, done.is_converged, left)

    def _worst(self, errors: Tensor, images: Tensor, values: Tensor) -> tuple[Tensor, float]:
        """The modes' errors, scaled so that together they have the worst one's norm; and that norm.

        A cluster counts as one mode, since a solve may turn all its error into one member.
        """
        squares = (errors * images).sum(1).clamp_min(0).tolist()
        clusters = clusters_of(values.tolist(), self.scales.aim, self.scales.noise)
        worst = max(sum(squares[cluster]) for cluster in clusters)
        return errors * math.sqrt(worst / (sum(squares) or 1)), math.sqrt(worst)

    def _solved_densely(self, stiff: Tensor, mass: Tensor) -> tuple[Iterate, Tensor]:
        """The block, and the triple that also has all further modes with its last eigenvalue."""
        values, vectors = dense_pairs(stiff, mass, self.shift)
        size = len(self.weights)
        top = values[size - 1] * (1 + self.scales.aim) + self.scales.noise
        vectors = vectors[: max(size, int((values <= top).sum()))]
        span = torch.stack([vectors, vectors @ stiff, vectors @ mass])
        return Iterate(values[:size], span[:, :size], torch.zeros_like(self.weights), True), span

    def _without_drift(self, pencil: Pencil, modes: Tensor, lost: Tensor, values: Tensor) -> Tensor:
        """The triple of the modes' errors, from that of what a new block has `lost` of them.

        Where the block ends within a cluster, it may trade a mode for another member, which is no
        error. What is lost then has the mode's own eigenvalue, and the residual tells the error.
        """
        own, gaps = _quotients(modes), self._gaps(values)
        has_drifted = (_quotients(lost) - own).abs() < self.scales.aim * own + self.scales.noise
        if not has_drifted.any():
            return lost
        residuals = pencil.restricted(modes[1] - own[:, None] * modes[2])
        errors = pencil.prolonged(residuals / shifted_diagonals(pencil, own, gaps[: self.count]))
        return torch.where(has_drifted[:, None], with_images(pencil, errors), lost)

    def _searched(
        self, pencil: Pencil, values: Tensor, block: Tensor, effort: Effort
    ) -> tuple[Tensor, Tensor]:
        """The lowest Ritz values and triple of a block's triple and of the converged scouts."""
        if not self.random:
            self.has_searched = False
            return values, block
        stiffness, mass = pencil.diagonals
        last, floor = values[self.count - 1], self._gaps(values).min()
        # Two steps of inverse iteration, as far as the diagonals can take them.
        distances = (stiffness - values[-1] * mass).clamp_min(0) + self._gaps(values)[0] * mass
        weights = (mass.sqrt() / distances.square()).nan_to_num(posinf=0)
        scouts = pencil.prolonged(self.random.normal(SCOUTS, len(mass)) * weights / weights.max())
        for _ in range(2):  # Nearly all of them may cancel.
            scouts = scouts - (scouts @ block[2].T) @ block[0]
        own, mixing = ritz(triple := with_images(pencil, scouts), SCOUTS, self.shift)
        if pencil.size <= len(values) or not len(own):
            return values, block
        found = lobpcg(
            pencil,
            own[: pencil.size - len(values)],
            mixing[: pencil.size - len(values)] @ triple,
            self.shift,
            lambda own: (own - last).maximum(floor),
            lambda own, errors, _: errors,
            Effort(0.0, ROUGHLY, SCOUTS_ITERATIONS, effort.deadline),
            block,
        )
        self.has_searched &= found.is_converged
        if found.values[0] >= values[-1]:
            return values, block
        values, mixing = ritz(both := torch.cat([block, found.triple], 1), len(values), self.shift)
        return values, mixing @ both

    def _gap(self, values: Tensor) -> float:
        """A wide range of coefficients leaves the lowest eigenvalues far below the usual gap."""
        least = self.scales.noise / (CLUSTER**2 * self.scales.aim)
        return min(self.scales.gap, max(float(values[-1]), least))

    def _gaps(self, values: Tensor) -> Tensor:
        floor = CLUSTER * (values[-1] - values[0] + CLUSTER * self._gap(values))
        return (values[-1] - values).maximum(floor)

    def _units(self, values: Tensor) -> Tensor:
        """What each eigenvalue's error is relative to."""
        units = values.new_tensor([*map(self.scales.size, values.tolist())]) + self.scales.noise
        units[: self.scales.zeros] += NEAR_ZERO * self._gap(values)
        units[self.count :] = units[self.count - 1]
        return units

    def _errors(self, values: Tensor, of_vectors: Tensor, of_values: Tensor) -> Tensor:
        relative = (of_values - self.scales.noise).clamp_min(0) / self._units(values)
        relative[self.count :] = 0
        # While a vector is far off, its eigenvalue's error is no better known than that.
        return (self.weights * of_vectors).maximum(relative.clamp_max(1))


def _softest(pencil: Pencil, count: int) -> Tensor:
    """Those of the subspaces' functions that have the least energy."""
    stiffness, mass = pencil.diagonals
    chosen = (stiffness / mass).nan_to_num(nan=math.inf).argsort()[:count]
    return pencil.prolonged(torch.nn.functional.one_hot(chosen, len(mass)).to(mass.dtype))


def _quotients(triple: Tensor) -> Tensor:
    """Each vector's Rayleigh quotient."""
    return (triple[0] * triple[1]).sum(1) / (triple[0] * triple[2]).sum(1)
