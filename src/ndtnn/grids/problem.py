"""A problem as a grid reads it: point by point, in its own units."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial

import torch
from torch import Tensor

from ndtnn.errors import InputError
from ndtnn.grids.close_up import close_domain
from ndtnn.grids.shape import Shape
from ndtnn.problem.case import Case
from ndtnn.problem.cells import Cells
from ndtnn.problem.data import Coefficient, Datum, DerivedFlux, Samples
from ndtnn.problem.diffusivities import matrices_at
from ndtnn.problem.domain import describe_point
from ndtnn.problem.kernel import Kernel
from ndtnn.problem.manufactured import Combination
from ndtnn.problem.operators import Drift, Laplacian
from ndtnn.problem.roles import Role, Sign

ROUNDING = 1e-12  # Of a coefficient's largest value: one that is less below zero is zero.


@dataclass(frozen=True, eq=False)
class GridProblem:
    """Each method takes (P, d) points, and refuses a datum that is not valid at one of them.

    So ask only where a datum is used: in the domain, on its own boundary, or outside.
    `kernel` is the paper's, or None beside an operator. `tables` has each table as a function.
    """

    case: Case
    kernel: Kernel | None
    tolerance: float
    device: torch.device
    tables: Mapping[Samples, Datum] = field(default_factory=dict)
    wider: "GridProblem | None" = None  # Of which this is a close-up.

    def close_up(self) -> "GridProblem":
        """The same problem in boxes that fit its shape, since a lattice covers them all."""
        if (domain := close_domain(self.shape)) == self.case.domain:
            return self
        return replace(self, case=replace(self.case, domain=domain), wider=self).close_up()

    @property
    def stated_shape(self) -> Shape:
        """The shape in the boxes that were given, which a solution keeps."""
        return self.wider.stated_shape if self.wider else self.shape

    @cached_property
    def shape(self) -> Shape:
        return Shape.of(self.case, self.device)

    @property
    def dim(self) -> int:
        return self.case.dim

    def values(
        self, datum: Coefficient, points: Tensor, time: float | None = None, sign: Sign = Sign.ANY
    ) -> Tensor:
        """(P,) values of any datum. One that does not depend on the `time` ignores it."""
        if not isinstance(datum, Datum | Samples):
            return points.new_full((len(points),), datum)
        return _signed(datum.name, self._on_faces(datum, points, time, 0), points, sign)

    def source(self, points: Tensor, time: float | None = None) -> Tensor:
        return self.values(self.case.source, points, time)

    @cached_property
    def coefficients(self) -> list[Datum]:
        """Those of a source that depends on u, if they vary in space."""
        sources = (source for source in self.case.nonlinear if source.rule is None)
        data = (datum for source in sources for datum in source.coefficients)
        return [datum for datum in data if datum.varies_in_space(self.dim)]

    @cached_property
    def coefficients_in_space(self) -> list[Callable[[Tensor], Tensor]]:
        """The same as functions of the points: at the ends of the span, if they change."""
        return [
            partial(self.values, datum, time=time)
            for datum in self.coefficients
            for time in (self.case.interval if datum.is_timed(self.dim) else None) or [None]
        ]

    def material(self, role: Role, points: Tensor) -> Tensor:
        """The conductivity, the capacity or the reaction."""
        return self.values(self.case.materials[role], points, sign=role.sign)

    def exterior(self, points: Tensor, time: float | None = None) -> Tensor:
        return self.values(self.case.exterior or 0.0, points, time)

    def boundary_data(
        self, rule: int, points: Tensor, normals: Tensor, time: float | None = None
    ) -> Tensor:
        """A rule's value, flux or ambient value, at points with these (P, d) outward normals."""
        datum = self.case.conditions[rule].data
        if not isinstance(datum, DerivedFlux | Combination):
            return self.values(datum, points, time)
        # A datum derived from `exact` is affine in the normal, and known along the axes.
        along = [self._on_faces(datum, points, time, axis + 1) for axis in range(self.dim)]
        mean = (along[0] + self._on_faces(datum, points, time, -1)) / 2
        return mean + ((torch.stack(along, 1) - mean[:, None]) * normals).sum(1)

    def transfer(self, rule: int, points: Tensor) -> Tensor:
        """A Robin rule's coefficient."""
        return self.values(self.case.conditions[rule].transfer or 0.0, points, sign=Role.ROBIN.sign)

    def diffusivity(self, points: Tensor) -> Tensor:
        """(P, d, d): a ν, summed over the Laplacians."""
        parts = [part for part in self.case.operator if isinstance(part, Laplacian)]
        entries = [(part.weight, entry) for part in parts for entry in part.entries]
        matrices = matrices_at(entries, points)
        matrices.diagonal(dim1=1, dim2=2).add_(sum(p.weight for p in parts if not p.entries))
        if entries and len(points):
            # Only one matrix need be looked at if no entry varies.
            varies = any(isinstance(entry.value, Datum) for _, entry in entries)
            spectra = torch.linalg.eigvalsh(matrices if varies else matrices[:1])
            name = f"{self.case.label}: the laplacian's least eigenvalue"
            _signed(name, spectra[:, 0] + ROUNDING * spectra[:, -1], points, Sign.NOT_NEGATIVE)
        return matrices * self.material(Role.CONDUCTIVITY, points)[:, None, None]

    def velocity(self, kind: type[Drift], points: Tensor) -> Tensor:
        """(P, d): b, summed over the `Advection` parts, the `Transport` parts, or all `Drift`."""
        total = torch.zeros_like(points)
        for part in self.case.operator:
            if isinstance(part, kind):
                total += part.weight * torch.stack(
                    [self.values(b, points) for b in part.velocity], 1
                )
        return total

    @cached_property
    def _within(self) -> Callable[[Cells], Cells]:
        return cache(
            lambda cells: cells.within(lambda x: self.shape.contains(x.to(self.device)).cpu())
        )

    def _on_faces(
        self, given: Datum | Samples, points: Tensor, time: float | None, normal: int
    ) -> Tensor:
        """The values as on faces with this normal, which is 0 in the volume."""
        datum = self.tables[given] if isinstance(given, Samples) else given
        datum = self._within(datum) if isinstance(datum, Cells) else datum
        if not len(points):
            return points[:, 0]
        if datum.is_timed(self.dim):
            assert time is not None
            points = torch.cat([points, points.new_full((len(points), 1), time)], 1)
        return datum(points, torch.full((len(points),), normal, device=points.device))


def _signed(name: str, values: Tensor, points: Tensor, sign: Sign) -> Tensor:
    """The values, unless one has the wrong sign."""
    if sign is Sign.ANY or not len(values):
        return values
    least, row = values.min(0)
    if not sign.allows(float(least), (sign is Sign.NOT_NEGATIVE) * ROUNDING * float(values.max())):
        raise InputError(
            f"{name} is {least:.3g} at {describe_point(points[row])}; it must be {sign.value}"
        )
    return values.clamp_min(0)
