"""A grid's values at points with their errors, and its errors against an exact solution."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ndtnn.grids.function import GridFunction
from ndtnn.grids.problem import GridProblem
from ndtnn.grids.sampling import Sample
from ndtnn.grids.shape import Shape
from ndtnn.problem.data import Datum
from ndtnn.problem.questions import centre_of
from ndtnn.reporting.point_scales import CLOSE, DISTINCT
from ndtnn.reporting.probing import FAINT_CENTRE, ProbeValues, relative
from ndtnn.solvers.point_errors import NEAR_ZERO, NEIGHBOURS
from ndtnn.tensors.random import Random

TRIED = 50  # Points, of which the deepest stands for a centre that is not in the shape.
STEP = 1e-6  # Of the domain's size, for an exact solution's gradient by central differences.


class GridReader:
    """Reads the `fine` function. Its error is `factor` times its difference from the `coarse` one.

    `floor` is the relative error that no difference shows.
    """

    def __init__(
        self,
        shape: Shape,
        coarse: GridFunction,
        fine: GridFunction,
        factor: float,
        floor: float,
        random: Random,
    ) -> None:
        self.shape, self.coarse, self.fine = shape, coarse, fine
        self.factor, self.floor = factor, floor
        steps = 2 * random.uniform(NEIGHBOURS, shape.domain.dim) - 1
        self._steps = torch.cat([0 * steps[:1], steps, -steps])

    def read(self, points: Tensor, least: Tensor) -> ProbeValues:
        """Errors are relative to each value, unless it lies on a zero of u.

        `least` has the absolute errors that coarser lattices lead one to expect.
        """
        values, errors = self._measure(points)
        errors = errors.maximum(least)
        near, inside = self._around(points, CLOSE * min(self.shape.domain.extents))
        around = _where(self.fine, near, inside)
        sizes = _root_mean_square(around, inside)
        changes_sign = around.amax(1).minimum(-around.amin(1)) > DISTINCT * errors
        on_the_boundary = self.shape.distance(points, self._spacing) <= STEP * self._spacing
        is_zero = changes_sign & (values.abs() <= DISTINCT * errors) | on_the_boundary
        scales = torch.where(is_zero & (values.abs() < NEAR_ZERO * sizes), sizes, values.abs())
        scales = scales.maximum(torch.finfo(errors.dtype).eps * errors.nan_to_num())
        return ProbeValues(values, relative(errors, scales), scales)

    def at_the_centre(self, sample: Sample, typical: float) -> float:
        """The error there, or at a deep point if it is not well inside. `typical` is u's RMS."""
        centre = sample.points.new_tensor([centre_of(self.shape.domain)])
        if self.shape.distance(centre, 2 * self._spacing) < self._spacing:
            some = sample.points[:: len(sample.points) // TRIED + 1]
            centre = some[self.shape.distance(some).argmax(), None]
        value, error = self._measure(centre)
        return float(relative(error, value.abs().clamp_min(FAINT_CENTRE * typical)))

    @property
    def _spacing(self) -> float:
        return max(self.coarse.reconstruction.lattice.spacings)

    def _measure(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The values and their absolute errors."""
        values, differences = self.compare(points)
        return values, (self.factor * differences).hypot(self.floor * values)

    def compare(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The values, and the differences near them. At one point, one may vanish by chance."""
        depths = self.shape.distance(points, 2 * self._spacing).clamp_min(0)
        near, inside = self._around(points, depths[:, None, None] / 2)
        fine, coarse = (_where(own, near, inside) for own in (self.fine, self.coarse))
        return fine[:, 0], _root_mean_square(fine - coarse, inside)

    def _around(self, points: Tensor, radius: Tensor | float) -> tuple[Tensor, Tensor]:
        """(P, k, d) points, of which the first is the point itself; and which are in the domain."""
        near = points[:, None] + radius * self._steps
        flat = self.shape.domain.wrapped(near.flatten(0, 1), self.shape.periodic)
        inside = self.shape.contains(flat).view(near.shape[:2])
        inside[:, 0] = True
        return flat.view(near.shape), inside


def exact_errors(
    problem: GridProblem, exact: Datum, u: GridFunction, sample: Sample, floating: Sequence[Tensor]
) -> dict[str, float]:
    """On each of the `floating` groups of nodes, the exact solution is taken with the mean zero."""
    steps = STEP * sample.points.new_tensor(problem.case.domain.extents).diag()
    ends = sample.points[:, None] + torch.cat([steps, -steps])
    inside = problem.shape.contains(ends.flatten(0, 1)).view(len(ends), -1).all(1)
    sample = Sample(sample.points[inside], sample.weights[inside])
    true = problem.values(exact, sample.points)
    gaps = u(sample.points) - true
    for nodes in floating:
        in_group = GridFunction(u.reconstruction, nodes.double(), 0 * u.given)(sample.points) > 0.5
        mean = sample.weights[in_group] @ gaps[in_group] / sample.weights[in_group].sum()
        true, gaps = true + mean * in_group, gaps - mean * in_group
    norms = {"l2": (sample.norm(gaps), sample.norm(true))}
    if problem.case.has_gradient:
        ahead, behind = (
            problem.values(exact, ends[inside].flatten(0, 1)).view(len(true), 2, -1).unbind(1)
        )
        slopes = (ahead - behind) / (2 * steps.diagonal())
        of_slopes = sample.norm(u.gradient(sample.points) - slopes), sample.norm(slopes)
        norms["h1"] = (
            math.hypot(norms["l2"][0], of_slopes[0]),
            math.hypot(norms["l2"][1], of_slopes[1]),
        )
    figures: dict[str, float] = {}
    for name, (gap, size) in norms.items():
        figures |= {f"{name}_error": gap, f"{name}_relative": gap / size if size else math.nan}
    return figures


def _where(u: GridFunction, points: Tensor, inside: Tensor) -> Tensor:
    """u at those of the (P, k, d) points that are inside, and zero at the others."""
    return torch.zeros_like(points[..., 0]).masked_scatter(inside, u(points[inside]))


def _root_mean_square(values: Tensor, counted: Tensor) -> Tensor:
    peaks = values.abs().amax(1, keepdim=True).clamp_min(torch.finfo(values.dtype).tiny)
    return peaks[:, 0] * ((values / peaks).square().sum(1) / counted.sum(1)).sqrt()
