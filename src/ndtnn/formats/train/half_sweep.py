"""One half-sweep of a train, by the alternating minimal energy method (AMEn).

On each axis in turn: solve for the core that is the orthogonality centre, truncate its next bond,
widen that bond along the residual, and move the centre across it. The centre also carries the
index of the block's functions, so it is (k, r, m, r′).
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

import torch
from torch import Tensor

from ndtnn.adaptivity.ranks import LEAST_IN_A_STEP, Bond, growth
from ndtnn.clock import Deadline
from ndtnn.formats.train.core_equations import CoreEquations
from ndtnn.formats.train.cross.growth import in_range
from ndtnn.formats.train.cross.sweep import Cross
from ndtnn.formats.train.enrichment import (
    RankLimit,
    along_the_residual,
    columns,
    passed_on,
    sketched_residual,
    sketches,
    split,
    widened,
)
from ndtnn.formats.train.partition import Partition
from ndtnn.formats.train.sites import Environment, Site
from ndtnn.formats.train.sweeper import Sweeper
from ndtnn.formats.train.train_space import TrainSpace
from ndtnn.linalg.pencil import Effort, Map
from ndtnn.spaces.meshers import Surplus
from ndtnn.spaces.projection import AxisLoads
from ndtnn.systems.base import Correction, System
from ndtnn.systems.sources import Linearisation
from ndtnn.tensors.cores import added, flip, transfer
from ndtnn.tensors.random import Random

Ranks = list[list[int]]  # Before each core and after the last: those of a sum's trains.
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _in_inference_mode(
    method: Callable[Concatenate["HalfSweep", Arguments], Result],
) -> Callable[Concatenate["HalfSweep", Arguments], Result]:
    """Spare the many small calls autograd's bookkeeping, which takes a sixth of their time.

    Outside the mode, its tensors can neither be changed in place nor be saved by autograd. A cross
    stays outside, since it calls the user's sources, and those may use autograd.
    """

    @wraps(method)
    def call(half: "HalfSweep", /, *given: Arguments.args, **named: Arguments.kwargs) -> Result:
        if half.cross:
            return method(half, *given, **named)
        with torch.inference_mode():
            return method(half, *given, **named)

    return call


class HalfSweep:
    """`sweepers` hold the cores and the environments of A, and of any M."""

    def __init__(
        self,
        system: System,
        space: TrainSpace,
        sweepers: Sequence[Sweeper],
        block: Tensor,
        ranks: Ranks,
        rank_limit: RankLimit,
        random: Random,
        deadline: Deadline,
        has_capacity: bool,
        cross: Cross | None = None,
    ) -> None:
        self.cross = cross  # That of any sources that depend on u.
        self.has_capacity = has_capacity  # One that varies.
        self.system, self.space, self.sweepers, self.random = system, space, sweepers, random
        self.block, self.ranks, self.rank_limit, self.index = block, list(ranks), rank_limit, 0
        self.bonds: list[Bond] = []
        self._lacking: list[float] = []  # What the bonds that may not grow have yet to hold.
        self.indicators: list[Any] = []  # What the mesher has read on each axis.
        self.change = self.later_change = self.remaining = 0.0  # As in a `Sweep`.
        self.is_converged, self.is_blind = True, False
        self._noises: list[Tensor] = []
        self._sketches = self._sketched(deadline)
        if cross:
            cross.sketch([*map(flip, sweepers[0].cores[:0:-1])], [*map(flip, self._noises)])

    @property
    def is_at_the_end(self) -> bool:
        return self.index + 1 == len(self.sweepers[0].cores)

    @property
    def site(self) -> Site:
        return self.sweepers[0].sites[self.index]

    @property
    def truncation(self) -> float:
        """What the bonds have dropped, and what bonds or a cross that may not grow lack."""
        missed = self.cross.error if self.cross and self.cross.is_capped else 0.0
        return math.hypot(*(bond.dropped for bond in self.bonds), *self._lacking, missed)

    @_in_inference_mode
    def solve(self, effort: Effort) -> None:
        sites = [sweeper.sites[self.index] for sweeper in self.sweepers]
        self.equations = self._equations(self.space, sites, self.block)
        self.last: Correction = self.equations.solve(effort)
        self.system.adopt()
        self.block = self.equations.cores(self.last.block)
        self.change = math.hypot(self.change, self.last.change)
        self.later_change = math.hypot(self.later_change, self.last.change * bool(self.index))
        self.remaining = math.hypot(self.remaining, self.last.remaining)
        self.is_converged &= self.last.is_converged
        if (
            self.cross
            and len(self.sweepers[0].cores) > 1
            and (self.is_at_the_end or not self.index)
        ):
            self.cross.gauge(self.equations.pencil, self.last)
            if self.is_at_the_end:
                self.cross.measure(self.block)
                self.remaining = math.hypot(self.remaining, self.cross.error)

    @_in_inference_mode
    def surplus(
        self, richer: TrainSpace, sites: Sequence[Site], effort: Effort, pollution: float
    ) -> Surplus:
        """What a solve on the `sites` of a richer space adds to the centre.

        Its energy times `pollution` is a further error along the solution, which that solve misses.
        """
        block = sites[0].eigenbasis.embedded(self.site.eigenbasis, self.block)
        equations = self._equations(richer, sites, block)
        done = equations.solve(effort)
        self.is_blind |= done.is_blind
        update, weighed = equations.cores(done.whole_error), self.system.weighed(block)
        if self.space.is_sum:
            update, weighed = map(self._in_orthonormal_frames, (update, weighed))
        along = float((update * weighed).sum()) / (float(weighed.norm()) or 1)
        if pollution:
            energy = float((done.whole_error * equations.pencil.operator(done.whole_error)).sum())
            along = abs(along) + pollution * abs(energy)
        return Surplus(sites[0].eigenbasis.basis, update.flatten(0, 1), along)

    @_in_inference_mode
    def move_on(self, allowed: float, *, is_hurried: bool = False) -> None:
        """Cross the next bond, dropping a relative `allowed`. In a hurry no more solves follow."""
        partition, index = self._partition(self.space, self.index), self.index
        following = self.sweepers[0].cores[index + 1]
        most = self.rank_limit.beside(following.shape[2])
        most = max(len(self.block), len(following)) if is_hurried else most
        limits = len(self.block) * following[0].numel(), allowed, most, self.last.size
        bonds, factors = zip(
            *(self._truncated(own, *limits) for own in partition.apart(self.block)), strict=True
        )
        truncated, cross = partition.factored(factors), None if is_hurried else self.cross
        sources = cross.surveyed(_multiplied(*truncated, len(self.block))) if cross else None
        if any(counts := [bond.added for bond in bonds]) and not is_hurried:
            residuals = partition.apart(self._residual(*truncated, sources))
            inverses = self.equations.preconditioners
            factors = tuple(map(along_the_residual, factors, counts, residuals, inverses))
        if self.system.tests_with_load and partition.is_whole and not is_hurried:
            column = self.site.load.opened(self.sweepers[0].before[index].load)
            factors = (widened(factors[0], column.flatten(0, 1)[:, -1:]),)
        frame, weights = partition.factored(factors)
        if cross:
            cross.extend(sources, frame, allowed, self.rank_limit.uniform)
        self.block = passed_on(weights, following, len(self.block))
        self.ranks[index + 1] = [len(own) for _, own in factors]
        for sweeper in self.sweepers:
            sweeper.cores[index : index + 2] = frame, self.block[0]
            if not is_hurried:
                sweeper.extend(index)
        self.bonds += bonds
        self._lacking += [bond.unseen for bond in bonds if bond.kept >= most]
        self.index += 1

    def _equations(self, space: TrainSpace, sites: Sequence[Site], block: Tensor) -> CoreEquations:
        sides = [
            (site, sweeper.before[self.index], sweeper.after[self.index])
            for site, sweeper in zip(sites, self.sweepers, strict=True)
        ]
        partition = self._partition(space, self.index)
        plain = self._plain_mass() if self.has_capacity else None
        nodes = partial(self.cross.nodes, space) if self.cross else None
        return CoreEquations(self.system, sides, block, partition, space.is_symmetric, plain, nodes)

    def _plain_mass(self) -> Map:
        if not self.space.is_sum:
            return torch.clone
        left, right = self._frame_grams()
        return lambda core: torch.tensordot(left, core @ right, 1)

    def _frame_grams(self) -> tuple[Tensor, Tensor]:
        """The inner products of the functions on each side of the centre."""
        cores = self.sweepers[0].cores
        left = right = cores[0].new_ones(1, 1)
        for core in cores[: self.index]:
            left = transfer(left, core, core)
        for core in map(flip, cores[: self.index : -1]):
            right = transfer(right, core, core)
        return left, right

    def _partition(self, space: TrainSpace, index: int) -> Partition:
        axis = space.axes[-1 - index if self.sweepers[0].turned else index]
        return Partition(axis, *self.ranks[index : index + 2])

    @_in_inference_mode
    def _sketched(self, deadline: Deadline) -> list[list[Environment]]:
        return sketches(self.sweepers, self.random.fork("sketch"), self._smoothed, deadline)

    def _smoothed(self, index: int, noise: Tensor) -> Tensor:
        self._noises.append(self._partition(self.space, index).smoothed(noise))
        return self._noises[-1]

    def _truncated(
        self, block: Tensor, room: int, allowed: float, most: int, size: float
    ) -> tuple[Bond, tuple[Tensor, Tensor]]:
        """A block as the frame that it needs in the system's metric, and (R, k·r′) weights."""
        weighed = self.system.weighed(block)
        bond, frame, weights = split(columns(weighed), room, allowed, most, size)
        if self.cross and len(block) > 1 and bond.unseen <= allowed:
            bond = bond._replace(added=min(bond.added, growth(bond.kept, LEAST_IN_A_STEP)))
        if weighed is not block:
            weights = frame.flatten(0, 1).T @ columns(block).flatten(0, 1)
        return bond, (frame, weights)

    def _residual(self, frame: Tensor, weights: Tensor, sources: Linearisation | None) -> Tensor:
        """That of a random combination of the system's equations, sketched on the right."""
        system, load, (first, *rest) = self.system, self.site.load, self._sketches[self.index]
        mixture = self.random.normal(len(system.metric)).sign() @ system.metric
        shares, weights = mixture @ system.shares, weights.unflatten(1, (len(mixture), -1))
        if isinstance(load, AxisLoads):
            first = first._replace(load=load.weighed(first.load, shares))
        else:
            first = first._replace(load=first.load * shares.sum())
        sides = zip(self.sweepers, (first, *rest), (system.coupling, system.inertia), strict=False)
        residual = added(
            sketched_residual(
                own.sites[self.index],
                own.before[self.index],
                sketch,
                frame,
                mixture @ side @ weights,
            )
            for own, sketch, side in sides
        )
        return residual + in_range(sources.mixed_load(mixture)) if sources else residual

    def _in_orthonormal_frames(self, cores: Tensor) -> Tensor:
        """The trains of a sum may cancel, so only these cores have their functions' norms."""
        pairs = map(torch.linalg.eigh, self._frame_grams())
        left, right = (vectors * sizes.clamp_min(0).sqrt() for sizes, vectors in pairs)
        return (left.T @ (cores @ right).flatten(-2)).view(cores.shape)


def _multiplied(frame: Tensor, weights: Tensor, count: int) -> Tensor:
    """An (r, m, R) frame and (R, k·r′) weights -> the (k, r, m, r′) block."""
    return (frame @ weights).unflatten(2, (count, -1)).permute(2, 0, 1, 3)
