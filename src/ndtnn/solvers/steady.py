"""A steady solution: sweeps on the linear system, until the error meets a tolerance."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, Self

from ndtnn.adaptivity.budget import TRUNCATION, Budget
from ndtnn.adaptivity.schedules import PLANE_MAX_RANK
from ndtnn.adaptivity.stopping import REMAINDERS, Convergence, Sweep
from ndtnn.clock import NEVER, Deadline, Stopwatch
from ndtnn.equations.equation import Equation
from ndtnn.equations.regularity import Layers
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.formats.catalogue import FormatChoice
from ndtnn.formats.following import Follower
from ndtnn.formats.train.train import DROPPED_SHARE
from ndtnn.formats.train.train_space import TrainSpace
from ndtnn.formats.train.weighted import PointWeight
from ndtnn.spaces.choice import mesher_for
from ndtnn.spaces.elements import Elements
from ndtnn.systems.base import System
from ndtnn.systems.linear import CONDITION, LinearSystem
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.precision import NOISE
from ndtnn.tensors.random import Random

WORTHWHILE = 0.03  # Of the error that the terms have. In L², a closer solve gains nothing.
LOOSEST = 1e-3  # However small the unknown is beside the offset, it gets this tolerance.
ROUGHEST = 1e-2  # Where float64 loses the constant of one piece, the others still get digits.
MAX_STEPS = 40  # Towards one tolerance.
MAX_RANK = 400
STALLING = 0.3  # A sweep's change above this share of the last one is magnified truncation error.


class SteadySolver:
    """A Galerkin solution whose ranks and mesh grow, step by step, towards a tolerance.

    After each step, `error` estimates its relative L² error, and is infinite if it has not been
    measured. `limit` says why further steps would gain nothing, if that is so. The *unknown* is the
    solution for a right-hand side of norm one, without the offset and the lift.
    """

    def __init__(
        self,
        choice: FormatChoice,
        equation: Equation,
        right_hand_side: RightHandSide,
        tolerance: float,
        random: Random,
    ) -> None:
        self.equation, self.right_hand_side, self.tolerance = equation, right_hand_side, tolerance
        self.weight, self.scale = choice.weight, right_hand_side.scale
        self.least_tolerance = equation.scales.rounding_error
        if not self.weight:
            self.least_tolerance = min(self.least_tolerance, ROUGHEST)
        self.worthwhile = 0.0 if self.weight else WORTHWHILE * equation.scales.fit_error
        most = PLANE_MAX_RANK if equation.dim == 2 else MAX_RANK
        choice = choice._replace(max_rank=choice.max_rank or most)
        self.format = choice.build(equation, right_hand_side, self.aim, 1, random)
        self._weakness = equation.scales.weakness * (1 if equation.is_definite else CONDITION)
        self.system: System = LinearSystem(
            right_hand_side, self._weakness, is_final=self.format.is_direct
        )
        # The ranks grow from a cold start, so the changes fall less and less quickly.
        self.convergence = Convergence(least_remainder=REMAINDERS[1])
        self.steps, self.error, self.energy = 0, math.inf, 0.0
        self.limit: str | None = None
        self.failure = ""  # Why there is no solution at all, if that is so.
        self.magnification = 1.0  # The unknown's norm over the solution's.
        # The share of their budget that the bonds may drop. With no energy, Galerkin's method is
        # not optimal, and may magnify that.
        scales = equation.scales
        self.caution = (
            1.0 if equation.is_symmetric else min(scales.softest / scales.usual_softest, 1)
        )
        self.storage = 0.0  # The tolerance to which the unknown is compressed, if it is.
        self.follower: Follower | None = None  # If there is one, the elements stay as they are.
        self._unknown: Piecewise | None = None
        self._longest_step = Stopwatch()

    @property
    def aim(self) -> float:
        """The tolerance, as far as float64 and the equation's own accuracy make it worthwhile."""
        return max(self.tolerance, self.least_tolerance, self.worthwhile)

    @property
    def description(self) -> str:
        return self.format.description

    @property
    def mesh(self) -> list[Elements]:
        return self.format.mesh

    @property
    def width(self) -> int:
        return self.format.width

    @property
    def sensitivity(self) -> float:
        """How many times more than the equation's `scales` say errors are magnified."""
        return 1.0

    def warnings(self, deadline: Deadline = NEVER) -> Iterator[str]:
        """Of a solution that is probably not the one that was meant."""
        return iter(())

    def reach(self, tolerance: float, deadline: Deadline = NEVER) -> None:
        """Take steps until the error is below a tolerance, or nothing more can be done."""
        self.tolerance = min(self.tolerance, tolerance)
        for _ in range(MAX_STEPS):
            is_met = self.error <= max(tolerance, self.aim)
            if is_met or self.limit or (self.steps and deadline.passed):
                return
            self.step(deadline)

    def follow(self, solved: Self, is_checked: bool, deadline: Deadline = NEVER) -> bool:
        """Go on from a nearby problem's solution, on its elements. Returns whether those serve.

        Then `error` leaves out what they miss in both. The rest counts if it `is_checked`.
        """
        missed = solved.convergence.indicator if is_checked else math.inf
        self.follower = Follower(self.format, solved.format, missed, self._own_aim)
        if not (solved.scale and solved.steps and self.follower.start()):
            return False
        self.format.mix(solved.scale / (self.scale or math.inf) * self.system.metric)
        self.steps, self.magnification, self.caution = 1, solved.magnification, solved.caution
        self.reach(self.tolerance, deadline)
        self.error = math.hypot(self.error, self.magnification * self.follower.excess)
        return self.follower.serves and math.isfinite(self.error)

    def step(self, deadline: Deadline = NEVER) -> None:
        """One sweep. If the deadline cuts it short, it leaves a solution, but no estimate."""
        unknown = self.format
        if not self.steps:
            self._prepare(deadline)
        budget = self._budget()
        indicate = self._wants_indicator(budget, deadline)
        self.steps, self.error, self._unknown = self.steps + 1, math.inf, None
        self.storage = TRUNCATION * self._own_aim * unknown.is_direct
        with self._longest_step.timed(deadline):
            truncation = budget.truncation * (1 if unknown.is_direct else self.caution)
            cautious = budget._replace(truncation=max(truncation, min(budget.truncation, NOISE)))
            sweep = unknown.sweep(self.system, cautious, indicate, deadline, finish=True)
        if not sweep:
            return
        sweep = self._reviewed(sweep, deadline)
        self._weigh_the_offset()
        size = sweep.size * max(self.aim / self.magnification / self._own_aim, 1)
        if self.follower:
            sweep = self.follower.reviewed(sweep)
        elif self.right_hand_side.scale and (
            (finer := unknown.mesh_for_a_small_solution(self._own_aim, size)) != unknown.mesh
        ):
            unknown.finer, sweep = finer, sweep._replace(discretisation=math.nan)
        sweep = self._with_magnified_truncation(sweep, budget)
        unknown.review(self.convergence, sweep, budget)
        self.error = self.magnification * self._own_error(sweep)
        self.limit = self.convergence.limit if self.error > self.aim else None

    def function(self) -> Piecewise:
        if not self._unknown:
            one = self.system.metric[0]
            compress = self.format.compressed
            self._unknown = (
                compress(one, self.storage).function if self.storage else self.format.function(one)
            )
        b = self.right_hand_side
        return self.equation.levelled(b.solution(self._unknown.times(self.scale)))

    def state(self) -> dict[str, Any]:
        return {
            "format": self.format.state(),
            "convergence": self.convergence.state(),
            "tolerance": self.tolerance,
            "steps": self.steps,
            "error": self.error,
            "energy": self.energy,
            "limit": self.limit,
            "magnification": self.magnification,
            "storage": self.storage,
            "caution": self.caution,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.format.restore(state["format"])
        self.convergence, self._unknown = Convergence.from_state(state["convergence"]), None
        self.tolerance, self.steps, self.error = state["tolerance"], state["steps"], state["error"]
        self.energy, self.limit = state["energy"], state["limit"]
        self.magnification, self.storage = state["magnification"], state["storage"]
        self.caution = state.get("caution", self.caution)

    def _prepare(self, deadline: Deadline) -> None:
        """Before the first sweep."""
        if not self.weight:
            self.format.tolerance = self.aim

    def _reviewed(self, sweep: Sweep, deadline: Deadline) -> Sweep:
        self.energy = float(sweep.energies / 2 - sweep.work)
        return sweep

    @property
    def _own_aim(self) -> float:
        """The aim, relative to the unknown."""
        return min(self.aim / self.magnification, max(self.aim, LOOSEST))

    @property
    def _mesh_slack(self) -> float:
        """A point magnifies only the ranks' error, so the mesh keeps to the first tolerance."""
        return self.format.tolerance / self.aim if self.weight else 1.0

    def _budget(self) -> Budget:
        aim = self._own_aim
        allowed = min(aim, math.sqrt(aim * self._resonant_eigenvalue) / 2)
        allowed = self.follower.allowed if self.follower else allowed
        return Budget(TRUNCATION / DROPPED_SHARE * aim, self._mesh_slack * allowed)

    @property
    def _resonant_eigenvalue(self) -> float:
        """The eigenvalue nearest zero under growth, if the elements' indicator cannot feel it.

        Legendre coefficients show the part ε that the elements miss. But that part also moves the
        eigenvalue by about ε², which only a solve on richer elements would show.
        """
        equation, may_grow = self.equation, self.equation.growth or self.sensitivity > 1
        is_blind = may_grow and isinstance(equation.regularity, Layers)
        return equation.scales.softest / self.sensitivity if is_blind else math.inf

    def _wants_indicator(self, budget: Budget, deadline: Deadline) -> bool:
        if self.follower:
            return self.follower.needs_indicator
        has_time = self.steps > 0 and deadline.remaining > self._longest_step.longest
        return self.convergence.needs_indicator(budget) and (self.format.is_direct or has_time)

    def _with_magnified_truncation(self, sweep: Sweep, budget: Budget) -> Sweep:
        """If the changes have stopped falling, they are the error. Then the bonds drop less."""
        changes = [] if self.convergence.is_refining else self.convergence.changes
        if self.equation.is_symmetric or not changes:
            return sweep
        is_falling = sweep.change < STALLING * changes[-1]
        if is_falling and changes[1:]:  # The first change only shows how poor the start was.
            return sweep
        if not is_falling and sweep.change > budget.truncation and sweep.truncation:
            self.caution *= max(budget.truncation / sweep.change, STALLING**2)
        return sweep._replace(remaining=max(sweep.remaining, sweep.change))

    def _weigh_the_offset(self) -> None:
        b = self.right_hand_side
        if (b.offset or b.lift or self.equation.constraints) and (size := self.function().norm()):
            assert self._unknown
            self.magnification = self.scale * self._unknown.norm() / size or 1.0

    def _own_error(self, sweep: Sweep) -> float:
        """The unknown's error. Once it meets the aim, the rest of that goes to compression."""
        iteration, aim = self.convergence.iteration, self._own_aim
        missed = self.convergence.indicator / self._mesh_slack
        moved = missed**2 / self._resonant_eigenvalue if math.isfinite(missed) else 0.0
        rest = math.hypot(missed, moved, sweep.truncation * bool(sweep.limit))
        if (error := math.hypot(iteration, rest)) > aim:
            return error
        room = math.sqrt(aim**2 - rest**2 - (iteration * self.format.is_direct) ** 2)
        self.storage = min(TRUNCATION * aim, room)
        self._unknown, dropped, bound = self.format.compressed(self.system.metric[0], self.storage)
        is_regular = sweep.is_converged and self.equation.scales.weakness == 1
        iteration = max(min(iteration, bound), sweep.remaining) if is_regular else iteration
        return math.hypot(iteration, rest, dropped)


def weighted_towards(
    centre: Sequence[float],
    choice: FormatChoice,
    equation: Equation,
    b: RightHandSide,
    tolerance: float,
) -> FormatChoice:
    """A train that is accurate near a point, in unit coordinates."""
    mesher = mesher_for(equation, b, tolerance)
    space = TrainSpace.on(equation, [*map(mesher.bases.basis, mesher.first(tolerance))], False)
    return choice._replace(weight=PointWeight.narrowest(space, tuple(centre), equation.periodic))
