"""Fitting the components of a drift, each on the axes that it depends on."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from ndtnn.equations.jumps.velocity import Component, Velocity
from ndtnn.equations.right_hand_side import Load, fits_of
from ndtnn.errors import InputError
from ndtnn.planning.placed_data import PlacedDatum
from ndtnn.problem.case import Case
from ndtnn.problem.data import Datum, Formula, is_written_zero
from ndtnn.problem.domain import Domain
from ndtnn.problem.inflow import ways_out
from ndtnn.problem.operators import Drift, Transport
from ndtnn.problem.roles import Role
from ndtnn.surrogates.region import Region
from ndtnn.surrogates.surrogate import Surrogate
from ndtnn.tensors.multiplier import Multiplier
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.precision import LOSSLESS, NOISE
from ndtnn.tensors.separated import Separated


@dataclass(frozen=True, eq=False)
class _OnItsAxes(Formula):
    """A formula whose coordinates stand for these `axes` of the domain."""

    axes: tuple[int, ...]

    def not_finite(self, point: Tensor) -> InputError:
        pairs = zip(self.axes, point.tolist(), strict=True)
        place = ", ".join(f"x{axis + 1} = {x:.6g}" for axis, x in pairs)
        return InputError(
            f"{self.name} is not finite at {place}; change it, or leave that out of the domain"
        )


class _Written(NamedTuple):
    part: Drift
    axis: int
    datum: Datum  # A function of `axes`.
    axes: tuple[int, ...]


def drift_data(case: Case) -> list[PlacedDatum]:
    """Each component that is not zero, in each box."""
    return [
        PlacedDatum(datum, Region(tuple(box[axis] for axis in axes)), Role.DRIFT)
        for _, _, datum, axes in _components(case)
        for box in case.domain.boxes
    ]


def check_steady_drift(case: Case) -> None:
    """With nothing but a drift, a steady u is fixed by its inflow data, or by what flows out."""
    if not ways_out(case.domain, case.periodic, case.operator):
        raise InputError(
            "no steady solution: the operator is only a drift, and no face gives it inflow data or "
            "lets 'transport' out; give a reaction above 0, a 'laplacian' part, or 'time'"
        )


def fitted_velocity(case: Case, loads: Sequence[Load]) -> Velocity:
    """From the fits of `drift_data`. Before there are any, it has no components."""
    domain, fits = case.domain, fits_of(loads, Role.DRIFT)
    if not fits:
        return Velocity()
    # What is below the fits' own error would only raise the operator's ranks.
    tolerance = max([10 * NOISE, *(fit.error for fit in fits if fit.method != "exact")])
    components, misfits, count = [], [], len(domain.boxes)
    for index, (part, axis, _, axes) in enumerate(_components(case)):
        own = fits[index * count : (index + 1) * count]
        pieces = Piecewise([_in_unit_coordinates(domain, axes, fit.surrogate) for fit in own])
        speed = Multiplier.rounded(axes, pieces.joined(LOSSLESS), tolerance).times(part.weight)
        components.append(Component(axis, isinstance(part, Transport), speed))
        misfits.append(part.weight * max(max(fit.error, tolerance) * fit.size for fit in own))
    moving = tuple(own for own in components if own.speed.function.scale)
    return Velocity(moving, tolerance, math.hypot(*misfits))


def _components(case: Case) -> Iterator[_Written]:
    """The boxes of a union may overlap along some of the axes, so there all axes are kept."""
    for part in (part for part in case.operator if isinstance(part, Drift)):
        for axis, datum in enumerate(part.velocity):
            if is_written_zero(datum):
                continue
            if isinstance(datum, Formula) and len(case.domain.boxes) == 1:
                axes = tuple(sorted(datum.node.axes)) or (axis,)
                node = datum.node.moved({old: new for new, old in enumerate(axes)})
                yield _Written(part, axis, _OnItsAxes(datum.name, node, axes), axes)
            else:
                yield _Written(part, axis, datum, tuple(range(case.dim)))


def _in_unit_coordinates(domain: Domain, axes: Sequence[int], surrogate: Surrogate) -> Separated:
    along = zip(axes, surrogate.axes, strict=True)
    grid = [domain.unit_panels(axis, basis.panels) for axis, basis in along]
    return Separated(grid, [basis.inside for basis in surrogate.axes], surrogate.cores)
