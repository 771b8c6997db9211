"""A sum of trains: the unknown for continuous functions on a union, from three dimensions on.

No single train can vanish between the boxes. Each of these lives on a *patch*, one of the largest
boxes in the domain, and vanishes on its faces. The patches overlap, so their sum is free elsewhere.
"""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache, reduce
from itertools import pairwise
from typing import Any

from ndtnn.adaptivity.ranks import Bond
from ndtnn.clock import NEVER, Deadline
from ndtnn.equations.jumps.model import JumpEquation
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.formats.refiner import Refiner
from ndtnn.formats.train.growing import ELEMENTS_MATTER, IDLE_PASSES, GrowingTrain
from ndtnn.formats.train.sweeper import Sweeper
from ndtnn.formats.train_sum.patch_spaces import PatchSpaces
from ndtnn.problem.domain import Box
from ndtnn.spaces.elements import Elements
from ndtnn.spaces.probing_mesher import ProbingMesher, combined
from ndtnn.spaces.space import Space
from ndtnn.tensors.algebra import add, norm, rounded_evenly
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.quadrature import common_grid
from ndtnn.tensors.random import Random
from ndtnn.tensors.separated import Separated

TRAIN_SHARE = 0.75  # Of the tolerance, for all trains together, less as the steps gain less.
STORAGE_SHARE = 0.2  # Of the tolerance, for storing their sum as one train on each box.
LOOSEST = 1e-2  # The tolerance of a train that adds next to nothing.
RATES = (1 / 3, 0.95)  # The range of the ratio of one step's error to the last one's.
TELLING = 3  # Times the aim: smaller changes are partly the trains' own noise.
SETTLED = 100  # Times the aim: a sum that changes less shows what its elements leave.


class PatchedTrains(Refiner):
    """One step is one pass of each train, with the others held still. They share their elements."""

    description = "a tensor train on each of the domain's largest boxes, by als"
    equation: JumpEquation

    def __init__(
        self,
        equation: JumpEquation,
        right_hand_side: RightHandSide,
        tolerance: float,
        random: Random,
        patches: Sequence[Box],
        max_rank: int | None = None,
    ) -> None:
        super().__init__(equation, right_hand_side, tolerance, random)
        self.spaces = lru_cache(maxsize=2)(self._spaces)
        self.trains = [_Train(self, it, max_rank) for it in patches]
        self.changes: list[float] = []
        self.rate, self.unresolved, self.size = RATES[0], math.inf, 0.0
        self.storage = STORAGE_SHARE * self.aim
        self._unknown: Piecewise | None = None

    @cached_property
    def mesher(self) -> ProbingMesher:
        return ProbingMesher(self.equation, self.right_hand_side, LOOSEST)

    def step(self, deadline: Deadline = NEVER) -> None:
        if not self.mesh or self.finer != self.mesh:
            self.mesh = self.finer = self.finer or self.mesher.first(self.aim)
            self.changes, self.unresolved = [], math.inf
        self.steps, self.error, self._unknown = self.steps + 1, math.inf, None
        aim, change = self.own_aim, self.changes[-1] if self.changes else math.inf
        self.storage = STORAGE_SHARE * aim
        probing = self.unresolved > ELEMENTS_MATTER * aim and change < SETTLED * aim
        share = TRAIN_SHARE * aim * (1 - self.rate) / math.sqrt(len(self.trains))
        for train in self.trains:
            train.tolerance = min(share * (self.size / train.size if train.size else 1), LOOSEST)
            train.finer, train.unresolved = self.mesh, math.inf if probing else 0.0
            train.step(deadline)
            if deadline.passed:
                return
        self.size = self.unknown().norm()
        self.energy = -self.right_hand_side.unit.inner(self.unknown()) / 2
        self.weigh_offset()
        self.error = self.exposure * self._judged() if self.size else 0.0

    def unknown(self) -> Piecewise:
        if not self._unknown:
            parts = [it.whole() for it in self.trains if it.steps]
            grid = reduce(common_grid, (it.grid for it in parts))
            whole = reduce(add, (it.on(grid) for it in parts))
            cut = Piecewise.cut_from(whole, self.equation.cells).parts
            self._unknown = Piecewise([rounded_evenly(it, self.storage) for it in cut])
        return self._unknown

    def state(self) -> dict[str, Any]:
        trains = [(it.state(), it.size) for it in self.trains if it.steps]
        return super().state() | {"trains": trains} | {it: getattr(self, it) for it in _PROGRESS}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        for name in _PROGRESS:
            setattr(self, name, state[name])
        for train, (saved, size) in zip(self.trains, state["trains"], strict=False):
            train.restore(saved)
            train.size = size

    def _spaces(self, mesh: tuple[Elements, ...]) -> PatchSpaces:
        features = [self.mesher.bases.basis(it) for it in mesh]
        return PatchSpaces(self.equation, features, self.right_hand_side.whole)

    def _judged(self) -> float:
        """Choose the next elements, and estimate the error."""
        aim, weights = self.own_aim, [it.size / self.size for it in self.trains]
        pairs = list(zip(self.trains, weights, strict=True))
        self.changes.append(change := math.hypot(*(it.changes[-1] * w for it, w in pairs)))
        # The first two changes mostly show how the ranks grow.
        rates = [b / a for a, b in pairwise(self.changes[2:]) if min(a, b) > TELLING * aim]
        self.rate = min(max(RATES[0], *rates[-2:] or [self.rate]), RATES[1])
        self.finer = self.mesher.for_a_small_solution(self.mesh, aim, self.size)
        if self.finer != self.mesh:
            self.unresolved = math.inf
        elif all(it.looks[0] for it in self.trains):
            looks = [
                combined(it, weights) for it in zip(*(it.looks for it in self.trains), strict=True)
            ]
            error, finer = self.mesher.review(self.mesh, looks, 1.0, aim, change)
            self.choose_elements(finer, error)
            self.unresolved = self.unresolved if math.isnan(error) else error
        capped = math.hypot(*(it.capped * w for it, w in pairs))
        left_over = change * self.rate / (1 - self.rate)
        if any(train.is_blind for train in self.trains):
            left_over = math.inf
        error = math.hypot(left_over, self.unresolved, capped, self.storage)
        if error > aim and self.finer == self.mesh:
            earlier = min(self.changes[:-IDLE_PASSES], default=math.inf)
            if capped > max(aim, left_over):
                self.limit = "rank"
            elif math.inf > self.unresolved > aim > change:
                self.limit = "width"
            elif min(self.changes[-IDLE_PASSES:]) > 0.8 * earlier:
                self.limit = "stalled"
        return error


_PROGRESS = ("changes", "rate", "unresolved", "size", "storage")


class _Train(GrowingTrain):
    """The train on one patch. The sum that it belongs to judges it, and chooses its elements."""

    def __init__(self, owner: PatchedTrains, patch: Box, max_rank: int | None) -> None:
        given = owner.equation, owner.right_hand_side, owner.tolerance, owner.random.fork(patch)
        super().__init__(*given, lambda *_: owner.mesher, max_rank)
        self.owner, self.patch = owner, patch
        self.looks: list[Any] = []
        self.size = self.capped = 0.0

    @property
    def aim(self) -> float:
        return self.tolerance

    def whole(self) -> Separated:
        assert self._sweeper
        return self._sweeper.space.function(self._sweeper.in_order())

    def weigh_offset(self) -> None:
        self.size = norm(self.whole())

    def _space(self, mesh: Sequence[Elements]) -> Space:
        others = [it.whole() for it in self.owner.trains if it is not self and it._sweeper]
        return self.owner.spaces(tuple(mesh)).pulled(self.patch, others)

    def _refined_sweeper(self) -> Sweeper:
        """The others have moved since the last pass, and so has the load."""
        self._richer.cache_clear()
        if (old := self._sweeper) and self.finer == self.mesh:
            self._sweeper = Sweeper(self._space(self.mesh), old.cores, turned=old.turned)
        return super()._refined_sweeper()

    def _reviewed(self, looks: list[Any], size: float) -> float:
        self.looks = looks
        return 0.0

    def _judge(self, unresolved: float, bonds: list[Bond], allowed: float, most: int) -> None:
        self.capped = math.hypot(*(it.dropped + it.unseen for it in bonds if it.kept == most))
