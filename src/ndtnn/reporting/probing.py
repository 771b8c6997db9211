"""The solution's values at the centre and at the probes, each with its own error."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.adaptivity import budget
from ndtnn.equations.equation import MAX_CELL_DIM
from ndtnn.equations.forcing import typical
from ndtnn.equations.right_hand_side import Load, in_unit_coordinates
from ndtnn.planning.plan import Plan
from ndtnn.problem.data import Datum
from ndtnn.problem.distances import wall_distances
from ndtnn.problem.questions import Point, centre_of
from ndtnn.problem.roles import Role
from ndtnn.reporting.point_scales import error_scales, in_end_elements
from ndtnn.solvers import point_errors
from ndtnn.solvers.point_errors import (
    REACH,
    Reading,
    WeightedTrain,
    neighbours,
    root_mean_square,
)
from ndtnn.tensors.measure import Density
from ndtnn.tensors.piecewise import Piecewise

FAINT_CENTRE = 0.2  # Of u's root mean square: the least scale for the error at the centre.
DAMPING = 1000  # The equation may shrink a narrow peak of the source by this factor.
SMOOTH = 30  # A point of smooth data feels up to so many times their error in L².
GROSS = 0.1  # `DAMPING` is only a bound, so a loss that it predicts counts only above this.


class Approximation(NamedTuple):
    """A function, with the relative L² errors of its solver and of all else."""

    u: Piecewise
    solver_error: float
    other_error: float
    is_regained: bool = False  # As in `point_errors.reading`.


class ProbeValues(NamedTuple):
    """Each is (N,). The errors are relative to the scales, which are |values| except on a zero."""

    values: Tensor
    errors: Tensor
    scales: Tensor

    def metrics(self) -> dict[str, float]:
        figures: dict[str, float] = {}
        for k, (value, error, scale) in enumerate(torch.stack(self, 1).tolist(), 1):
            figures |= {f"probe_{k}": value, f"probe_{k}_error": error}
            if scale > abs(value):
                figures[f"probe_{k}_scale"] = scale
        return figures

    def improved(self, group: Tensor, closer: "ProbeValues") -> "ProbeValues":
        """With a later solve's values for a `group` of the probes, where those are better."""
        values, errors, scales = columns = [column.clone() for column in self]
        # An earlier value's error is at least its distance from the later value.
        earlier_errors = (errors * scales)[group].maximum((values[group] - closer.values).abs())
        keep = earlier_errors < closer.errors * closer.scales
        for column, later in zip(columns, closer, strict=True):
            column[group] = column[group].where(keep, later)
        return ProbeValues(*columns)


@dataclass(frozen=True, eq=False)
class ProbeReader:
    plan: Plan
    loads: Sequence[Load]
    share: float = 1.0  # Of the usual tolerance, to which the right-hand side was rounded.
    origins: Tensor | None = None  # (N, k, d): in time, points that each probe's value comes from.

    @property
    def points(self) -> Tensor:
        return self._located(self.plan.case.probes)

    def at_the_centre(self, u: Piecewise, best: Approximation) -> float:
        """u's relative error. `best` is u, or a solution that is more accurate."""
        centre = self._located([centre_of(self.plan.equation.domain)])
        reading, errors = self.measure(best, centre)
        if best.u is not u:
            errors = errors.hypot(u(centre) - reading.values)
        return float(relative(errors, reading.sizes.maximum(FAINT_CENTRE * reading.typical)))

    def read(self, approximation: Approximation) -> ProbeValues:
        return self.relative_values(
            approximation.u, self.points, *self.measure(approximation, self.points)
        )

    def relative_values(
        self, u: Piecewise, points: Tensor, reading: Reading, errors: Tensor
    ) -> ProbeValues:
        """A reading, with its absolute errors made relative."""
        random = self.plan.random.fork("points")
        scales = error_scales(self.plan.equation, u, points, reading, errors, random)
        # A value of exactly zero would make its relative error infinite.
        scales = scales.maximum(torch.finfo(errors.dtype).eps * errors.nan_to_num(posinf=0))
        return ProbeValues(reading.values, relative(errors, scales), scales)

    def measure(
        self, approximation: Approximation, points: Tensor, density: Density | None = None
    ) -> tuple[Reading, Tensor]:
        """The reading at the points, and its absolute errors."""
        error = approximation.solver_error if math.isfinite(approximation.solver_error) else 0.0
        domain, random = self.plan.equation.domain, self.plan.random.fork("points")
        given = approximation.u, domain, points, error, random, density
        reading = point_errors.reading(*given, is_regained=approximation.is_regained)
        return reading, self.absolute_errors(approximation, reading, points, density)

    def absolute_errors(
        self,
        approximation: Approximation,
        reading: Reading,
        points: Tensor,
        density: Density | None,
    ) -> Tensor:
        errors = reading.errors(approximation.solver_error, approximation.other_error).hypot(
            self.operator_error(reading, points)
        )
        if (equation := self.plan.equation).scales.is_steep_at_walls:
            rise = (reading.values - equation.offset).abs()
            errors = errors.hypot(rise * in_end_elements(equation, approximation.u, points))
        if equation.dim <= MAX_CELL_DIM or not math.isfinite(approximation.solver_error):
            return errors
        return errors.hypot(reading.sizes * self._unresolved_data(approximation, points, density))

    def operator_error(self, reading: Reading, points: Tensor) -> Tensor:
        """The absolute error that the operator's fit leaves: nearly a share of the value itself."""
        plan = self.plan
        everywhere = (
            plan.formulation.fit_error_at_a_point * reading.sizes.sqrt() * reading.typical.sqrt()
        )
        if not plan.equation.scales.is_steep_at_walls:
            return everywhere
        rise = (reading.values - plan.equation.offset).abs()
        distances = wall_distances(plan.equation.domain, plan.equation.periodic, points)
        # Towards a wall the error falls with u itself, and not with u at the neighbours.
        depths = distances / (REACH * min(plan.equation.domain.extents))
        everywhere = everywhere * relative(rise, reading.sizes).maximum(depths).clamp_max(1)
        return everywhere.hypot(rise * plan.equation.scales.fit_error_beside_walls(distances))

    def _unresolved_data(
        self, approximation: Approximation, points: Tensor, density: Density | None
    ) -> Tensor:
        """The share of the data near each point that is too small in L² to be resolved."""
        plan, shares = self.plan, points.new_zeros(len(points))
        data = {Role.SOURCE: plan.case.source, Role.INITIAL: plan.initial}
        if plan.case.evolving and density:  # They were fitted and rounded under that density.
            return shares
        for load in typical(self.loads, plan.case.dim) if plan.case.evolving else self.loads:
            datum = data.get(load.role)
            if isinstance(datum, Datum) and not datum.is_constant:
                shares = shares.maximum(self._lost(datum, load, approximation, points, density))
        return shares

    def _lost(
        self,
        datum: Datum,
        load: Load,
        approximation: Approximation,
        points: Tensor,
        density: Density | None,
    ) -> Tensor:
        plan, domain, fit = self.plan, self.plan.equation.domain, load.fit
        near = neighbours(approximation.u, points, plan.random.fork("points"))
        near = near if self.origins is None else self.origins
        f, shares = in_unit_coordinates(domain, fit.surrogate), points.new_zeros(len(points))
        start, stop = points.new_tensor(f.box).T
        if not (in_box := ((near >= start) & (near <= stop)).all(2).all(1)).any():
            return shares
        x = near[in_box].flatten(0, 1)
        true = fitted = f(x)
        if not datum.is_timed(plan.case.dim):
            true = datum.values(domain.from_unit(x), x.new_zeros(len(x), dtype=torch.int64))
        unfitted = ((true - fitted).abs() - fit.error * fit.size).clamp_min(0)
        unseen, gross = min(DAMPING * approximation.solver_error, 1e-2), GROSS
        if plan.case.evolving:  # The elements need not resolve what is below the tolerance.
            unseen = max(approximation.solver_error, plan.target)
            gross = min(GROSS, SMOOTH * plan.target)
        plain = WeightedTrain(f, None)
        unsolved = (WeightedTrain(f, density) if density else plain).lost_below(x, unseen)
        rounded = plain.lost_below(x, budget.LOAD * self.share * plan.target)
        parts = torch.stack([unfitted, unsolved, rounded]).view(3, -1, near.shape[1])
        sizes = root_mean_square(true.view(-1, near.shape[1])).clamp_min(fit.size)
        lost = parts.abs().median(2).values if self.origins is None else parts.abs().mean(2)
        lost = relative(lost, sizes)
        lost[1] *= lost[1] > gross
        shares[in_box] = lost.amax(0)
        return shares

    def _located(self, points: Sequence[Point]) -> Tensor:
        table = torch.tensor(points, dtype=torch.float64, device=self.plan.device)
        equation = self.plan.equation
        table = table.view(-1, equation.dim)
        if equation.boundary.is_enclosed:  # A point may stay on its wall.
            return equation.domain.to_unit(table).clamp(0, 1)
        return equation.domain.locate(table)[0]


def relative(errors: Tensor, sizes: Tensor) -> Tensor:
    return errors / sizes.clamp_min(torch.finfo(sizes.dtype).tiny)
