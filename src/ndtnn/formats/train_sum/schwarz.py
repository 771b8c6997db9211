"""A steady sum of trains, by Schwarz's alternating method. Solving for all at once would stall.

No single train can vanish between the boxes of a union. Each of these lives on a *patch*, one of
the largest boxes in the domain, and vanishes on its faces. The patches overlap, so the sum is free
elsewhere.

No patch feels a resonance of the whole domain. A sweep then removes only a small share of the error
in the resonant mode, and the energy that the trains miss pollutes that mode.
"""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache, reduce
from itertools import pairwise
from typing import Any

from torch import Tensor

from ndtnn.adaptivity.budget import STORAGE, Budget
from ndtnn.adaptivity.stopping import REMAINDERS, SETTLED, Sweep
from ndtnn.clock import Deadline
from ndtnn.formats.base import Format
from ndtnn.formats.train.cross.pivots import Pivots
from ndtnn.formats.train.half_sweep import HalfSweep
from ndtnn.formats.train.train import Mesh, Train, embedded
from ndtnn.formats.train.train_space import TrainSpace, mass_on
from ndtnn.formats.train_sum.joint import JointSum
from ndtnn.formats.train_sum.patch_spaces import PatchSpaces
from ndtnn.problem.domain import Box
from ndtnn.spaces.choice import mesher_for
from ndtnn.spaces.elements import Elements
from ndtnn.spaces.hierarchical_mesher import combined
from ndtnn.spaces.meshers import Mesher
from ndtnn.spaces.space import Space
from ndtnn.systems.base import System
from ndtnn.systems.nonlinear import NonlinearSystem
from ndtnn.tensors.algebra import add, norm, rounded_evenly
from ndtnn.tensors.memory import weakly
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.quadrature import common_grid
from ndtnn.tensors.separated import Separated

LOOSEST = 1e-2  # The budget of a train that adds next to nothing.
RATES = (REMAINDERS[1] / (1 + REMAINDERS[1]), 0.95)  # The range of one sweep's error over the last.
# A train is truncated in L², which drops the energy that a corner of the faces holds in a tiny
# volume. With such corners, each train drops this many times less.
AT_FACE_CORNERS = 30
TELLING = 4  # Times the budget. Smaller changes are partly the trains' own noise.


class SchwarzSum(Format):
    """One sweep is one of each train, with the others held still. They share their mesh."""

    description = JointSum.description
    is_direct = False

    def __init__(self, *arguments: Any, max_rank: int | None, patches: Sequence[Box]) -> None:
        super().__init__(*arguments)
        self.spaces = lru_cache(maxsize=2)(weakly(self._spaces_on))
        self.trains = [_Summand(self, patch, max_rank) for patch in patches]
        self.changes: list[float] = []  # On the present mesh.
        self.rate, self.storage = RATES[0], STORAGE * self.tolerance
        self.shares = [1.0] * len(patches)  # Each train's norm over the sum's.
        self.floor = 0.0  # As a system's: errors are relative to this, if the norm is less.
        self._sum: Piecewise | None = None

    @cached_property
    def mesher(self) -> Mesher:
        return mesher_for(self.equation, self.guide, LOOSEST)

    def sweep(
        self,
        system: System,
        budget: Budget,
        indicate: bool,
        deadline: Deadline,
        *,
        finish: bool = False,
    ) -> Sweep | None:
        if not self.mesh or self.finer != self.mesh:
            self._start_on(self.finer or self.mesher.first(self.tolerance))
            self.changes = []
        self.sweeps, self._sum, self.storage = self.sweeps + 1, None, STORAGE * budget.truncation
        indicate &= bool(self.changes) and self.changes[-1] < SETTLED / 3 * budget.truncation
        # What the trains drop comes back as change, which a slow iteration magnifies.
        each = budget.truncation * self._gain(system) / math.sqrt(len(self.trains))
        if self.equation.interfaces.has_face_corners:
            each /= AT_FACE_CORNERS
        halves = []
        for train, share in zip(self.trains, self.shares, strict=True):
            own = Budget(min(each / (share or 1), LOOSEST), math.inf)
            train.finer = self.mesh
            if not (half := train.half_sweep(system, own, indicate, deadline, finish=True)):
                return None
            halves.append(half)
        return self._reviewed(system, halves, self._rescale(system), budget)

    def take_over(self, joint: JointSum) -> None:
        """Go on from the trains of a sum on the same patches."""
        self._start_on(joint.mesh)
        self.changes, self._sum = [], None
        summands = zip(self.trains, joint.summands(), joint.space.summands, strict=True)
        for train, cores, space in summands:
            train.mesh, train.turned = self.mesh, joint.turned
            train.assign([embedded(joint.turned, cores, space, train.space.whole)])

    def mix(self, matrix: Tensor) -> None:
        self._sum = None
        for train in self.trains:
            train.mix(matrix)

    def orthogonalise(self) -> None:
        for train in self.trains:
            train.orthogonalise()

    def functions(self, mixing: Tensor) -> list[Separated]:
        return self._whole().times(float(mixing)).parts

    def mesh_for_a_small_solution(self, tolerance: float, norm: float) -> list[Elements]:
        return self.mesher.for_a_small_solution(self.mesh, tolerance, norm)

    def state(self) -> dict[str, Any]:
        trains = [train.state() for train in self.trains if train.cores]
        progress = {"changes": self.changes, "rate": self.rate, "shares": self.shares}
        return super().state() | progress | {"trains": trains, "storage": self.storage}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.changes, self.rate, self.storage = state["changes"], state["rate"], state["storage"]
        self.shares[: len(state["shares"])], self._sum = state["shares"], None
        for train, saved in zip(self.trains, state["trains"], strict=False):
            train.restore(saved)

    def summed(self, parts: Sequence[Separated]) -> Piecewise:
        grid = reduce(common_grid, (part.grid for part in parts))
        whole = reduce(add, (part.on(grid) for part in parts))
        cut = Piecewise.cut_from(whole, self.equation.cells).parts
        return Piecewise([rounded_evenly(part, self.storage) for part in cut])

    def _spaces_on(self, mesh: Mesh) -> PatchSpaces:
        return PatchSpaces(self.equation, [*map(self.mesher.bases.basis, mesh)])

    def _whole(self) -> Piecewise:
        self._sum = self._sum or self.summed([own.whole() for own in self.trains if own.cores])
        return self._sum

    def local_share(self, system: System) -> float:
        """A source in u has its own resonances, as beside a fold."""
        if isinstance(system, NonlinearSystem):
            return 1 / system.weakness
        return super().local_share(system)

    def _gain(self, system: System) -> float:
        """The least share of its error that a sweep removes."""
        return min(1 - self.rate, self.local_share(system))

    def _work(self) -> float:
        return self.guide(self._whole()) / (self.guide.scale or 1)

    def _rescale(self, system: System) -> float:
        """Under growth, take the multiple of the sum with the least energy. Returns the change.

        Near a resonance the sum is nearly the resonant mode, whose size sweeps are slow to find.
        """
        equation = self.equation
        if not (equation.growth and equation.is_symmetric) or equation.sources:
            return 0.0
        energy = self.spaces(tuple(self.mesh)).energy([train.whole() for train in self.trains])
        if not (energy and (factor := self._work() / energy)):
            return 0.0
        self.mix(factor * system.metric)
        return abs(1 - 1 / factor)

    def _reviewed(
        self, system: System, halves: Sequence[HalfSweep], rescaling: float, budget: Budget
    ) -> Sweep:
        """Sum up the trains' errors, and propose the next mesh."""
        size = max(self._whole().norm(), self.floor)
        self.shares = [max(norm(train.whole()), self.floor) / (size or 1) for train in self.trains]

        def total(errors: Sequence[float]) -> float:
            return math.hypot(*map(math.prod, zip(errors, self.shares, strict=True)))

        self.changes.append(change := total([half.change for half in halves]))
        # The first two changes mostly show how the ranks grow.
        pairs = pairwise(self.changes[2:])
        rates = [b / a for a, b in pairs if min(a, b) > TELLING * budget.truncation]
        self.rate = min(max(RATES[0], *rates[-2:] or [self.rate]), RATES[1])
        remaining = change * (1 / self._gain(system) - 1)
        remaining = max(remaining, rescaling, total([half.remaining for half in halves]))

        discretisation = math.nan if size else 0.0
        if size and all(half.indicators[0] and not half.is_blind for half in halves):
            axes = zip(*(half.indicators for half in halves), strict=True)
            indicators = [combined(axis, self.shares) for axis in axes]
            discretisation, self.finer = self.mesher.review(
                self.mesh, indicators, 1.0, budget.discretisation, change
            )
        truncation = total([half.truncation for half in halves])
        limit = "rank" if truncation > max(budget.truncation, remaining) else None
        one = halves[0].last.gram.new_ones(1, 1)
        work = self._work() * one
        products = size**2 * one, work, work  # As for any Galerkin solution.
        is_converged = all(half.is_converged for half in halves)
        errors = change, truncation, discretisation
        return Sweep(*errors, size or 1, *products, is_converged, remaining, limit)


class _Summand(Train):
    """The train on one patch. Its load is the sum's, less what the other trains balance."""

    # The trains' kinks must cancel in the thinnest elements, where an error hardly shows in L².
    solve_share = 0.0

    def __init__(self, owner: SchwarzSum, patch: Box, max_rank: int | None) -> None:
        given = owner.equation, owner.guide, owner.tolerance, 1, owner.random.fork(patch)
        super().__init__(*given, max_rank=max_rank)
        self.owner, self.patch, self.pivots = owner, patch, Pivots(self.equation, patch)
        self._share = 1.0  # A system takes its load so many times, and with it the others' images.

    @cached_property
    def mesher(self) -> Mesher:
        return self.owner.mesher

    def half_sweep(
        self, system: System, budget: Budget, indicate: bool, deadline: Deadline, *, finish: bool
    ) -> HalfSweep | None:
        """A source that depends on u sees the other trains as a part of its lift."""
        self._sweepers = self._richer = None  # The others have moved, and so has the load.
        if not isinstance(system, NonlinearSystem):
            return super().half_sweep(system, budget, indicate, deadline, finish=finish)
        instants, shares = system.instants, system.shares
        others = self.owner.summed(self._others()).times(float(instants.samples))
        system.instants = instants._replace(lifts=[others.added(instants.lifts[0])])
        self._share = float(shares) or 1.0
        system.shares = shares.new_full((1, 1), self._share)
        try:
            return super().half_sweep(system, budget, indicate, deadline, finish=finish)
        finally:
            system.instants, system.shares = instants, shares

    def whole(self) -> Separated:
        return self.on_the_hull(self.cores[0].new_ones(1, 1))

    def _space_on(self, mesh: Mesh) -> TrainSpace:
        space = self.owner.spaces(mesh).on(self.patch)
        mass = mass_on(self.equation.filled, space) if self.needs_mass else None
        return TrainSpace.single(space, mass, self.equation.is_symmetric)

    def _loaded(self, mesh: Mesh, system: System) -> list[Space]:
        others = [other.times(1 / self._share) for other in self._others()]
        loaded, *mass = super()._loaded(mesh, system)
        return [self.owner.spaces(mesh).less(loaded, others), *mass]

    def _pollution(self, system: System) -> float:
        """An energy E moves the resonant mode by E over its eigenvalue. E counts by share²."""
        share = self.owner.shares[self.owner.trains.index(self)]
        return share * (1 / self.owner.local_share(system) - 1)

    def _others(self) -> list[Separated]:
        return [train.whole() for train in self.owner.trains if train is not self and train.cores]
