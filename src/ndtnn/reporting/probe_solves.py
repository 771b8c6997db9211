"""Solving a steady problem again, for the probes that have missed their tolerance."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ndtnn.clock import Deadline
from ndtnn.equations.equation import MAX_CELL_DIM
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.reporting.probing import Approximation, ProbeReader, ProbeValues, relative
from ndtnn.solvers.steady import LOOSEST, SteadySolver

CLOSE = 0.3  # In unit coordinates: probes within this distance of one share its solve.
ELEMENT_SHARE = 0.4  # Of a probe's tolerance, for the elements of a weighted solve.
TIGHTENING = (5, 30)  # The range of the ratio of one tolerance to the next.
POINT_RATE = 0.6  # A point's error falls at least like this power of the tolerance.
MARGIN = 1.5  # Tightening ends within this factor of the errors that it cannot lower.
MAX_ROUNDS = 8


def solve_for_probes(
    reader: ProbeReader, found: ProbeValues, b: RightHandSide, deadline: Deadline
) -> ProbeValues:
    """In few dimensions one tighter solve serves all. In many, each group has a weighted solve."""
    plan, points = reader.plan, reader.points
    waiting = ~(found.errors <= plan.probe_target)
    while waiting.any() and not deadline.passed:
        group = next_group(points, waiting, plan.equation.dim > MAX_CELL_DIM)
        if plan.equation.dim <= MAX_CELL_DIM:
            solver = plan.refiner(b, min(plan.target, LOOSEST))
            if plan.equation.dim == 1:  # A small value needs more digits, which are cheap here.
                solver.worthwhile = 0.0
        else:
            tolerance = min(ELEMENT_SHARE * plan.probe_target, LOOSEST)
            solver = plan.focused(b, tolerance, points[group].mean(0).tolist())
        share = deadline.share(max(float(group.sum() / waiting.sum()), 0.5))
        for closer in _tightening(reader, solver, points[group], share):
            found = found.improved(group, closer)
        waiting = waiting & ~group
    return found


def next_group(points: Tensor, waiting: Tensor, is_weighted: bool) -> Tensor:
    """Which of the waiting probes share the next solve."""
    is_close = (points - points[waiting][0]).norm(dim=1) <= CLOSE
    return waiting & is_close if is_weighted else waiting


def _tightening(
    reader: ProbeReader, solver: SteadySolver, points: Tensor, deadline: Deadline
) -> Iterator[ProbeValues]:
    """The values at the points from ever tighter solves."""
    equation, target = reader.plan.equation, reader.plan.probe_target
    other_error = math.hypot(solver.right_hand_side.error, equation.scales.rounding_error)
    density, tolerance = None, solver.tolerance
    if solver.weight:  # Its mesh keeps to the first tolerance.
        density, other_error = (
            solver.weight.on,
            math.hypot(other_error, solver.format.tolerance),
        )
        tolerance /= math.sqrt(equation.dim)
    last: tuple[float, Tensor] | None = None
    for _ in range(MAX_ROUNDS):
        solver.reach(tolerance, deadline)
        if not solver.error < 1:
            return
        approximation = Approximation(solver.function(), solver.error, other_error)
        reading, errors = reader.measure(approximation, points, density)
        if last and (reduction := (solver.error / last[0]) ** POINT_RATE) < 1 / 2:
            # The change since the last solve shows what the short elements really leave.
            uncrowded = reading._replace(crowding=torch.ones_like(errors))
            errors = reader.absolute_errors(approximation, uncrowded, points, density)
            errors = errors.maximum(reduction * (reading.values - last[1]).abs())
        yield (found := reader.relative_values(approximation.u, points, reading, errors))
        fixed = reader.operator_error(reading, points).hypot(other_error * reading.typical)
        floors = relative(fixed, found.scales)
        excess = float((found.errors / (MARGIN * floors).clamp_min(target)).max())
        is_stuck = solver.limit or solver.aim > tolerance or not solver.error
        if not excess > 1 or is_stuck or deadline.passed:
            return
        last = solver.error, reading.values
        tolerance = solver.error / min(max(3 * excess, TIGHTENING[0]), TIGHTENING[1])
