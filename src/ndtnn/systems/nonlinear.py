"""A linear system plus the sources that depend on u, solved by Newton's method."""

import math
from collections.abc import Sequence
from functools import cache, cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.linalg.conjugate_gradients import Iterated
from ndtnn.linalg.nodes import NodesOf
from ndtnn.linalg.pencil import Effort, Map, Pencil
from ndtnn.problem.nonlinear import Nonlinearity
from ndtnn.systems.base import Correction, System
from ndtnn.systems.linear_equations import FEW_UNKNOWNS, LinearEquations, Tangent, factorised
from ndtnn.systems.sources import Instants, Linearisation, SampledSources
from ndtnn.tensors.cores import added
from ndtnn.tensors.precision import NOISE

FORCING = 1e-3  # The share of its residual that a linear solve may leave, far from the solution.
DESCENT = 1e-4  # Armijo's rule: the least share of the predicted decrease that a step must gain.
PATIENCE = 5  # Steps in a row, or halvings of one, that may gain next to nothing:
STALLED = 0.8  # that is, leave more than this share of the residual.
NEAR = 1e-3  # Of the block's norm: an iterate so near the solution has no other branch to go to.


class Departure(NamedTuple):
    """A place where a source has no finite value, in the problem's own units."""

    source: str
    point: list[float]
    time: float
    u: float


class Iterate(NamedTuple):
    block: Tensor
    sources: Linearisation
    residual: Tensor


class NonlinearSystem(System):
    """The equations of `linear`, whose right-hand side gains the sources at the `instants`.

    A format gives such a system a pencil with `nodes`. A solve that fails returns its best block.
    If it met the end of a source's domain on the way, it leaves that place in `departure`.
    """

    max_steps = 10  # Of Newton's method in one solve. A time step that needs more is too long.
    weakness = 1.0  # Errors hide in a mode of the Jacobian that is so many times softer than A's.
    last_shift = 0.0  # That of the last tangent,
    known_shift: float | None = None  # and one that serves the first step of the next solve.

    def __init__(
        self, linear: LinearEquations, sources: Sequence[Nonlinearity], instants: Instants
    ) -> None:
        self.linear, self.sources, self.instants = linear, sources, instants
        self.loads, self.shares, self.metric = linear.loads, linear.shares, linear.metric
        self.coupling, self.inertia, self.shift = linear.coupling, linear.inertia, linear.shift
        self.usual_count = linear.usual_count
        self.departure: Departure | None = None
        self.steps = 0  # The most that one solve has taken.
        self.steepest = -math.inf  # The largest `Linearisation.steepest` at any of its solutions.

    def sampled(self, nodes: NodesOf) -> SampledSources:
        return SampledSources(self.sources, nodes, self.instants)

    def weighed(self, block: Tensor) -> Tensor:
        return self.linear.weighed(block)

    def iteration(self, pencil: Pencil, loads: Tensor) -> "Newton":
        return Newton(self, pencil, loads)

    def solve(self, pencil: Pencil, loads: Tensor, block: Tensor, effort: Effort) -> Correction:
        newton = self.iteration(pencil, loads)
        found = newton.solve(block, effort)
        self.steps = max(self.steps, newton.steps)
        if newton.reached and not effort.is_indicator:
            self.steepest = max(self.steepest, newton.reached.steepest())
        if newton.outside and not found.is_converged:
            self.departure = departure(newton.outside)
        return self.linear.correction(pencil, block, found, effort)


class Newton:
    """The damped, inexact iteration in one space."""

    def __init__(self, system: NonlinearSystem, pencil: Pencil, loads: Tensor) -> None:
        assert pencil.nodes
        self.system, self.linear, self.pencil, self.loads = system, system.linear, pencil, loads
        self.sampled, self.steps = system.sampled(pencil.nodes), 0
        self.outside: Linearisation | None = None  # The last sources that were not finite.
        self.has_failed = False  # Whether the last solve ended far from any solution.
        self.reached: Linearisation | None = None  # The sources at the solution, if it was found.

    def at(self, block: Tensor) -> Iterate:
        sources = self.sampled.at(block)
        residual = self.linear.residual(self.pencil, self.loads, block) + sources.load
        if not residual.sum().isfinite():
            self.outside = sources
        return Iterate(block, sources, residual)

    def norm(self, block: Tensor) -> float:
        weighed = self.system.weighed(block)
        return math.sqrt(max(float((weighed * self.pencil.plain(weighed)).sum()), 0))

    def tangent(self, now: Iterate) -> Tangent:
        """Its shift is a Rayleigh quotient, at the block or else at the residual."""
        if (shift := self.system.known_shift if self.steps == 1 else None) is None:
            typical = now.block if now.block.any() else now.residual
            slope = float((typical * now.sources.derivative(typical)).sum())
            mass = float((typical * (self.system.coupling @ self.pencil.mass(typical))).sum())
            shift = self.system.last_shift = -slope / mass if mass else 0.0
        jacobian = cache(lambda: self._matrices[0] - self._mean_slopes(now.sources))

        def direct(shift: complex) -> Map:
            return factorised(jacobian() + shift * self._matrices[1])

        is_small = self.pencil.size <= FEW_UNKNOWNS
        return Tangent(now.sources.derivative, shift, direct if is_small else None)

    @cached_property
    def _matrices(self) -> tuple[Tensor, Tensor]:
        """A and M."""
        units = self.system.metric.new_ones(self.pencil.size).diag()
        return self.pencil.operator(units).T, self.pencil.mass(units).T

    def _mean_slopes(self, sources: Linearisation) -> Tensor:
        """(n, n): the load's derivative with its forms fixed, and averaged over the instants."""
        units, nodes = torch.ones_like(self._matrices[0][0]).diag(), self.sampled.nodes
        return added(
            nodes(rule).load(sources.slopes(rule).mean(0) * nodes(rule).values(units)).T
            for rule in {source.rule for source in self.system.sources}
        )

    def understatement(self, now: Iterate, tangent: Tangent) -> float:
        """How many times more than usual the preconditioned residual may understate the error."""
        return 1.0

    def size(self, block: Tensor) -> float:
        """What errors are relative to."""
        return max(self.norm(block), self.linear.floor)

    def solve(self, start: Tensor, effort: Effort) -> Iterated:
        """The whole change of the block. A step's length and gain show the error that it leaves."""
        now, size, self.has_failed = self.at(start), self.size(start), True
        if now.sources is self.outside:
            return Iterated(0 * start, False, 0.0)
        error, goal, gains, poor_solves = math.inf, 0.0, list[float](), 0
        for _ in range(self.system.max_steps):
            self.steps, tangent = self.steps + 1, self.tangent(now)
            forcing = max(min(FORCING, error / (size or 1)), effort.reduction / 2, goal / error / 2)
            hidden = self.understatement(now, tangent)
            reduction = max(min(forcing, 1 / 2) / hidden, min(forcing, NOISE))
            inner = effort._replace(reduction=reduction, enough=effort.enough / 2 / hidden)
            step = self.linear.update(self.pencil, now.residual, now.block, inner, tangent)
            error = length = self.norm(step.solution)
            # From a poor start, the first step says nothing of the error that was there.
            goal = goal or effort.reduction * min(length, size or length)
            is_slight = length <= max(goal, max(effort.enough, NOISE) * size)
            # The edge of a dead core creeps by short steps, and an indicator must follow it.
            near = 0 if effort.is_indicator and now.sources.is_sudden(step.solution) else NEAR
            # A short step leaves about its square. A solve that only has to reduce its error is
            # followed by others, so it need not check that.
            if step.is_converged and length < min(effort.reduction, near) * size:
                self.reached, self.has_failed = now.sources, False
                return Iterated(now.block + step.solution - start, True, step.error)
            if not (moved := self.searched(now, step.solution, tangent, is_slight)):
                break
            now, share, left = moved
            size, poor_solves = self.size(now.block), poor_solves + (not step.is_converged)
            error = max(length * min(left, 1), step.error * (share == 1))
            is_met = is_slight or error <= min(near * size, max(goal, effort.enough * size))
            if share == 1 and step.is_converged and is_met:
                self.reached, self.has_failed = now.sources, False
                return Iterated(now.block - start, True, error)
            gains = [*gains[1 - PATIENCE :], left]
            is_stuck = len(gains) == PATIENCE and math.prod(gains) > STALLED
            is_only_slow = poor_solves > 1 and share == 1 and length < NEAR**0.5 * size
            if is_only_slow or effort.deadline.passed or not error:
                self.has_failed = False
                break
            if is_stuck:
                break
        self.has_failed &= not error < NEAR * size
        return Iterated(now.block - start, False, error if math.isfinite(error) else size)

    def searched(
        self, now: Iterate, step: Tensor, tangent: Tangent, is_slight: bool
    ) -> tuple[Iterate, float, float] | None:
        """Backtrack. Returns the iterate, its share of the step, and that of the residual left.

        A slight step need not lower a residual that is all rounding.
        """
        scaled, share, near_misses = self.linear.scaling(self.pencil, tangent.shift), 1.0, 0
        before = float(scaled(now.residual).norm())
        while share > NOISE and near_misses < PATIENCE:
            tried = self.at(now.block + share * step)
            left = float(scaled(tried.residual).norm()) / (before or 1)
            if left <= 1 - DESCENT * share or (is_slight and math.isfinite(left)):
                return tried, share, left
            share, near_misses = share / (2 if left < 2 else 8), near_misses + (left < 2)
        return None


def departure(sources: Linearisation) -> Departure | None:
    """The first node at which a form's argument, or else a source, is not finite."""
    for term in sources.terms:
        parts = [*((own, None) for own in term.arguments), (term.values, term.source.rule)]
        for values, rule in parts:
            u = sources.u(rule)
            if len(places := (u.isfinite() & ~values.isfinite()).nonzero()):
                instant, node = places[0].tolist()
                point = sources.sampled.nodes(rule).points()[node].tolist()
                time = float(sources.sampled.instants.times[instant])
                return Departure(term.source.name, point, time, float(u[instant, node]))
    return None
