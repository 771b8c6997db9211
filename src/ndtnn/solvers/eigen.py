"""The lowest modes of an equation: sweeps on the eigenproblem, until they meet a tolerance."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ndtnn.adaptivity.budget import MODES_DISCRETISATION, TRUNCATION, Budget
from ndtnn.adaptivity.stopping import IDLE_SWEEPS, Convergence
from ndtnn.clock import NEVER, Deadline
from ndtnn.equations.equation import Equation
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.equations.scales import LEAST_ERROR
from ndtnn.equations.spectra import eigenvalue_noise, zero_modes
from ndtnn.formats.base import Format
from ndtnn.formats.following import Follower
from ndtnn.linalg.clusters import clusters_of, nearest_turn
from ndtnn.spaces.landscape import Landscape
from ndtnn.systems.eigenproblem import ROUGHLY, LowestModes, Scales
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.random import Random

AHEAD = 3e-3  # A sweep aims at this share of the last one's change.
NEAR = 30  # Times the aim: from here on the elements' error is measured.
SHAPED = 0.1  # A train that changes less has about the frames that a search needs.
# The error e of a mode raises its eigenvalue by e² times the error's own Rayleigh quotient, which
ROUGHNESS = 100  # is up to so many times the block's highest.

NewFormat = Callable[[Equation, RightHandSide, float, int], Format]  # As `Format` is made.


class Eigenpairs:
    """After each step, `error` estimates the largest relative error of a mode or an eigenvalue.

    The `values` are those of the terms, and so over the equation's rate, plus its growth. They are
    known to be the lowest only once `is_searched`. The block also holds some guard vectors.
    """

    def __init__(
        self,
        equation: Equation,
        new_format: NewFormat,
        one: Piecewise,
        count: int,
        tolerance: float,
        random: Random,
        *,
        searches: bool = True,
    ) -> None:
        """`one` is the constant on the equation's cells."""
        self.equation, self.count, self.searches = equation, count, searches
        landscape = Landscape(equation, count, random.fork("landscape"))
        noise, growth = eigenvalue_noise(equation), equation.growth
        # A well may lift the lowest eigenvalue far above what the equation's scales promise.
        rounding = min(equation.scales.rounding_error, noise / (landscape.top + growth))
        self.aim = max(tolerance, rounding, LEAST_ERROR)
        self.scales = Scales(equation.scales.gap, noise, zero_modes(equation), self.aim, growth)
        self._guards = one.parts[0].cores[0].new_ones(2 + count // 5)
        guide = RightHandSide(equation.as_guide(one, self.aim / 100), self.aim / 100)
        self.block = new_format(equation.shifted, guide, self.aim, count + len(self._guards))
        self.block.landscape = landscape
        # Rank is not spent on the errors of early sweeps, so those have a looser aim.
        self.interim = self.aim if self.block.is_direct else max(self.aim, ROUGHLY)
        self.convergence = Convergence()
        self.steps, self.error = 0, math.inf
        self.values: list[float] = []
        self.limit: str | None = None
        self.is_searched, self.failed_searches = False, 0

    @property
    def rounding(self) -> float:
        """The relative error that float64 leaves in the least eigenvalue that is not zero.

        If some are zero, then those below the noise belong to pieces that barely touch, and count
        as zero too.
        """
        noise, zeros = self.scales.noise, self.scales.zeros
        sizes = map(self.scales.size, self.values[zeros : self.count])
        values = [size for size in sizes if size > noise or not zeros]
        return noise / max(min(values, default=math.inf), noise)

    def step(self, deadline: Deadline = NEVER, *, finish: bool = False) -> None:
        """One sweep. If it must `finish`, it leaves modes however late it is, but no estimate."""
        budget = Budget(TRUNCATION * self.interim, MODES_DISCRETISATION * self.aim)
        convergence = self.convergence
        if not self.block.sweeps:
            one_mode = LowestModes(1, self._guards[:0], self.scales)
            self.block.start_low(one_mode, Budget(ROUGHLY, math.inf), deadline)
        is_shaped = self.block.is_direct or convergence.iteration < SHAPED
        searches = self.searches and is_shaped and not self.is_searched
        random = self.block.random.fork(("scouts", self.steps)) if searches else None
        system = LowestModes(self.count, self._guard_weights(), self.scales, random)
        is_near = self.interim < NEAR * self.aim and (self.steps > 0 or self.equation.dim == 1)
        indicate = is_near and (convergence.is_refining or convergence.needs_indicator(budget))
        sweep = self.block.sweep(system, budget, indicate, deadline, finish=finish)
        self.steps += 1
        if sweep or finish:
            self.values = system.values.tolist()
        if not sweep:
            return
        self.block.review(convergence, sweep, budget)
        self._record_search(system, sweep.change)
        self.error = math.hypot(convergence.iteration, convergence.discretisation, sweep.truncation)
        is_spent = self.interim <= self._least_interim() and self.aim < self.error
        is_spent &= self.is_searched or not searches or not system.has_found
        self.limit = convergence.limit if is_spent else None
        self.limit = "search" if self.failed_searches >= IDLE_SWEEPS else self.limit
        self.interim = max(self._least_interim(), min(self.interim / 3, AHEAD * sweep.change))

    def follow(self, solved: "Eigenpairs", is_checked: bool, deadline: Deadline = NEVER) -> bool:
        """Go on from a nearby problem's modes, as `SteadySolver.follow` does from a solution."""
        missed = solved.convergence.indicator if is_checked else math.inf
        if not (follower := Follower(self.block, solved.block, missed, self.aim)).start():
            return False
        self.values, self.interim = solved.values, self.aim
        while self.error > self.aim and not self.convergence.limit:
            system = LowestModes(self.count, self._guard_weights(), self.scales)
            budget = Budget(TRUNCATION * self.aim, follower.allowed)
            if not (sweep := self.block.sweep(system, budget, follower.needs_indicator, deadline)):
                return False
            self.block.review(self.convergence, follower.reviewed(sweep), budget)
            self.values, self.error = system.values.tolist(), self.convergence.iteration
        self.error = math.hypot(self.error, follower.excess)
        return follower.serves

    def give_up(self) -> None:
        """End a search that has not come `NEAR` enough to measure what its elements leave."""
        if math.isinf(self.error):
            self.error = math.hypot(self.convergence.changes[-1], NEAR * self.aim)

    def modes(self) -> list[Piecewise]:
        """Each has norm one in unit coordinates, and no negative integral."""
        found = self._functions(self._identity[: self.count])
        return [mode.times(math.copysign(1, sum(mode.integrals()))) for mode in found]

    def modes_like(self, solved: "Eigenpairs", modes: list[Piecewise]) -> list[Piecewise]:
        """Those nearest to a nearby problem's `modes`: in sign, and within each of its clusters."""
        clusters = clusters_of(solved.values, solved.aim, solved.scales.noise)
        clusters = [cluster for cluster in clusters if cluster.start < self.count]
        guards = solved._functions(self._identity[self.count : clusters[-1].stop])
        earlier = [mode.times(1 / mode.norm()) for mode in modes] + guards
        products = (
            overlaps(earlier[own], self._functions(self._identity[own])) for own in clusters
        )
        turn, self.values = nearest_turn([*map(self._guards.new_tensor, products)], self.values)
        return self._functions(turn[: self.count] @ self._identity[: len(turn)])

    def state(self) -> dict[str, Any]:
        return {
            "format": self.block.state(),
            "convergence": self.convergence.state(),
            "steps": self.steps,
            "error": self.error,
            "values": self.values,
            "limit": self.limit,
            "interim": self.interim,
            "is_searched": self.is_searched,
            "failed_searches": self.failed_searches,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.block.restore(state["format"])
        self.convergence = Convergence.from_state(state["convergence"])
        self.steps, self.error, self.values = state["steps"], state["error"], state["values"]
        self.limit, self.interim = state["limit"], state["interim"]
        self.is_searched, self.failed_searches = state["is_searched"], state["failed_searches"]

    @property
    def _identity(self) -> Tensor:
        return self._guards.new_ones(self.block.count).diag()

    def _functions(self, mixing: Tensor) -> list[Piecewise]:
        return [own.times(1 / own.norm()) for own in map(self.block.function, mixing)]

    def _guard_weights(self) -> Tensor:
        """A guard's eigenvalue may err by its distance from the last mode's.

        A guard that ties with the last mode counts in full, since each solve may swap the two.
        """
        errors = ROUGHLY * self._guards
        if self.values and (top := ROUGHNESS * self.values[-1]) > 0:
            last, *guards = self.values[self.count - 1 :]
            least = self.aim * last + self.scales.noise
            distances = errors.new_tensor(guards) - last
            errors = torch.where(distances > least, errors.minimum((distances / top).sqrt()), 0)
        return (self.interim / errors).clamp_max(1)

    def _least_interim(self) -> float:
        """An eigenvalue far below the others needs its mode closer than the aim."""
        values = self.values[self.scales.zeros : self.count]
        if self.block.is_direct or not values or self.values[-1] <= 0:
            return self.aim
        allowed = max(self.aim * min(map(self.scales.size, values)), self.scales.noise)
        needed = math.sqrt(allowed / (ROUGHNESS * self.values[-1]))
        # A power of two, so that it stays the same while the eigenvalues settle.
        return min(self.aim, 2.0 ** round(math.log2(needed)))

    def _record_search(self, system: LowestModes, change: float) -> None:
        """A search holds until the block gains a mode, or changes its shape."""
        is_global = system.has_searched and self.block.is_direct
        is_same = not system.has_found and (change < SHAPED or is_global)
        self.is_searched = is_same and (self.is_searched or system.has_searched)
        is_converged = self.convergence.iteration < self.aim
        has_failed = system.random and not self.is_searched and is_converged
        self.failed_searches = self.failed_searches + 1 if has_failed else 0


def overlaps(rows: Sequence[Piecewise], columns: Sequence[Piecewise]) -> list[list[float]]:
    """Their rough inner products in unit coordinates, where their cells need not be the same."""
    left, right = ([Piecewise([u.joined(ROUGHLY)]) for u in own] for own in (rows, columns))
    return [[u.inner(v) for v in right] for u in left]


def slowest_decay(
    equation: Equation,
    new_format: NewFormat,
    one: Piecewise,
    random: Random,
    deadline: Deadline = NEVER,
) -> float:
    """The lowest eigenvalue of the terms' symmetric part, roughly; a bound if there was no time."""
    tolerance, symmetric = 3 * ROUGHLY, equation.symmetric_part
    rough = Eigenpairs(symmetric, new_format, one, 1, tolerance, random, searches=False)
    for _ in range(IDLE_SWEEPS + 1):
        if rough.convergence.iteration > tolerance and not deadline.passed:
            rough.step(deadline)
    return (max(rough.values[0], 0.0) if rough.values else 0.0) - equation.growth
