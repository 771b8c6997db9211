"""The steady equation A u = b + F(u): Newton's method from afar, and what its Jacobian shows."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.clock import Deadline
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.linalg.conjugate_gradients import Iterated
from ndtnn.linalg.davidson import leftmost
from ndtnn.linalg.pencil import Effort, Map, Pencil
from ndtnn.problem.nonlinear import Nonlinearity
from ndtnn.systems.base import Correction
from ndtnn.systems.linear import CONDITION, LinearSystem
from ndtnn.systems.linear_equations import Tangent
from ndtnn.systems.nonlinear import FORCING, STALLED, Iterate, Newton, NonlinearSystem, departure
from ndtnn.systems.sources import Instants
from ndtnn.tensors.random import Random

FAR = 0.5  # Of u's norm: a longer step may leave the branch that the guess has chosen.
PSEUDO_STEPS = 200
PACE = 4  # The ratio of one pseudo time step to the next.
BLOW_UP = 1e8  # Pseudo time steps that have become so many times shorter follow a blow-up.
LEAST_SHIFT = 1e-9  # Of the stiffness. It keeps the preconditioner of an insulated body finite.
SLIGHT = 1e-2  # A slope below this share of the stiffness magnifies rounding more than usual.
ITERATIONS = 60  # Of the solve for a `Response`.


class Response(NamedTuple):
    """How many times a relative change of the whole right-hand side is magnified in u.

    That is J⁻¹ A u over u, for the Jacobian J. It is one in a linear problem. Where the slope is
    slight, and so may be all that holds an insulated body, `compliance` is J⁻¹ M u over u.
    """

    in_norm: float = 1.0
    at_the_peak: float = 1.0
    compliance: float = 0.0


class Damped(LinearSystem):
    """(A + M) u = b, which has a solution in an insulated body too."""

    def __init__(self, load: RightHandSide) -> None:
        super().__init__(load)
        self.inertia, self.shift = self.metric, 1.0

    def solve(self, pencil: Pencil, loads: Tensor, block: Tensor, effort: Effort) -> Correction:
        residual = self.residual(pencil, loads, block) - pencil.mass(block)
        found = self.update(pencil, residual, block, effort, Tangent(lambda x: -pencil.mass(x), 1))
        return self.correction(pencil, block, found, effort)


class SteadySystem(NonlinearSystem):
    """The block is the unknown over `scale`, and F has the share `strength` of its real size.

    If the equations leave u's mean free, `level` has the load of the constant one, and what the
    block's integral against it is to be. After a solve that `has_failed`, later ones do nothing.
    """

    max_steps = 100  # From above, exp(u) comes down by only one in each.
    linear: LinearSystem

    def __init__(
        self,
        linear: LinearSystem,
        sources: Sequence[Nonlinearity],
        scale: float,
        slack: float,
        level: tuple[RightHandSide, float] | None,
    ) -> None:
        b, one = linear.loads[0], linear.metric
        instants = Instants(
            0 * one[0], scale * one, one / scale, b.offset * one[0], [b.lift], slack
        )
        super().__init__(linear, sources, instants)
        self.scale, self.level = scale, level and level[1]
        self.loads = [b, level[0]] if level else [b]
        self.shares = one.new_tensor([[b.scale / scale, 0.0][: len(self.loads)]])
        self.shift, self.may_relax = 1.0, True
        self.begin(1.0)

    def begin(self, strength: float) -> None:
        """Forget any failure."""
        self.instants = self.instants._replace(moments=strength / self.scale * self.metric)
        self.has_failed, self.has_blown_up, self.departure = False, False, None
        self._last: tuple[SteadyNewton, Tensor] | None = None

    def solve(self, pencil: Pencil, loads: Tensor, block: Tensor, effort: Effort) -> Correction:
        found, newton = Iterated(0 * block, False, 0.0), SteadyNewton(self, pencil, loads)
        effort = effort._replace(
            reduction=effort.reduction / self.weakness, enough=effort.enough / self.weakness
        )
        if not self.has_failed:
            found = (
                newton.solve(block, effort) if effort.is_indicator else newton.find(block, effort)
            )
        if not (self.has_failed or effort.is_indicator):
            self.has_failed, self._last = newton.has_failed, (newton, block + found.solution)
            self.steepest = max(
                self.steepest, newton.reached.steepest() if newton.reached else math.inf
            )
            if newton.has_failed and newton.outside:
                self.departure = departure(newton.outside)
        return self.linear.correction(pencil, block, found, effort)

    def review(self, growth: float, deadline: Deadline) -> Response:
        """After a sweep, in its last space. The next sweep's preconditioners get the new slope.

        Any `growth` counts as a part of the right-hand side, and not of A.
        """
        if not self._last or self.has_failed:
            return Response()
        (newton, block), self._last = self._last, None
        self.shift = abs((tangent := newton.tangent(now := newton.at(block))).shift)
        if newton.norm(block) <= self.linear.floor:
            return Response()
        effort, pencil = Effort(10 * FORCING, 0.0, ITERATIONS, deadline), newton.pencil
        loads = [pencil.operator(block), *[pencil.mass(block)] * (self.shift < SLIGHT)]
        if growth:
            loads[0] = loads[0] + growth * pencil.mass(block)
        changes = [self.linear.update(pencil, own, block, effort, tangent)[0] for own in loads]
        nodes = now.sources.sampled.nodes(self.sources[0].rule)
        moved, peak = nodes.values(torch.cat([changes[0], block])).abs().amax(1).tolist()
        in_norm, *compliance = (newton.norm(change) / newton.norm(block) for change in changes)
        return Response(in_norm, moved / (peak or 1), *compliance)


class SteadyNewton(Newton):
    system: SteadySystem

    def __init__(self, system: SteadySystem, pencil: Pencil, loads: Tensor) -> None:
        super().__init__(system, pencil, system.shares @ loads)
        self._one, self._penalty = loads[1:], PACE * max(system.shift, 1)
        self.all_loads, self._keeps_near, self._has_balked = loads, False, False

    def at(self, block: Tensor) -> Iterate:
        now = super().at(block)
        if self.system.level is not None:
            now.residual.add_(self._penalty * (self.system.level - block @ self._one.T) @ self._one)
        return now

    def tangent(self, now: Iterate) -> Tangent:
        derivative, shift, *_ = super().tangent(now)
        shift = shift if abs(shift) > LEAST_SHIFT else LEAST_SHIFT
        if self.system.level is None:
            return Tangent(derivative, shift, stronger=self._stronger(now))
        return Tangent(lambda x: derivative(x) - self._penalty * x @ self._one.T @ self._one, shift)

    def _stronger(self, now: Iterate) -> Callable[[], Map] | None:
        rules, build = {source.rule for source in self.system.sources}, self.pencil.less_slopes
        share = float(self.system.instants.moments * self.system.instants.samples)
        return build and (lambda: build({r: share * now.sources.slopes(r)[0] for r in rules}))

    def understatement(self, now: Iterate, tangent: Tangent) -> float:
        """A dead core or a radiating face sets the shift, which hides errors elsewhere."""
        (stiffness, mass), shift = self.pencil.diagonals, abs(tangent.shift)
        rates = (stiffness / mass).nan_to_num(math.inf)
        if (softest := float(rates.where(rates > LEAST_SHIFT, math.inf).min())) == math.inf:
            return 1.0
        least = 0.0  # The least slope, as a share of the greatest.
        if all(source.rule is None for source in self.system.sources):
            slopes = now.sources.slopes(None).abs()
            least = float(slopes.min() / slopes.max()) if slopes.any() else 1.0
        return max((softest + shift) / (softest + least * shift) / CONDITION, 1.0)

    def find(self, start: Tensor, effort: Effort) -> Iterated:
        """Newton's method, damped or not; else pseudo time, to a stable state; else any state."""
        self._keeps_near = self.system.may_relax
        found = self.solve(start, effort)
        if not (self.has_failed and self.system.may_relax and self.steps):
            return found
        self._keeps_near, reached = False, start + found.solution
        undamped = UndampedNewton(self, start)
        leapt = undamped.solve(start, effort)
        # A leap may end so far out that the source's slope makes every further step look short.
        if leapt.is_converged and self._has_gained(start, start + leapt.solution):
            self.has_failed, self.reached = False, undamped.reached
            return leapt
        rested = self._relaxed(start, effort)
        if rested is None and not self._has_balked:
            return found
        found = self.solve(reached := reached if rested is None else rested, effort)
        return found._replace(solution=found.solution + (reached - start))

    def searched(
        self, now: Iterate, step: Tensor, tangent: Tangent, is_slight: bool
    ) -> tuple[Iterate, float, float] | None:
        """It balks at a long step that may leave the guess's basin.

        One along a mode that grows aims at an unstable state, or leaps across one. One that is
        still long when it has been damped comes from a Jacobian that is nearly singular.
        """
        moved, far = super().searched(now, step, tangent, is_slight), FAR * self.size(now.block)
        if not (self._keeps_near and moved) or is_slight or self.norm(step) <= far:
            return moved
        scaled, pencil = self.linear.scaling(self.pencil, tangent.shift), self.pencil
        mode = scaled(pencil.mass(scaled(pencil.mass(step))))  # Without its fine details.
        grows = float((mode * (pencil.operator(mode) - tangent.apply(mode))).sum()) < 0
        is_wild = moved[1] < 1 and moved[1] * self.norm(step) > far and bool(now.block.any())
        self._has_balked = grows or is_wild
        return None if self._has_balked else moved

    def _has_gained(self, start: Tensor, end: Tensor) -> bool:
        before, after = (self.at(block).residual.norm() for block in (start, end))
        return bool(after < before)

    def _relaxed(self, start: Tensor, effort: Effort) -> Tensor | None:
        """Pseudo-transient continuation: steps of 1 / rate by the linearly implicit Euler method.

        A step counts if it follows the flow, and nearly solves the implicit method's equation.
        """
        now, pencil, slowest = self.at(start), self.pencil, math.inf
        rate = max(2 * abs(self.tangent(now).shift), 1.0)
        rough = effort._replace(reduction=10 * FORCING, enough=0.0)
        for _ in range(PSEUDO_STEPS):
            own = self.tangent(now)
            shift = max(own.shift + rate, rate / PACE)
            tangent = Tangent(lambda x, f=own.apply, r=rate: f(x) - r * pencil.mass(x), shift)  # type: ignore[misc]
            step = self.linear.update(pencil, now.residual, now.block, rough, tangent).solution
            tried, scaled = self.at(now.block + step), self.linear.scaling(pencil, shift)
            inertia, work = rate * pencil.mass(step), float((step * now.residual).sum())
            left = float(scaled(tried.residual - inertia).norm() / scaled(now.residual).norm())
            if left < 1 / 2 and work > 0:
                is_newton = PACE * float((step * inertia).sum()) < work
                if is_newton and self.norm(step) < FORCING * self.size(tried.block):
                    return tried.block
                now, slowest = tried, min(slowest, rate)
                rate /= PACE if left < 1 / PACE**2 else 1
            else:
                rate *= 2 if left < 1 else PACE
            if rate > BLOW_UP * slowest or effort.deadline.passed:
                # Else u is at a domain's end, or at a jump of the source.
                self.system.has_blown_up = math.isfinite(left) and now.sources.steepest() > 0
                break
        return None


class UndampedNewton(SteadyNewton):
    """Whole steps, for where the residual must rise before it falls.

    It must as a front slides to its place, or as the edge of a dead core does. They stay near the
    start, unless the sources only fall with u, and so leave one solution.
    """

    def __init__(self, damped: SteadyNewton, start: Tensor) -> None:
        super().__init__(damped.system, damped.pencil, damped.all_loads)
        self.start = start

    def searched(
        self, now: Iterate, step: Tensor, tangent: Tangent, is_slight: bool
    ) -> tuple[Iterate, float, float] | None:
        tried = self.at(now.block + step)
        is_near = self.norm(tried.block - self.start) <= FAR * self.size(self.start)
        if tried.sources is self.outside or not (is_near or now.sources.steepest() <= 0):
            return None
        return tried, 1.0, STALLED


class StabilitySearch(NonlinearSystem):
    """A sweep on this finds the Jacobian's leftmost eigenvalue in each of its spaces.

    The block stays as it is. But zero gives a train no frames, so the block is then the mode.
    """

    def __init__(self, steady: SteadySystem, is_zero: bool, random: Random) -> None:
        super().__init__(steady.linear, steady.sources, steady.instants)
        self.steady, self.is_zero, self.random = steady, is_zero, random
        self.loads, self.shares, self.shift = steady.loads, steady.shares, steady.shift
        self.lowest, self.share = math.inf, 0.0  # The second is relative to A's part in it.

    def solve(self, pencil: Pencil, loads: Tensor, block: Tensor, effort: Effort) -> Correction:
        newton, floor = SteadyNewton(self.steady, pencil, loads), self.steady.linear.floor
        tangent = newton.tangent(newton.at(0 * block if self.is_zero else block))
        smoothed = self.linear.scaling(pencil, max(abs(tangent.shift), self.shift, 1.0))
        noise = smoothed(pencil.mass(smoothed(self.random.normal(*block.shape))))
        found = leftmost(
            lambda x: pencil.operator(x) - tangent.apply(x),
            pencil.mass,
            smoothed,
            torch.cat([block, noise]),
        )
        if found.is_converged and found.value < self.lowest:
            energy = float((found.vector * pencil.operator(found.vector)).sum())
            self.lowest, self.share = found.value, found.value / (abs(energy) + abs(found.value))
        update = floor * found.vector - block if self.is_zero else 0 * block
        return self.linear.correction(pencil, block, Iterated(update, True, 0.0), effort)
