"""What an accepted step adds to the run's error estimate, cause by cause."""

import math

from ndtnn.adaptivity.accumulation import LOST, AccumulatedError
from ndtnn.adaptivity.budget import LOAD, TIME_STEP
from ndtnn.solvers.transient.scaled_step import ScaledStep
from ndtnn.solvers.transient.scheme import LEAK, Scheme
from ndtnn.solvers.transient.state import SMALLEST, State
from ndtnn.solvers.transient.step_solve import SolvedStep
from ndtnn.tensors.precision import ROUNDOFF

SUPERCONVERGENCE = 0.1  # Of the local error: what is left at a step's end, with twice the order.
AT_REST = 1e-2  # Of the rate at which a disturbance grows: a solution that changes more slowly.


def reference_norms(
    scheme: Scheme, step: ScaledStep, before: State, after: State
) -> tuple[float, float]:
    """What errors are relative to, at a step's start and at its end."""
    least = SMALLEST / scheme.tolerance * step.is_forced
    return max(before.norm, before.floor), max(after.norm, after.floor, least)


def add_solved_step(
    errors: AccumulatedError,
    scheme: Scheme,
    solved: SolvedStep,
    before: State,
    after: State,
    dropped: float,
) -> dict[str, float]:
    """Carry the errors that outlast the step, and return those that end with it.

    Storing the step has `dropped` so much of it, relative to the sweep's size.
    """
    step, size, equation = solved.step, solved.sweep.size, scheme.equation
    start_norm, end_norm = reference_norms(scheme, step, before, after)
    rate = after.slowest_rate
    if not (equation.is_symmetric or step.is_forced):
        rate = scheme.error_rate(after.observed_rate)
    gain = _gain_by_sources(scheme, step)
    errors.propagate(start_norm, end_norm, rate * step.length - gain, is_bound=bool(step.nonlinear))
    _carry_fit_errors(errors, scheme, step, after, end_norm)

    # From errors relative to the sweep's size, under M, to errors relative to u at the step's end.
    factor = size / (solved.end_norm or size) * after.amplitude / end_norm if end_norm else 0.0
    if size <= step.system.floor:
        factor = min(factor, 1.0)
    local = solved.error_ratio * TIME_STEP * scheme.tolerance
    errors.carry("rank", factor * solved.truncation)
    errors.carry("steps", factor * SUPERCONVERGENCE * local)
    errors.carry("rounding", factor * ROUNDOFF)
    if step.nonlinear or not equation.is_local:  # The elements shift the rates, step after step.
        e_foldings = step.e_foldings + scheme.growth * step.length + abs(gain)
        errors.carry("width", factor * solved.discretisation * min(max(e_foldings, 0), 1) / 2)
    if step.nonlinear:
        errors.destabilise(start_norm, end_norm, after.growth * step.length)
    if _rests_while_unstable(scheme, step, before, after):
        errors.magnify(after.growth * step.length, LOAD * scheme.tolerance)

    fit_error = equation.scales.fit_error
    if after.lift and end_norm:
        fit_error = equation.scales.fit_error_beside_a_lift(min(after.peak_amplitude / end_norm, 1))
    # What storing drops has a high degree in time, and so is largest at the step's ends.
    within = math.hypot(local, math.sqrt(scheme.order) * dropped)
    leak = LEAK * scheme.speed * step.stop / max(1.0, after.slowest_rate * step.stop)
    return {
        "steps": math.hypot(max(factor, 1.0) * within, _offset_error(step, start_norm, end_norm)),
        "width": max(factor, 1.0) * max(solved.discretisation, before.layer_error),
        "operator fit": fit_error * max(after.e_foldings, 1.0),
        "data fit": scheme.problem.forcing.error,
        "rounding": max(scheme.rounding, leak * min(factor, 1.0)),
    }


def add_step_at_rest(
    errors: AccumulatedError, scheme: Scheme, step: ScaledStep, after: State
) -> dict[str, float]:
    """As `add_solved_step`. Only the data have errors."""
    _carry_fit_errors(errors, scheme, step, after, max(after.norm, step.forcing.floor))
    return {
        "steps": _offset_error(step, after.norm),
        "data fit": scheme.problem.forcing.error,
        "rounding": scheme.rounding,
    }


def _gain_by_sources(scheme: Scheme, step: ScaledStep) -> float:
    """The most e-foldings that sources in u add to an error in the step; negative if they damp."""
    if not step.nonlinear:
        return 0.0
    slope, capacity = step.nonlinear.steepest, scheme.equation.capacity
    if math.isinf(slope):  # There is no bound, or no solve has converged that could give one.
        return LOST
    gain = slope * scheme.problem.forcing.span * step.length / capacity.peak
    return gain * capacity.contrast if gain > 0 else gain


def _rests_while_unstable(scheme: Scheme, step: ScaledStep, before: State, after: State) -> bool:
    """What will drive such a state away may be so faint that two runs both lose it, and agree.

    Under a drift, a disturbance that grows may be carried off before it matters.
    """
    if not (step.nonlinear and after.growth > 0 and scheme.equation.is_symmetric):
        return False
    slight = AT_REST * after.growth * step.length * after.norm
    if abs(after.norm - before.norm) >= slight:  # That spares a distance, which is costly.
        return False
    return after.function().distance(before.function()) < slight


def _offset_error(step: ScaledStep, *norms: float) -> float:
    """Where u follows the exterior closely, the unknown is too small to show this error."""
    size = max(*norms, float(step.forcing.offset.norm()))
    return step.forcing.offset_misfit / size if size else 0.0


def _carry_fit_errors(
    errors: AccumulatedError, scheme: Scheme, step: ScaledStep, after: State, norm: float
) -> None:
    """The steps that the solution remembers share a fit's effect, each by its length."""
    share = min(step.length * max(after.slowest_rate, 1 / step.stop), 1.0)
    if step.is_forced:  # The effects were found under the step's exponential.
        norm *= math.exp(step.e_foldings)
    norm = max(norm, SMALLEST / scheme.tolerance)
    for error in step.forcing.fit_errors:
        # A pulse adds all its error in one step, however short that is.
        at_once = min(error.effect * share / norm, error.relative)
        errors.carry("data fit", max(error.relative_to(norm) * math.sqrt(share), at_once))
