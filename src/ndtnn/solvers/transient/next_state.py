"""The state after a solved step, with the rates that the step has shown."""

import math
from dataclasses import replace

from ndtnn.equations.forcing import Forcing
from ndtnn.solvers.transient.breakdown import dies_out
from ndtnn.solvers.transient.scheme import Scheme
from ndtnn.solvers.transient.state import State, normalised
from ndtnn.solvers.transient.step_errors import reference_norms
from ndtnn.solvers.transient.step_forcing import FLOOR
from ndtnn.solvers.transient.step_solve import SolvedStep
from ndtnn.tensors.piecewise import Piecewise


def state_after(
    scheme: Scheme, now: State, solved: SolvedStep, end: Piecewise, forcing: Forcing
) -> State:
    """`end` is the step's polynomial at its end."""
    step, (norm, shape) = solved.step, normalised(end)
    # While A is semidefinite, a negative quotient is roundoff, which a long span would inflate.
    shifted_rate = max(scheme.speed * solved.end_quotient, 0.0)
    decay_rate = shifted_rate - scheme.growth
    slowest_rate = min(now.slowest_rate, decay_rate)
    if not scheme.equation.is_symmetric:
        # A drift changes the quotient either way, and may focus u so that its norm grows.
        slowest_rate = 0.0 if scheme.is_density else scheme.error_rate(decay_rate)
        unclamped = scheme.speed * solved.end_quotient - scheme.growth
        decay_rate = max(unclamped, min(decay_rate, now.observed_rate))
    # An error in the rate builds up, unless forcing renews a solution that would decay.
    remembers = not step.is_forced or now.slowest_rate < 0
    amplitude, extinct = norm * step.end_scale, now.extinct
    if step.nonlinear and 0 < amplitude < FLOOR * now.peak_amplitude and not extinct:
        extinct = FLOOR * now.peak_amplitude * dies_out(step.nonlinear)
    amplitude *= amplitude >= scheme.tolerance * extinct
    after = replace(
        now.moved_to(step.stop, shape, amplitude, step.end_offset, forcing.lift(step.stop)),
        decay_rate=decay_rate,
        slowest_rate=slowest_rate,
        e_foldings=now.e_foldings + remembers * shifted_rate * step.length,
        floor=max(step.forcing.floor * math.exp(-step.e_foldings), extinct),
        extinct=extinct,
        growth=solved.stability.growth,
        stiffness=solved.stability.stiffness,
    )
    first, last = reference_norms(scheme, step, now, after)
    fall = math.log(first) - math.log(last) if first and last else 0.0
    return replace(after, observed_rate=fall / step.length)
