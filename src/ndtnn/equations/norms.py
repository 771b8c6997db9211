"""Norms and errors over the domain, by quadrature on separated forms."""

import math
from collections.abc import Sequence

from ndtnn.equations.equation import Equation
from ndtnn.equations.pointwise import Smoothed
from ndtnn.problem.data import Datum, TensorFunction
from ndtnn.problem.domain import Domain
from ndtnn.surrogates.region import Region
from ndtnn.surrogates.separate import separate
from ndtnn.tensors.algebra import distance, inner, norm, sobolev_distances
from ndtnn.tensors.quadrature import Grid
from ndtnn.tensors.random import Random
from ndtnn.tensors.separated import Separated

SMOOTHING_TOLERANCE = 1e-6


def relative_distance(domain: Domain, u: Separated, v: Separated) -> float:
    """‖u − v‖ / ‖v‖ in L²(Ω)."""
    boxes = domain.unit_boxes
    gap = math.hypot(*(distance(u.within(box), v.within(box)) for box in boxes))
    return gap and gap / domain_norm(domain, v)


def domain_norm(domain: Domain, u: Separated) -> float:
    """‖u‖ in L²(Ω), in unit coordinates."""
    return math.hypot(*(norm(u.within(box)) for box in domain.unit_boxes))


def integral(domain: Domain, u: Separated) -> float:
    """∫_Ω u in the problem's own units."""
    one = Separated.one(u.grid)
    unit = sum(inner(u, one.within(box)) for box in domain.unit_boxes)
    return math.prod(domain.extents, start=unit)


class ExactErrors:
    """L² and H¹ errors against a known local solution, which only this class ever samples."""

    def __init__(
        self, equation: Equation, grid: Grid, exact: Datum, tolerance: float, random: Random
    ) -> None:
        self.equation, self.domain, self.random = equation, equation.domain, random
        self.exact, self.fit_error = self._on_boxes(exact, grid, tolerance)
        self.norms = self._gaps([part.times(0) for part in self.exact])

    def __call__(self, u: Separated) -> dict[str, float]:
        return self._report([u] * len(self.exact), ("l2", "h1"))

    def smoothed(self, u: Separated) -> dict[str, float]:
        """The H¹ error of S_δu. On a union of boxes the quotient is separated by cross."""
        smoothed = Smoothed(self.equation, u)
        if single := smoothed.separated():
            parts = [single]
        else:
            datum = TensorFunction(
                "the smoothed solution", lambda x: smoothed(self.domain.to_unit(x))
            )
            parts, _ = self._on_boxes(datum, u.grid, SMOOTHING_TOLERANCE)
        return self._report(parts, (None, "h1_smoothed"))

    def _report(self, parts: list[Separated], names: Sequence[str | None]) -> dict[str, float]:
        metrics = {}
        for name, gap, size in zip(names, self._gaps(parts), self.norms, strict=True):
            if name:
                metrics[f"{name}_error"] = math.prod(map(math.sqrt, self.domain.extents), start=gap)
                metrics[f"{name}_relative"] = gap / size if size else math.nan
        return metrics

    def _gaps(self, parts: list[Separated]) -> tuple[float, float]:
        gaps = [
            sobolev_distances(part.on(exact.grid).within(box), exact, self.domain.extents)
            for part, exact, box in zip(parts, self.exact, self.domain.unit_boxes, strict=True)
        ]
        values, slopes = (math.hypot(*column) for column in zip(*gaps, strict=True))
        return values, math.hypot(values, slopes)

    def _on_boxes(
        self, datum: Datum, grid: Grid, tolerance: float
    ) -> tuple[list[Separated], float]:
        """The datum on each box, on a grid that resolves both it and functions on `grid`."""
        parts, errors = [], []
        for box, unit in zip(self.domain.boxes, self.domain.unit_boxes, strict=True):
            fit = separate(datum, Region(box), tolerance, self.random.fork(box))
            own = [self.domain.unit_panels(i, it.panels) for i, it in enumerate(fit.surrogate.axes)]
            both = [a.merged(b, interval) for a, b, interval in zip(own, grid, unit, strict=True)]
            bases = [basis.inside for basis in fit.surrogate.axes]
            parts.append(Separated(own, bases, fit.surrogate.cores).on(both))
            errors.append(fit.error)
        return parts, max(errors)
