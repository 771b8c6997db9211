"""How closely a reaction or a Robin coefficient must be fitted, and what its misfit does to u.

A misfit δκ acts as the source δκ·u, which the equation answers with about δκ·u/(κ + λ). Here λ is
the *floor*: the rate at which diffusion alone holds u. So the misfit counts against the value at
each point, and not against the coefficient's peak.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch

from ndtnn.problem.data import Coefficient, Datum
from ndtnn.problem.domain import Domain, volume
from ndtnn.surrogates.surrogate import Fit, rms
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.random import Random

CHECKED_POINTS = 1000
FIT_MARGIN = 10  # A fit aims for a hundredth of the target, and may use up a tenth.


class Range(NamedTuple):
    """A coefficient's least value, raised to zero; its largest size; and the floor in its units."""

    least: float
    largest: float
    floor: float

    @classmethod
    def of(cls, ranges: Iterable[tuple[float, float]], floor: float) -> "Range":
        """From the least and the largest value on each region."""
        lows, highs = zip(*([*ranges] or [(0.0, 0.0)]), strict=True)
        return cls(max(min(lows), 0.0), max(*highs, -min(lows)), floor)

    @property
    def fit_share(self) -> float:
        """Of a fit's usual tolerance, which is relative to the coefficient's size."""
        allowed = FIT_MARGIN * (self.least + self.floor)
        return allowed / self.largest if allowed < self.largest else 1.0


def reaction_error(
    domain: Domain,
    fitted: Piecewise,
    given: Coefficient,
    fits: Sequence[Fit],
    rates: tuple[float, float],
    random: Random,
) -> float:
    """The relative error that a fitted reaction, on unit coordinates, leaves in a solution.

    The `rates` are the floor and the lowest eigenvalue, which answers the misfit's mean.
    """
    (floor, softest), size = rates, sum(map(volume, domain.unit_boxes))
    points = domain.sample(CHECKED_POINTS, random.fork("reaction"))
    values = fitted(points)
    if isinstance(given, Datum):
        normals = points.new_zeros(len(points), dtype=torch.int64)
        true = given(domain.from_unit(points), normals)
        misfits, values = values - true, true
        level = abs(float(misfits.mean())) / (abs(sum(fitted.integrals())) / size + softest)
    else:  # A table's misfit is known only on average.
        shares = zip(fits, map(volume, domain.unit_boxes), strict=True)
        square = sum((fit.error * fit.size) ** 2 * share for fit, share in shares)
        misfits, level = torch.full_like(values, math.sqrt(square / size)), 0.0
    # Uniform points may miss a narrow peak, which the fits' own checks have seen.
    return max(rms(misfits / (values.abs() + floor)), level, *(fit.error for fit in fits))
