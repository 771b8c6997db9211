"""Solving a steady problem again, for the probes that its ordinary solution does not serve."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ndtnn.clock import Deadline
from ndtnn.equations.equation import MAX_CELL_DIM
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.reporting.probing import Known, Prober, Values, relative
from ndtnn.solvers.steady import LOOSEST, SteadySolver

CLOSE = 0.3  # In unit coordinates: probes within this distance of one share its solve.
ELEMENT_SHARE = 0.4  # Of a probe's tolerance, under a focus.
TIGHTENING = (5, 30)  # The range of the ratio of one tolerance to the next.
GAIN = 0.6  # A point's error falls at least like this power of the tolerance.
MARGIN = 1.5  # Over the errors that no tighter solve can lower.
MAX_ROUNDS = 8


def improved(prober: Prober, found: Values, b: RightHandSide, deadline: Deadline) -> Values:
    plan, points = prober.plan, prober.points
    values, errors, scales = (column.clone() for column in found)
    waiting = ~(errors <= plan.probe_target)
    while waiting.any() and not deadline.passed:
        if plan.equation.dim <= MAX_CELL_DIM:
            group, refiner = waiting, plan.refiner(b, min(plan.target, LOOSEST))
            if plan.equation.dim == 1:  # A small value needs more digits, and a line's are cheap.
                refiner.worthwhile = 0.0
        else:
            group = waiting & ((points - points[waiting][0]).norm(dim=1) <= CLOSE)
            tolerance = min(ELEMENT_SHARE * plan.probe_target, LOOSEST)
            refiner = plan.focused(b, tolerance, points[group].mean(0).tolist())
        share = deadline.share(max(float(group.sum() / waiting.sum()), 0.5))
        for closer in _settling(prober, refiner, points[group], share):
            # An earlier value that a later one contradicts was less sure than it seemed.
            doubts = (errors * scales)[group].maximum((values[group] - closer.values).abs())
            keep = doubts < closer.errors * closer.scales
            scales[group] = torch.where(keep, scales[group], closer.scales)
            values[group] = torch.where(keep, values[group], closer.values)
            errors[group] = torch.where(keep, errors[group], closer.errors)
        waiting = waiting & ~group
    return Values(values, errors, scales)


def _settling(
    prober: Prober, refiner: SteadySolver, points: Tensor, deadline: Deadline
) -> Iterator[Values]:
    """Readings from ever tighter solves."""
    equation, target = prober.plan.equation, prober.plan.probe_target
    rest = math.hypot(refiner.right_hand_side.error, equation.scales.rounding_error)
    density, tolerance = None, refiner.tolerance
    if refiner.weight:  # Its mesh keeps to the first tolerance.
        density, rest = refiner.weight.factor, math.hypot(rest, refiner.format.tolerance)
        tolerance /= math.sqrt(equation.dim)
    last: tuple[float, Tensor] | None = None
    for _ in range(MAX_ROUNDS):
        refiner.reach(tolerance, deadline)
        if not refiner.error < 1:
            return
        known = Known(refiner.function(), refiner.error, rest)
        seen, errors = prober.measured(known, points, density)
        if last and (fall := (refiner.error / last[0]) ** GAIN) < 1 / 2:
            # The change since the last solve shows what the short elements really leave.
            plain = seen._replace(crowding=torch.ones_like(errors))
            errors = prober.errors(known, plain, points, density)
            errors = errors.maximum(fall * (seen.values - last[1]).abs())
        yield (found := prober.judged(known.u, points, seen, errors))
        fixed = prober.operators_part(seen, points).hypot(rest * seen.typical)
        floors = relative(fixed, found.scales)
        excess = float((found.errors / (MARGIN * floors).clamp_min(target)).max())
        is_stuck = refiner.limit or refiner.aim > tolerance or not refiner.error
        if not excess > 1 or is_stuck or deadline.passed:
            return
        last = refiner.error, seen.values
        tolerance = refiner.error / min(max(3 * excess, TIGHTENING[0]), TIGHTENING[1])
