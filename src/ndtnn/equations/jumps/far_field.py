"""Where a fractional part feels an exterior that varies, as samples on lines through it show."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ndtnn.equations.jumps.exterior_samples import ExteriorSamples
from ndtnn.equations.jumps.subordination import SLOWEST, Subordination
from ndtnn.errors import InputError
from ndtnn.problem.domain import Box
from ndtnn.problem.kernel import REACH

NESTING = 16  # Each box reaches so many times further than the one inside it.
FARTHEST = 1e7  # Times the domain's longest side.
LARGEST = 1e250  # Means of such values stay finite. Only a tempered part lets them grow so far.
SEARCHED = 1e3  # Times the longest side: so far out, a formula is searched for peaks.
LINES = 16
SPACING = 0.002  # Of the samples on a line, relative to their distance.
DIRECTIONS = 64  # In which the growth is measured.
TEMPERED_LENGTHS = 40  # Of 1/λ: a tempered kernel has ended in float64 after so many.
LEAST_WIDEST = 3  # Times the longest side: narrower Gaussians' means follow no power law yet.
EXTRAPOLATED_FROM = 4  # Means, of which three give the rest of the sum and one more its error.


@dataclass(frozen=True, eq=False)
class FarField:
    """Nested boxes around the domain, each of which holds all the jumps of some Gaussians.

    Gaussian 0 of the `rule` is the widest of the first box. What the last box leaves out moves a
    solution by the relative `tolerance`, if the lowest eigenvalue is about `stiffness`.
    """

    samples: ExteriorSamples
    rule: Subordination
    stiffness: float
    tolerance: float

    @cached_property
    def lasts(self) -> list[int]:
        """For each box, the number of its widest Gaussian."""
        self._refuse_growth()
        last = max(self._survey[0], self._past_the_peaks)
        stride = self.rule.number(NESTING * self.rule.unit)
        count = math.ceil(last / stride)
        return [round(last * level / count) for level in range(count + 1)]

    @property
    def boxes(self) -> list[Box]:
        sigmas = self.rule.deviations(self.lasts).tolist()
        return [self.samples.grown(REACH * sigma) for sigma in sigmas]

    @property
    def size(self) -> float:
        """About that of the solution that the exterior makes."""
        return self._survey[1]

    @property
    def _past_the_peaks(self) -> int:
        """The first Gaussian under which the peaks that the lines miss follow a power law.

        One at the distance r adds σ^−d (1 − r²/2σ² + …) to the mean under the deviation σ.
        """
        rule, samples = self.rule, self.samples
        distance = samples.furthest_peak(SEARCHED * REACH * rule.unit)
        deviation = distance * self.tolerance ** (-1 / (len(samples.open_axes) + 2))
        return rule.number(max(deviation, rule.unit))

    @cached_property
    def _survey(self) -> tuple[int, float]:
        """The first Gaussian from which on the means on lines can be extrapolated, and `size`."""
        rule, (offsets, values) = self.rule, self._lines()
        numbers = range(1, rule.number(FARTHEST * rule.unit) + 1)
        scaled = (offsets / offsets.new_tensor(rule.deviations(numbers))[:, None]).clamp(-30, 30)
        kernels = (-scaled.square() / 2).exp() * (scaled.abs() < REACH) * torch.gradient(offsets)[0]
        means = np.array((kernels @ values.T / kernels.sum(1, keepdim=True)).tolist())
        with np.errstate(all="ignore"):
            changes = np.diff(means, axis=0, prepend=0)
            sums = np.cumsum(rule.weights(numbers)[:, None] * means, 0)
            for k in numbers[2:]:
                rest = rule.extrapolated(k, changes[k - 1] / changes[k - 2]) * changes[k - 1]
                sums[k - 1] += rule.beyond(k) * means[k - 1] + rest
            errors = np.nan_to_num(np.abs(np.diff(sums, axis=0)).max(1), nan=math.inf)
        errors = np.maximum(errors[1:], errors[:-1])[EXTRAPOLATED_FROM - 2 :]
        # Under a wider Gaussian, the samples alias where it still has weight.
        widest = max(_resolved_reach(offsets, values), LEAST_WIDEST * REACH * rule.unit)
        errors = errors[: int((rule.deviations(numbers[EXTRAPOLATED_FROM:]) < widest).sum())]
        # A peak far away shows only under wider Gaussians, so all of those must agree too.
        errors = np.maximum.accumulate(errors[::-1])[::-1]
        load = max(
            self.stiffness * self.samples.size, np.abs(np.nan_to_num(sums[len(errors)])).max()
        )
        is_enough = errors <= max(self.tolerance * load, errors[-1])
        return EXTRAPOLATED_FROM + 1 + int(is_enough.argmax()), float(load / self.stiffness)

    def _lines(self) -> tuple[Tensor, Tensor]:
        """The (n,) offsets from points of the domain along an axis, and the (lines, n) values."""
        samples, length = self.samples, REACH * self.rule.unit
        end = math.asinh(FARTHEST)
        starts = samples.inside(LINES, "lines")
        offsets = length * starts.new_tensor(np.arange(-end, end, SPACING)).sinh()
        axes, lines = samples.open_axes, []
        for number, start in enumerate(starts):
            points = start.repeat(len(offsets), 1)
            points[:, axes[number * max(1, len(axes) // LINES) % len(axes)]] += offsets
            lines.append(samples.outside(points).nan_to_num(0).clamp(-LARGEST, LARGEST))
        return offsets, torch.stack(lines)

    def _refuse_growth(self) -> None:
        samples, parts = self.samples, self.rule.parts
        tempering, order = min((part.tempering, part.order) for part in parts)
        near = TEMPERED_LENGTHS / tempering if tempering else FARTHEST * self.rule.unit
        near += REACH * self.rule.unit * math.sqrt(samples.domain.dim)
        inner, outer = (samples.largest_at(near * ratio, DIRECTIONS) for ratio in (1, NESTING))
        if tempering:
            is_finite = outer < math.inf
            limit = f"exp({tempering:g} |x|)"
            grows = not is_finite or math.log(outer / (inner or outer or 1) or 1) > (
                SLOWEST * tempering * near * (NESTING - 1)
            )
        else:
            limit = f"|x|^{2 * order:g}"
            grows = outer == math.inf or outer > max(inner, samples.size) * NESTING ** (
                2 * order * SLOWEST
            )
        if grows:
            raise InputError(
                f"{samples.datum.name} grows too fast away from the domain for the fractional part "
                f"of order {order:g}: it must grow more slowly than {limit}; cut it off, as with "
                "min(..., 1000), or give the part a stronger 'tempering'"
            )


def _resolved_reach(offsets: Tensor, values: Tensor) -> float:
    """The distance from which on a wave has under ten samples. A few rough ones are only jumps."""
    is_rough = values.diff(2).abs() > values.abs().amax(1, keepdim=True) / 2
    distances = offsets[1:-1].abs().expand_as(is_rough)[is_rough].sort().values
    few = int(SPACING * is_rough.numel())
    return float(distances[few]) if len(distances) > few else math.inf
