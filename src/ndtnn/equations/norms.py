"""Norms and errors over the domain, by quadrature on separated forms."""

import math
from collections.abc import Sequence

from ndtnn.clock import NEVER, Deadline
from ndtnn.equations.cells import on_cells
from ndtnn.equations.equation import Equation
from ndtnn.equations.pointwise import Smoothed
from ndtnn.equations.right_hand_side import in_unit_coordinates
from ndtnn.problem.data import Datum, TensorFunction
from ndtnn.problem.domain import Domain
from ndtnn.surrogates.region import Region
from ndtnn.surrogates.separate import separate
from ndtnn.tensors.algebra import normalised, sobolev_distances, sobolev_sizes
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.random import Random

SMOOTHING_TOLERANCE = 1e-6


def relative_distance(u: Piecewise, v: Piecewise) -> float:
    """‖u − v‖ / ‖v‖ in L²(Ω)."""
    gap = u.distance(v)
    return gap and gap / (v.norm() or gap)


class ReferenceSolution:
    """A function that others are compared with, in L² and in H¹.

    The unit axes are `extents` long, and have measure one.
    """

    def __init__(self, function: Piecewise, extents: Sequence[float]) -> None:
        self.function, self.extents = function, extents
        self._sizes = [sobolev_sizes(part, extents) for part in function.parts]
        self.norms = _full_norms(self._sizes)

    def gaps(self, u: Piecewise) -> tuple[float, float]:
        cells = zip(u.paired_with(self.function), self._sizes, strict=True)
        return _full_norms([sobolev_distances(*pair, self.extents, sizes) for pair, sizes in cells])


def _full_norms(sizes: Sequence[tuple[float, float]]) -> tuple[float, float]:
    values, slopes = (math.hypot(*column) for column in zip(*sizes, strict=True))
    return values, math.hypot(values, slopes)


def integral(domain: Domain, u: Piecewise) -> float:
    """∫_Ω u in the problem's own units."""
    return math.prod(domain.extents, start=sum(u.integrals()))


class ExactErrors:
    """L² and H¹ errors against a known local solution, which only this class ever samples."""

    def __init__(
        self,
        equation: Equation,
        exact: Datum | Piecewise,
        tolerance: float,
        random: Random,
        deadline: Deadline = NEVER,
        *,
        slopes: bool = True,
    ) -> None:
        """Without `slopes` there are no H¹ errors, as where they are infinite."""
        self.names = ("l2", "h1" if slopes else None)
        self.equation, self.domain, self.random = equation, equation.domain, random
        if isinstance(exact, Datum):
            function, self.fit_error = self._on_cells(exact, tolerance, deadline)
        else:
            function, self.fit_error = on_cells(exact.parts, equation.cells, self.domain), 0.0
        self.exact = ReferenceSolution(equation.levelled(function), self.domain.extents)

    def __call__(self, u: Piecewise) -> dict[str, float]:
        return self._report(u, self.names)

    def smoothed(
        self, equation: Equation, u: Piecewise, deadline: Deadline = NEVER
    ) -> dict[str, float]:
        """The H¹ error of S_δu. On a union of boxes the quotient is separated by cross."""
        smoothed = Smoothed(equation.layers, u)
        if not (function := smoothed.separated()):
            datum = TensorFunction(
                "the smoothed solution", lambda x: smoothed(self.domain.to_unit(x))
            )
            function, _ = self._on_cells(datum, SMOOTHING_TOLERANCE, deadline)
            if deadline.passed:
                return {}
        return self._report(function, (None, "h1_smoothed"))

    def _report(self, u: Piecewise, names: Sequence[str | None]) -> dict[str, float]:
        metrics, extents = {}, self.domain.extents
        for name, gap, size in zip(names, self.exact.gaps(u), self.exact.norms, strict=True):
            if name:
                metrics[f"{name}_error"] = math.prod(map(math.sqrt, extents), start=gap)
                metrics[f"{name}_relative"] = gap / size if size else math.nan
        return metrics

    def _on_cells(
        self, datum: Datum, tolerance: float, deadline: Deadline
    ) -> tuple[Piecewise, float]:
        domain, cells = self.domain, self.equation.cells
        fits = [
            separate(datum, Region(box), tolerance, self.random.fork(box), deadline)
            for box in domain.boxes
        ]
        # A formula's factors may be too large to square.
        functions = [normalised(in_unit_coordinates(domain, fit.surrogate)) for fit in fits]
        return on_cells(functions, cells, domain), max(fit.error for fit in fits)
