"""How the `laplacian` parts and the conductivity become one coefficient: checks, fits, errors."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import torch
from torch import Tensor

from ndtnn.adaptivity import budget
from ndtnn.equations.cells import breaks
from ndtnn.equations.coefficient_errors import CHECKED_POINTS, FIT_MARGIN
from ndtnn.equations.interfaces import Interfaces, find_corners, find_resistances
from ndtnn.equations.jumps.diffusivity import Diffusivity
from ndtnn.equations.materials import distinct_places, interfaces_of, relative_misfit, simplified
from ndtnn.equations.right_hand_side import Load, in_unit_coordinates
from ndtnn.errors import InputError
from ndtnn.planning import refusals
from ndtnn.planning.formulation import Bounds
from ndtnn.planning.placed_data import PlacedDatum, in_boxes
from ndtnn.problem.case import Case
from ndtnn.problem.data import Coefficient, Datum, TensorFunction
from ndtnn.problem.degenerate import DegenerateFace, degenerate_faces, off_the_faces
from ndtnn.problem.diffusivities import Entry, matrices_at
from ndtnn.problem.domain import Face, describe_point
from ndtnn.problem.inflow import spread_over
from ndtnn.problem.operators import Laplacian, OperatorPart
from ndtnn.problem.roles import Role, Sign
from ndtnn.surrogates.lowest import lowest
from ndtnn.surrogates.pixels import PIXELS, averaged, pixels_if_better
from ndtnn.surrogates.region import Region
from ndtnn.surrogates.surrogate import Fit, rms
from ndtnn.tensors.algebra import pointwise_product
from ndtnn.tensors.memory import ENTRIES_AT_ONCE
from ndtnn.tensors.multiplier import Multiplier
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.precision import LOSSLESS, NOISE
from ndtnn.tensors.random import Random

# Shares of the sides. A ν that vanishes on a face must be positive from the first on. The scales
# take its least value from the second on, since the elements adapt to the rest.
OFF_A_ZERO, TYPICALLY = 1e-3, 0.05
DISTANCES = [10 ** (-k / 2) for k in range(4, 29)]  # From such a face, where a fit is checked,
LINES = 2  # on twice so many lines.


@dataclass(frozen=True, eq=False)
class DiffusionData:
    """For a case whose a ν is not one number. `conductivities` is a's least and largest value."""

    case: Case
    loads: Sequence[Load]
    conductivities: Bounds
    target: float
    random: Random

    @property
    def data(self) -> list[PlacedDatum]:
        return [own for f in self._functions for own in in_boxes(self.case, f, Role.LAPLACIAN)]

    @property
    def parts(self) -> list[OperatorPart]:
        """The operator as its scales see it, with one isotropic Laplacian."""
        others = [part for part in self.case.operator if not isinstance(part, Laplacian)]
        return [*others, Laplacian(self._outline.isotropic)]

    @property
    def fit_share(self) -> float:
        """A fit's error is relative to the coefficient's size, and counts where that is least."""
        return LOSSLESS if self._faces else min(1.0, FIT_MARGIN / self._outline.contrast)

    def preferred(self, datum: PlacedDatum, fit: Fit) -> Fit:
        """Pixels for a rough conductivity, and for one with too many jumps to end elements at."""
        fit, region = pixels_if_better(fit, datum.data, self.case.domain, self.target), datum.region
        if region.dim not in PIXELS:
            return fit
        found = interfaces_of(self.case.domain, fit, self._tolerance, every_step=True)
        counts = [1 + len(places) for places in found]
        if max(counts) <= PIXELS[1] and math.prod(counts) <= (2 * PIXELS[region.dim]) ** region.dim:
            return fit
        whole = in_unit_coordinates(self.case.domain, fit.surrogate)
        pixels = averaged(lambda x: whole(self.case.domain.to_unit(x)), region, self.random.device)
        return pixels._replace(error=math.hypot(pixels.error, fit.error))

    @cached_property
    def diffusivity(self) -> Diffusivity:
        """It has no entries until the data have been fitted."""
        if not self.loads:
            return self._outline
        a, axes = self._fitted.get(self._conductivity), range(self.case.dim)

        @cache
        def conducted(value: Datum | None) -> Multiplier:
            factors = [own for own in (a, value and self._fitted[value]) if own]
            if not factors:
                return Multiplier.constant(1.0, 0, self.random.device)
            first, *second = (own.joined(LOSSLESS) for own in factors)
            whole = pointwise_product(first, *second) if second else first
            return Multiplier.rounded(axes, whole, NOISE)

        entries = []
        for weight, (row, column, value) in (*self._entries, *self._floors):
            if isinstance(value, Datum):
                entries.append((row, column, conducted(value).times(weight)))
            elif a:
                entries.append((row, column, conducted(None).times(weight * value)))
            else:
                entries.append(
                    (row, column, Multiplier.constant(weight * value, row, self.random.device))
                )

        def trace(points: Tensor) -> Tensor:
            own = (f(points) / self._outline.least[i] for i, j, f in entries if i == j)
            return sum(own, points.new_zeros(()))

        case, places, random = self.case, self._places, self.random
        corners = find_corners(
            trace, places, case.domain, case.boundary, case.periodic, random.fork("corners")
        )
        interfaces = Interfaces(places, corners)
        if any(places):
            resistances = find_resistances(trace, places, random.fork("resistances"))
            interfaces = interfaces._replace(resistances=resistances)
        error = math.hypot(*self._errors())
        return replace(self._outline, entries=tuple(entries), error=error, interfaces=interfaces)

    @property
    def _conductivity(self) -> Coefficient:
        return self.case.materials[Role.CONDUCTIVITY]

    @cached_property
    def _entries(self) -> list[tuple[float, Entry]]:
        identity = [Entry(axis, axis, 1.0) for axis in range(self.case.dim)]
        parts = (part for part in self.case.operator if isinstance(part, Laplacian))
        return [(part.weight, entry) for part in parts for entry in part.entries or identity]

    @cached_property
    def _functions(self) -> list[Datum]:
        values = (entry.value for _, entry in self._entries)
        return list(dict.fromkeys(value for value in values if isinstance(value, Datum)))

    # Before the data are fitted.

    @cached_property
    def _outline(self) -> Diffusivity:
        """The diffusivity without its entries. A ν that is not positive definite is refused."""
        (poorest, best), diagonal = self.conductivities, self._bounds
        if self._is_degenerate:
            self._check_zeros()
            inner = self._diagonal(TYPICALLY)
            diagonal = [(low, high) for (low, _), (_, high) in zip(inner, diagonal, strict=True)]
        least = tuple(poorest * low for low, _ in diagonal)
        waves = [(min(self.case.domain.extents) / side) ** 2 for side in self.case.domain.extents]
        isotropic = sum(nu * wave for nu, wave in zip(least, waves, strict=True)) / sum(waves)
        contrast = best / poorest * max(high / low for low, high in diagonal)
        contrast /= self._definiteness(self._is_degenerate * OFF_A_ZERO)
        sticky = (own.face for own in self._faces if own.is_sticky)
        return Diffusivity((), least, isotropic, contrast, sticky_faces=tuple(sticky))

    @cached_property
    def _bounds(self) -> list[Bounds]:
        return self._diagonal(0.0)

    @property
    def _is_degenerate(self) -> bool:
        return any(low <= refusals.ZERO * high for low, high in self._bounds)

    @cached_property
    def _faces(self) -> list[DegenerateFace]:
        return [*degenerate_faces(self.case, self._entries)] if self._is_degenerate else []

    def _diagonal(self, margin: float) -> list[Bounds]:
        """Bounds on each axis's entry of ν, from this share of the sides on."""
        regions = [*map(Region, off_the_faces(self.case, margin))]

        @cache
        def bounds(value: float | Datum) -> Bounds:
            if isinstance(value, float):
                return value, value
            found = [refusals.check_sign(value, r, Sign.NOT_NEGATIVE, self.random) for r in regions]
            return min(low for low, _ in found), max(high for _, high in found)

        diagonal = [(0.0, 0.0)] * self.case.dim
        for weight, (row, column, value) in self._entries:
            if row == column:
                (low, high), (more, most) = diagonal[row], bounds(value)
                diagonal[row] = low + weight * more, high + weight * most
        return diagonal

    def _check_zeros(self) -> None:
        """They may lie only on the faces of the bounding box."""
        for axis, (low, high) in enumerate(self._diagonal(OFF_A_ZERO)):
            if low <= refusals.ZERO * high:
                raise InputError(
                    f"{self.case.label}: laplacian: it {'reaches' if high else 'is'} 0 on axis "
                    f"{axis + 1}, and a degenerate diffusion is not served inside the domain; add "
                    f"a small value there{', or end the domain at the zero' if high else ''}"
                )

    def _definiteness(self, margin: float) -> float:
        """The least eigenvalue of ν, once that is scaled to ones on its diagonal."""
        if all(row == column for _, (row, column, _) in self._entries):
            return 1.0

        def eigenvalues(points: Tensor) -> Tensor:
            matrices = matrices_at(self._entries, points)
            return torch.linalg.eigvalsh(matrices / _sizes(matrices))[:, 0]

        rows, domain = max(1, ENTRIES_AT_ONCE // self.case.dim**2), self.case.domain
        if self._functions:
            function = TensorFunction("", lambda x: torch.cat([*map(eigenvalues, x.split(rows))]))
            boxes = off_the_faces(self.case, margin)
            found = [lowest(function, Region(box), self.random.fork(box)) for box in boxes]
            least, point = min(found, key=lambda own: own[0])
        else:
            point = domain.sample(1, self.random.fork("definiteness"))
            least = float(eigenvalues(point))
        if least <= refusals.ZERO:
            where = f" at {describe_point(point)}" if self._functions else ""
            raise InputError(
                f"{self.case.label}: laplacian: the matrix is not positive definite{where}: scaled "
                f"to ones on its diagonal, its least eigenvalue is {round(least, 12) + 0:.3g}; "
                "raise the diagonal, or make the other entries smaller"
            )
        return least

    # Once they are fitted.

    @cached_property
    def _tolerance(self) -> float:
        return max(budget.DATA * self.target * self.fit_share, NOISE)

    @cached_property
    def _loads(self) -> dict[Coefficient, list[Load]]:
        """Each varying coefficient's fits, box by box."""
        count, own = len(self.case.domain.boxes), self._of_role(Role.LAPLACIAN)
        loads: dict[Coefficient, list[Load]] = {
            function: own[k * count : (k + 1) * count] for k, function in enumerate(self._functions)
        }
        own = self._of_role(Role.CONDUCTIVITY)
        return loads | ({self._conductivity: own} if own else {})

    def _of_role(self, role: Role) -> list[Load]:
        return [load for load in self.loads if load.role is role]

    @cached_property
    def _places(self) -> tuple[tuple[float, ...], ...]:
        domain = self.case.domain
        fits = (load.fit for loads in self._loads.values() for load in loads)
        found = [interfaces_of(domain, fit, self._tolerance, every_step=True) for fit in fits]
        return tuple(
            distinct_places([x for own in found for x in own[axis]], breaks(domain, axis))
            for axis in range(domain.dim)
        )

    @cached_property
    def _fitted(self) -> dict[Coefficient, Piecewise]:
        domain, given = self.case.domain, (self._places, self._tolerance)
        return {
            value: Piecewise([simplified(domain, load.fit, *given) for load in loads])
            for value, loads in self._loads.items()
        }

    def _errors(self) -> Iterator[float]:
        """The RMS of each fit's error, relative to the coefficient at each point."""
        domain, a, random = self.case.domain, self._conductivity, self.random.fork("diffusivity")
        if a in self._fitted:
            yield relative_misfit(domain, self._fitted[a], a, self._loads[a], random)
        if self._functions:
            unit = domain.sample(min(CHECKED_POINTS, ENTRIES_AT_ONCE // domain.dim**2), random)
            if self._faces:  # The lines below look at the strips beside them.
                unit = unit.clamp(DISTANCES[0], 1 - DISTANCES[0])
            yield rms(self._misfits(unit))
        for face, exponent, _ in self._faces:
            unit, distances = self._beside(face)
            yield float((self._misfits(unit).clamp_max(1) * distances**exponent).max())

    def _beside(self, face: Face) -> tuple[Tensor, Tensor]:
        """Points of the unit box on lines that run into a face, and their distances from it."""
        feet = spread_over(self.case.domain.unit_box(face.box), LINES).to(self.random.device)
        unit = feet.repeat_interleave(len(DISTANCES), 0)
        distances = unit.new_tensor(DISTANCES).repeat(len(feet))
        unit[:, face.axis] -= face.side * distances
        return unit, distances

    @cached_property
    def _floors(self) -> list[tuple[float, Entry]]:
        """Constants that keep the fitted ν positive beside the faces where it vanishes."""
        floors = []
        for face in (own.face for own in self._faces):
            unit, axis = self._beside(face)[0], face.axis
            own = ((w, f) for w, (i, j, f) in self._entries if i == j == axis)
            fits = (w * self._fitted[f](unit) for w, f in own if isinstance(f, Datum))
            if (least := float(sum(fits, unit.new_zeros(())).min())) < 0:
                floors.append((1.0, Entry(axis, axis, -2 * least)))
        return floors

    def _misfits(self, unit: Tensor) -> Tensor:
        """Those of ν, relative to its size at each point of the unit box."""
        points = self.case.domain.from_unit(unit)
        values = {function: self._fitted[function](unit) for function in self._functions}
        given = matrices_at(self._entries, points)
        fitted = matrices_at([*self._entries, *self._floors], points, values)
        return ((fitted - given) / _sizes(given)).abs().amax((1, 2)).nan_to_num(0)


def _sizes(matrices: Tensor) -> Tensor:
    """√(ν_ii ν_jj) for (N, d, d) matrices."""
    roots = matrices.diagonal(dim1=1, dim2=2).sqrt()
    return roots[:, :, None] * roots[:, None]
