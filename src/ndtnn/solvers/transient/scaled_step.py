"""One step's linear system, scaled so that its unknown is of order one."""

import math
from typing import NamedTuple

import torch

from ndtnn.equations.forcing import Forcing
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.solvers.transient.prediction import Trend
from ndtnn.solvers.transient.scheme import Scheme
from ndtnn.solvers.transient.state import SMALLEST, State
from ndtnn.solvers.transient.step_forcing import MAX_E_FOLDINGS, StepForcing
from ndtnn.solvers.transient.step_sources import step_instants
from ndtnn.systems.nonlinear_step import NonlinearStep
from ndtnn.systems.time_step import TimeStep

LEAD = 1.5  # The e-foldings in one step by which its exponential may outrun the slowest mode.


class ScaledStep(NamedTuple):
    """u = scale · exp(−rate · (t − start)) · p(t) + offset(t) + lift(t). `system` is for p."""

    start: float
    stop: float
    scale: float
    rate: float
    system: TimeStep
    forcing: StepForcing
    nonlinear: NonlinearStep | None = None  # `system` with the sources that depend on u, if any.

    @property
    def length(self) -> float:
        return self.stop - self.start

    @property
    def e_foldings(self) -> float:
        return self.rate * self.length

    @property
    def end_scale(self) -> float:
        return self.scale * math.exp(-self.e_foldings)

    @property
    def end_offset(self) -> float:
        return float(self.system.rule.end @ self.forcing.offset)

    @property
    def is_forced(self) -> bool:
        return bool(self.forcing.loads or self.nonlinear)

    @property
    def is_at_rest(self) -> bool:
        """Whether p is zero, so that there is nothing to solve."""
        return not (self.nonlinear or self.system.shares.any())


def capped_rate(rate: float, now: State, length: float) -> float:
    """Against a faster exponential, the slowest mode would grow more than a polynomial can."""
    return min(rate, now.slowest_rate + LEAD / length)


def longest_under_growth(now: State, forcing: Forcing) -> float:
    """A step damps what grows far faster than its exponential, and shows no error for that.

    A forced step may have no exponential. An unforced one must only keep clear of overflow.
    """
    e_foldings = 2 * LEAD if forcing.terms or forcing.offset else MAX_E_FOLDINGS
    return e_foldings / -now.slowest_rate if now.slowest_rate < 0 else math.inf


def scaled_step(
    scheme: Scheme,
    now: State,
    previous: RightHandSide,
    forcing: StepForcing,
    layer_end: float,
    age: float,
    trend: Trend,
) -> ScaledStep:
    """`previous` is M times the state's shape. `layer_end` and `age` are the controller's."""
    length = forcing.stop - now.time
    # Unforced, the exponential takes over the present decay, so that a pure mode needs one step.
    rate = forcing.rate if forcing.loads else capped_rate(now.decay_rate, now, length)
    sources = scheme.equation.sources
    if sources and not forcing.loads:
        rate = min(trend.rate_over(length), max(LEAD / length - now.growth, 0))
        rate *= not (forcing.offset.any() or now.lift)
    if scheme.is_density:  # Its mass stays the same, and the polynomial must follow that too.
        rate = max(rate, -LEAD / length)
    loads = [(previous, now.amplitude * scheme.rule.start), *forcing.loads]
    loads = [(load, moments) for load, moments in loads if load.scale] or loads[:1]
    if scheme.is_density:
        loads.append((scheme.one, 0 * scheme.rule.start))
    shares = torch.stack([load.scale * moments for load, moments in loads], 1)
    # From zero, only the sources in u may drive the step. Their size is unknown until it is solved.
    scale = max(float(shares.abs().max()) or bool(sources) * (now.norm or length), SMALLEST)
    # Errors are relative to p, or to whichever of these the solution is known to reach.
    floor = max(
        max(forcing.floor, SMALLEST) if forcing.loads else 0.0,
        now.layer_norm if forcing.stop < layer_end else 0.0,
        now.norm / 2 if now.offset or now.lift else 0.0,
        now.extinct,
    )
    system = TimeStep(
        length * scheme.speed,
        (rate + scheme.growth) / scheme.speed,
        [load for load, _ in loads],
        shares / scale,
        min(floor / scale, 1 / scheme.tolerance),
        length / age * scheme.is_geometric,
    )
    system.tests_with_load = scheme.is_density
    step = ScaledStep(now.time, forcing.stop, scale, rate, system, forcing)
    if not sources:
        return step
    instants = step_instants(scheme, now, forcing, scale, rate, now.time < layer_end)
    nonlinear = NonlinearStep(system, sources, instants)
    nonlinear.is_unstable = now.growth > LEAD
    return step._replace(nonlinear=nonlinear)
