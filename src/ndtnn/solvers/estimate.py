"""The distance from the nonlocal solution, estimated by solving in a richer space.

The richer solution, the *reference*, is a tensor train on polynomials with more rank and more
degrees than the solution under test needs. Its own error is then far below the one it measures.
Where the data's fit error could matter, it is solved for once more with the data fitted anew.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ndtnn.equations.equation import Equation
from ndtnn.equations.norms import domain_norm, relative_distance
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.models.features import PolynomialFeatures
from ndtnn.solvers.sizes import digits_for, polynomial_layout, with_rank
from ndtnn.solvers.space import Space
from ndtnn.solvers.sweeps import TRAIN_SOLVE, Sweeper
from ndtnn.tensors.algebra import axis_content, restricted
from ndtnn.tensors.cores import as_train
from ndtnn.tensors.random import Random
from ndtnn.tensors.separated import Separated

FIRST_RANK = 8
MAX_CLIMBS = 10
ROUNDING = 1e-12  # Distances below this are rounding, which no richer space explains.
NEGLIGIBLE = 0.2  # A part of the error this small beside the rest is not worth measuring.


class Estimate(NamedTuple):
    """Relative L² distances."""

    total: float  # From the nonlocal solution.
    solver: float  # From the solution for the data as fitted.
    data: float  # Between those two.


class Reference(NamedTuple):
    function: Separated
    rank: int
    digits: float
    uncertainty: float  # The last change, which is about the error of the level before.
    unresolved: float  # The part of the right-hand side that its polynomials miss.


@dataclass(eq=False)
class ErrorEstimator:
    """`refit(tolerance)` returns a right-hand side from data that are fitted more closely."""

    equation: Equation
    right_hand_side: RightHandSide
    refit: Callable[[float], RightHandSide]
    target: float
    random: Random
    reference: Reference | None = None
    # The closer data, the tolerance that was asked of them, and the reference solved with them.
    refitted: tuple[RightHandSide, float] | None = None
    _corrected: Separated | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        self._content = axis_content(self.right_hand_side.function)

    def estimate(self, u: Separated, digits: float | None = None) -> Estimate:
        """Estimate u's error. A reference is kept, and improved only when u has caught up with it.

        `digits` is given for a train that ALS has solved at that resolution. The reference then
        starts from u itself, and one step above it is enough.
        """
        if digits is not None:
            self._climb(Reference(u, u.rank, digits, math.inf, 0), trusted=True)
        gap = self._distance(u, self.solution())
        earlier = math.inf
        for _ in range(MAX_CLIMBS):
            assert self.reference is not None
            doubt = max(self.reference.uncertainty, 3 * self.reference.unresolved)
            at_its_floor = earlier / 2 < doubt < self.target / 100
            if doubt <= max(gap, ROUNDING) or at_its_floor:
                break
            self._climb(self.reference, trusted=digits is not None)
            gap, earlier = self._distance(u, self.solution()), doubt
        return self._with_data(u, gap)

    def solution(self) -> Separated:
        """The reference so far."""
        if self.reference is None:
            b = self.right_hand_side.function
            one = Separated.one(b.grid).times(b.scale)
            self._climb(Reference(one, 0, 0, math.inf, 0), trusted=False)
        assert self.reference is not None
        return self.reference.function

    def missed_by(self, space: Space) -> float:
        """The part of the reference that no rank could express in the space's features."""
        u = restricted(self.solution().on(space.grid), self.equation.domain.unit_boxes, ROUNDING)
        return space.missed(axis_content(u))

    def state(self) -> dict[str, Any]:
        def plain(record: Any) -> list[Any]:
            return [record.function.state(), *record[1:]]

        return {
            "reference": self.reference and plain(self.reference),
            "refitted": self.refitted and (plain(self.refitted[0]), self.refitted[1]),
        }

    def restore(self, state: dict[str, Any]) -> None:
        if saved := state["reference"]:
            self.reference = Reference(Separated.from_state(saved[0]), *saved[1:])
        if state["refitted"]:
            saved, tolerance = state["refitted"]
            self.refitted = RightHandSide(Separated.from_state(saved[0]), *saved[1:]), tolerance

    def _climb(self, below: Reference, *, trusted: bool) -> None:
        rank = max(FIRST_RANK, below.rank + max(4, below.rank // 5))
        growth = 1.5 if below.unresolved > self.target else 1.15
        digits = max(digits_for(self.target) + 1, growth * below.digits)
        b = self.right_hand_side.function
        space = self._space(b, digits)
        function = self._solve(space, b, below.function, rank, far=not below.rank)
        change = math.inf
        if below.rank:
            change = 0.0 if trusted else self._distance(below.function, function)
        size = domain_norm(self.equation.domain, function)
        unresolved = space.missed(self._content) * b.scale / size if size else 0.0
        self.reference = Reference(function, rank, digits, change, unresolved)
        self._corrected = None

    def _with_data(self, u: Separated, gap: float) -> Estimate:
        assert self.reference is not None
        size = domain_norm(self.equation.domain, self.solution())
        allowed = NEGLIGIBLE * max(gap, ROUNDING)

        def doubt(b: RightHandSide) -> float:
            return max(b.error, b.shift / size if size else 0)

        best, asked = self.refitted or (self.right_hand_side, math.inf)
        if doubt(best) > allowed:
            tolerance = NEGLIGIBLE * min(allowed, self.target) * best.error / doubt(best)
            # Data that missed the last tolerance, as rough or measured ones do, will miss this too.
            if best.error <= asked and tolerance < asked:
                best = min(best, self.refit(tolerance), key=lambda b: b.error)
                self.refitted, self._corrected = (best, tolerance), None
        if best.error >= self.right_hand_side.error / 2:
            return Estimate(math.hypot(gap, best.error), gap, best.error)
        if self._corrected is None:
            space = self._space(best.function, self.reference.digits)
            self._corrected = self._solve(
                space, best.function, self.solution(), self.reference.rank, far=True
            )
        whole, data = (self._distance(v, self._corrected) for v in (u, self.solution()))
        return Estimate(math.hypot(whole, best.error), gap, math.hypot(data, best.error))

    def _space(self, b: Separated, digits: float) -> Space:
        features = PolynomialFeatures(polynomial_layout(self.equation, digits), b.device)
        return Space.spanned_by(features, self.equation, b, b.grid)

    def _solve(
        self, space: Space, b: Separated, start: Separated, rank: int, *, far: bool
    ) -> Separated:
        cores = as_train(space.project(start.times(1 / (b.scale or 1))))
        sweeper = Sweeper(space, with_rank(cores, rank, self.random.fork(rank)))
        # A sweep has few solves in low dimensions, and on a union its solves are rough.
        sweeps = 1 + (far or self.equation.dim <= 3) + (len(self.equation.domain.boxes) > 1)
        for _ in range(sweeps):
            sweeper.sweep(TRAIN_SOLVE)
        return space.function(sweeper.cores).times(b.scale)

    def _distance(self, u: Separated, v: Separated) -> float:
        return relative_distance(self.equation.domain, u.on(v.grid), v)
