"""Problems whose numbers take a solve beyond the range of float64.

Solvers work in scaled units, so most extreme numbers do no harm, and none is refused in advance.
When the arithmetic does fail, the most extreme one is named as the cause.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from ndtnn.errors import InputError
from ndtnn.planning.plan import Plan
from ndtnn.problem.data import Datum, Formula, Samples
from ndtnn.problem.operators import Gaussian, Radial

EXTREME = 30  # Orders of magnitude from one. A product of ten milder numbers is still in range.
AT_THE_EDGE = 290  # Such a number leaves float64 no room for its own digits.
SAMPLED_POINTS = 64


@contextmanager
def blaming_extreme_numbers(plan: Plan) -> Iterator[None]:
    """Turn a failure of the arithmetic into a refusal, if an extreme number explains it."""
    try:
        yield
    except InputError:
        raise
    except (ArithmeticError, LookupError, ValueError, torch.linalg.LinAlgError):
        refuse_extreme_numbers(plan)
        raise


def refuse_extreme_numbers(plan: Plan, limit: float = EXTREME) -> None:
    """Raise `InputError` if the problem has a number more than `limit` orders from one."""
    orders = {(name, size): abs(math.log10(size)) for name, size in _sizes(plan) if size > 0}
    name, size = max(orders, key=orders.__getitem__)
    if orders[name, size] > limit:
        raise InputError(
            f"{name} is about {size:.0e}, which takes the solve beyond the range of float64; "
            "write the problem in units that bring it nearer to 1"
        ) from None


def _sizes(plan: Plan) -> Iterator[tuple[str, float]]:
    case = plan.case
    yield from (("a side of the domain", extent) for extent in case.domain.extents)
    yield "delta", plan.settings.delta or case.delta or 0.0
    yield "kernel.s", plan.settings.kernel.s
    data: list[tuple[str, object]] = [("source", case.source), ("exterior", case.exterior)]
    data += [(role.key, material) for role, material in case.materials.items()]
    data += [("", datum) for rule in case.conditions for datum in (rule.data, rule.transfer)]
    if case.evolving:
        data += [("time", case.evolving.span), ("initial", case.evolving.initial)]
    for part in case.operator:
        numbers = {key: value for key, value in vars(part).items() if key != "profile"}
        data += [(f"the operator's {key}", value) for key, value in numbers.items()]
        if isinstance(part, Gaussian):
            data += [("the operator's deviation", deviation) for deviation in part.deviations]
            data += [("the operator's shift", shift) for shift in part.shift if abs(shift) > 1]
        if isinstance(part, Radial):
            zero = torch.zeros(1, 1, dtype=torch.float64, device=plan.device)
            yield part.profile.name, float(part.profile.values(zero, zero[0]))
    for name, datum in data:
        if isinstance(datum, float):
            yield name, abs(datum)
        elif isinstance(datum, Samples):
            yield datum.name, float(abs(datum.values).max())
        elif isinstance(datum, Datum):
            yield datum.name, _largest_value(datum, plan)


def _largest_value(datum: Datum, plan: Plan) -> float:
    domain, evolving = plan.case.domain, plan.case.evolving
    box = domain.boxes[0]
    if evolving and datum.is_timed(domain.dim):
        box = (*box, evolving.interval)
    bounds = torch.tensor(box, dtype=torch.float64, device=plan.device)
    points = plan.random.fork("extremes").inside(bounds, SAMPLED_POINTS)
    if plan.case.is_curved:  # Its data may have poles in the boxes, where they are not used.
        is_known = isinstance(datum, Formula)
        values = (
            datum.values(points, torch.ones_like(points[:, 0]).long()) if is_known else 0 * points
        )
        return float(values.nan_to_num(0, 0, 0).abs().max())
    landmarks = datum.landmarks(box, plan.device)
    points = torch.cat([points, landmarks.points, landmarks.blends])
    normals = points.new_ones(len(points), dtype=torch.int64)
    return float(datum.values(points, normals).nan_to_num().abs().max())
