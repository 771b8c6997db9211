"""Measuring how near zero a negative reaction has brought an eigenvalue, before the solve.

Rough modes show it for a symmetric operator whose lowest eigenvalue is above zero. In any other
steady problem, inverse iteration finds the eigenvalue nearest zero, however many lie below it.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

from ndtnn.clock import Deadline, OutOfTimeError, TimeLimit
from ndtnn.equations.cells import constant_on_cells
from ndtnn.equations.growth import Resonance
from ndtnn.equations.right_hand_side import Load, RightHandSide
from ndtnn.errors import InputError
from ndtnn.planning.plan import Plan
from ndtnn.problem.roles import Role
from ndtnn.runs.loads import DATA_SHARE, LEAST_TOLERANCE, DataSeparator
from ndtnn.solvers.eigen import Eigenpairs
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.precision import NOISE
from ndtnn.tensors.quadrature import Panels, legendre
from ndtnn.tensors.separated import Separated

ROUGHLY = 0.03  # The tolerance of these solves, and the least misfit that calls for another one.
MILD = 0.25  # Of a bound on the lowest eigenvalue: a reaction above minus this magnifies nothing.
SINGULAR = 1e11  # A larger magnification leaves float64 no more than three digits.
# Each has closer fits than the last, since loose ones may misplace the eigenvalue.
MEASUREMENTS = 3
MOST_SWEEPS = 12
MOST_SOLVES = 6
SETTLED = 1.3  # The ratio of two successive gains of the inverse iteration.
DEGREE = 12  # Of its random start.


def tuned_plans(
    plan: Plan, loads: list[Load], separator: DataSeparator, limit: TimeLimit
) -> Iterator[tuple[Plan, list[Load]]]:
    """After each measurement, the plan and the loads, with coefficients as close as it needs."""
    for _ in range(MEASUREMENTS):
        deadline = limit.training()
        with limit.clock.on("estimate"):
            found = measured(plan, deadline)
        if found.magnification > 2 and not plan.settings.surrogate.tolerance:
            share = min(plan.formulation.fit_share(Role.REACTION), 1) / found.magnification
            closely = max(share * separator.tolerance, LEAST_TOLERANCE)
            with limit.clock.on("data"):
                deadline = deadline.share(DATA_SHARE)
                loads = separator.refit(loads, closely, deadline, coefficients=True)
        misfit = plan.equation.scales.fit_error / plan.resonance.magnification
        plan = replace(plan.with_loads(loads), resonance=found)
        yield plan, loads
        if misfit * found.magnification < ROUGHLY:
            return


def measured(plan: Plan, deadline: Deadline) -> Resonance:
    """For a steady problem or for modes. Raises `InputError` if the problem cannot be solved."""
    equation, growth = plan.equation, plan.equation.growth
    if plan.case.modes:
        modes = _rough_modes(plan, plan.case.modes, deadline)
        values = modes.values[: modes.count]
        return Resonance(max(1, *(value / modes.scales.size(value) for value in values)))
    if not all(term.symmetric for term in equation.terms):
        return _by_inverse_iteration(plan, deadline)._replace(is_definite=False)
    if plan.resonance.distance is None and growth < MILD * equation.scales.softest:
        return Resonance()
    if (edge := plan.formulation.continuum()) <= NOISE * plan.equation.stiffness:
        raise outweighed_jumps(plan.case.label, edge)
    modes = _rough_modes(plan, 1, deadline)
    lowest, doubt = modes.values[0] - growth, 3 * ROUGHLY * modes.scales.size(modes.values[0])
    if lowest > modes.scales.size(growth):
        return _at(plan, lowest)
    if lowest < -doubt:
        _check_past_the_first(plan, f"is about {lowest * equation.rate:.3g}")
        return _by_inverse_iteration(plan, deadline)._replace(is_definite=False)
    if not (found := _by_inverse_iteration(plan, deadline)).is_definite:
        _check_past_the_first(plan, "is just below zero")
    return found


def outweighed_jumps(label: str, edge: float) -> InputError:
    return InputError(
        f"{label}: the negative reaction outweighs the rate of jumps, so the "
        f"spectrum is continuous from {edge:.3g} on, and a steady solution need not exist; "
        "raise reaction, add a 'laplacian' part, or ask for 'time'"
    )


def at_an_eigenvalue(label: str) -> InputError:
    return InputError(
        f"{label}: no solution was found: the negative reaction puts an eigenvalue at "
        "zero, or too near it, or too many below it; change reaction, or ask for 'modes' or 'time'"
    )


def _at(plan: Plan, eigenvalue: float) -> Resonance:
    """If this eigenvalue of the terms is the nearest to zero, and the lowest if it is positive."""
    distance = abs(eigenvalue)
    return Resonance(
        max(1, (plan.equation.growth + eigenvalue) / distance),
        distance * plan.equation.stiffness,
        eigenvalue > 0,
    )


def _rough_modes(plan: Plan, count: int, deadline: Deadline) -> Eigenpairs:
    equation = replace(plan.equation, is_definite=True)
    one = constant_on_cells(equation.cells, plan.device)
    modes = Eigenpairs(equation, plan.new_format, one, count, ROUGHLY, plan.random.fork("rough"))
    while modes.steps < MOST_SWEEPS and not (modes.limit or modes.error <= ROUGHLY):
        modes.step(deadline)
        if deadline.passed:
            raise OutOfTimeError
    return modes


def _by_inverse_iteration(plan: Plan, deadline: Deadline) -> Resonance:
    """Each solve is tuned to the magnification that the last one has shown."""
    u, gain, found = _random_start(plan), 0.0, plan.resonance
    for _ in range(MOST_SOLVES):
        tuned = replace(plan, resonance=found._replace(is_definite=False))
        load = RightHandSide(plan.equation.weighted(u, ROUGHLY**2), ROUGHLY**2)
        solver = tuned.refiner(load, ROUGHLY)
        solver.reach(ROUGHLY, deadline)
        if deadline.passed:
            raise OutOfTimeError
        image, last = solver.function(), gain
        if not 0 < (gain := image.norm()) < math.inf:
            break
        found = _at(plan, math.copysign(1 / gain, image.inner(u)))
        u = image.times(1 / gain)
        if found.magnification > SINGULAR:
            break
        if solver.error < 10 * ROUGHLY and last / SETTLED < gain < last * SETTLED:
            return found
    if solver.error < 10 * ROUGHLY and found.magnification <= SINGULAR:
        return found
    raise at_an_eigenvalue(plan.case.label)


def _random_start(plan: Plan) -> Piecewise:
    """A product of polynomials with a part of every smooth mode, and with the norm one."""
    equation, random = plan.equation, plan.random.fork("resonance")
    weights = random.normal(equation.dim, DEGREE) / math.sqrt(DEGREE * equation.dim)
    weights[:, 0] = 1
    panels = Panels(weights.new_tensor([0, 1]), DEGREE)
    factors = weights @ legendre(2 * panels.nodes - 1, DEGREE).T
    whole, parts = Separated.product([panels] * equation.dim, list(factors)), []
    for cell in equation.cells:
        parts.append(whole.on([Panels(weights.new_tensor(ends), DEGREE) for ends in cell]))
    start = Piecewise(parts)
    return start.times(1 / start.norm())


def _check_past_the_first(plan: Plan, where: str) -> None:
    """Refuse the methods that need the energy to have a minimum."""
    plan = replace(plan, resonance=Resonance(is_definite=False))  # The default TNN gives way.
    settings, fix = plan.settings, "leave it out"
    methods = {
        "model=tnn": settings.model.name == "tnn",
        "optimizer=adam_lbfgs": settings.optimizer.name != "als",
        "a network of fixed features or rank": not plan.may_refine,
    }
    if not (method := next((name for name, is_used in methods.items() if is_used), None)):
        if plan.format_name != "train_sum":
            return
        method, fix = "a sum of trains on a union of boxes", "use one box, 'modes' or 'time'"
    raise InputError(
        f"{plan.case.label}: the negative reaction is past the first eigenvalue, which {where}, "
        f"so the energy has no minimum, and {method} needs one; {fix}, or raise reaction"
    )
