"""What a fractional part brings in from past a window around the lattice."""

import math
from collections.abc import Sequence
from functools import reduce
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from ndtnn.clock import check_time
from ndtnn.equations.jumps.far_field import FarField
from ndtnn.grids.convolution import crossed
from ndtnn.grids.lattice import Lattice
from ndtnn.grids.walls.placement import cell_means, in_batches
from ndtnn.linalg.pencil import Map
from ndtnn.problem.kernel import REACH
from ndtnn.tensors.quadrature import Panels

WIDTH = 4  # Cells: that of the window's error function, and the spacing of the samples there.
WINDOW = 6 * WIDTH  # Cells, over which the window falls from 1 to 0.
# The samples' steps are even in asinh of the distance, and further out some times longer.
GRADED, THINNING = 3.2, 6  # The least range of the short steps, and the ratio of the long ones.
LONGEST_STEP = 0.25  # It integrates a Gaussian of any width to 1e-8.
RANGES = (20.0, 6.0, GRADED)  # By dimension: what the samples would span if all steps were short.
CHEAP = (2**14, 512, 1)  # By dimension: on fewer nodes an axis, denser samples cost little.
COARSE = 32  # Cells of a lattice on which the survey's widest Gaussian is the last.
FORGOTTEN = 1e4  # Times its width: a wider Gaussian no longer feels what lies in the window.
WAVY = 4  # Samples to each side. Over so many, a wave varies more than a jump, however short it is.
EASING = 4  # Samples over which the step changes.
ORDER, PANEL = 12, 4  # A mean under a Gaussian is a polynomial of this order over so many σ.


def window(lattice: Lattice, axes: Sequence[Tensor]) -> Tensor:
    """On a grid with these axes: 1 on the lattice, and 0 from `WINDOW` cells past its ends."""
    factors = []
    for axis, (x, own) in enumerate(zip(axes, lattice.axes, strict=True)):
        past = torch.maximum(own[0] - x, x - own[-1]) / lattice.spacings[axis]
        falling = ((past - WINDOW / 2) / WIDTH).erfc() / 2
        factors.append(falling.where((past > 0) & (axis not in lattice.periodic), 1.0))
    return reduce(torch.mul, crossed(factors))


class FarInflow:
    """Σ_k w_k G_k ((1 − window) g) at the nodes, where the G_k are the Gaussians of `far.rule`.

    g is sampled on one grid, whose steps grow geometrically along the closed axes. Each Gaussian
    then acts an axis at a time.
    """

    def __init__(self, lattice: Lattice, far: FarField) -> None:
        self.lattice, self.rule, self._survey = lattice, far.rule, far.samples
        # It grows with the lattice, so that the extrapolation's error shows between two of them.
        fineness = max(far.samples.domain.extents) / (COARSE * max(lattice.spacings))
        self.last = far.lasts[-1] + far.rule.number(far.rule.unit * max(fineness, 1) ** 0.5)
        reach = REACH * float(self.rule.deviations([self.last])[0])
        self._maps = [
            None if axis in lattice.periodic else _Stretch(lattice, axis, reach)
            for axis in range(lattice.dim)
        ]
        axes = list(zip(self._maps, lattice.origin, lattice.spacings, lattice.sizes, strict=True))
        # The samples' own lattice, whose coordinates are their numbers along the closed axes.
        self._numbers = Lattice(
            tuple(0.5 - own.count if own else low for own, low, _, _ in axes),
            tuple(1.0 if own else spacing for own, _, spacing, _ in axes),
            tuple(2 * own.count if own else size for own, _, _, size in axes),
            lattice.periodic,
            lattice.device,
        )
        self._axes = self._stretched(self._numbers.axes)

    def __call__(self, exterior: Map) -> Tensor:
        """(N,)."""
        rule, last, (far, near) = self.rule, self.last, self._samples(exterior)
        shortest = min(h for h, own in zip(self.lattice.spacings, self._maps, strict=True) if own)
        total = self._sum(far, range(rule.number(shortest), last + 1))
        # Under still wider Gaussians, the means of g follow a power law. The window's hole would
        # spoil that, so it is filled, and its share is taken off again.
        deviations = rule.deviations(range(last - 3, last + 1)).tolist()
        means = torch.stack([self._mean(far + near, own) for own in deviations]).flatten(1)
        unit = float(means.abs().max()) or 1.0
        changes = means.diff(dim=0) / unit
        ratio = np.min([float(b @ a) / (float(a @ a) or math.inf) for a, b in pairwise(changes)])
        total += (
            rule.beyond(last) * means[-1]
            + unit * float(rule.extrapolated(last, ratio)) * changes[-1]
        )
        widest = rule.number(FORGOTTEN * deviations[-1])
        return total - self._sum(near, range(last + 1, widest + 1))

    def _sum(self, samples: Tensor, numbers: range) -> Tensor:
        total = samples.new_zeros(self.lattice.sizes)
        pairs = zip(self.rule.weights(numbers), self.rule.deviations(numbers), strict=True)
        for weight, deviation in pairs:
            check_time()
            total.add_(self._mean(samples, float(deviation)), alpha=float(weight))
        return total.flatten()

    def _samples(self, exterior: Map) -> tuple[Tensor, Tensor]:
        """g outside the window and in it. Within the bounding box it is zero, unless smooth."""

        def stretched(numbers: Tensor) -> Tensor:
            return exterior(torch.stack(self._stretched(numbers.unbind(1)), 1))

        shares = window(self.lattice, self._axes)
        points = torch.stack(torch.meshgrid(*self._axes, indexing="ij"), -1).flatten(0, -2)
        low, high = points.new_tensor(self._survey.domain.bounds).T
        is_read = ((points < low) | (high < points)).any(1) | self._survey.is_smooth
        values = points.new_zeros(len(points))
        values[is_read] = in_batches(exterior, points[is_read])
        is_clear = shares.flatten() < 1 - math.erfc(1) / 2
        values = cell_means(stretched, self._numbers, values, is_clear, WAVY).view(shares.shape)
        return (1 - shares) * values, shares * values

    def _stretched(self, numbers: Sequence[Tensor]) -> list[Tensor]:
        return [own(j) if own else j for own, j in zip(self._maps, numbers, strict=True)]

    def _mean(self, values: Tensor, deviation: float) -> Tensor:
        """G, from the samples to the nodes."""
        resamplings = {}
        for axis, (stretch, x) in enumerate(zip(self._maps, self.lattice.axes, strict=True)):
            if not stretch:
                angles = torch.fft.rfftfreq(len(x), dtype=x.dtype, device=x.device) * 2 * math.pi
                damping = (-(angles * deviation / self.lattice.spacings[axis]).square() / 2).exp()
                waves = torch.fft.rfft(values.movedim(axis, -1)) * damping
                values = torch.fft.irfft(waves, len(x)).movedim(-1, axis)
                continue
            ends, y = (float(x[0]), float(x[-1])), self._axes[axis]
            is_felt = (y - y.clamp(*ends)).abs() <= REACH * deviation
            if values.dim() == 1:  # A line may be long, and most of these samples are zeros.
                is_felt &= values != 0
            if ORDER * math.ceil((ends[1] - ends[0]) / (PANEL * deviation)) < len(x):
                panels = Panels.covering(ends, PANEL * deviation, ORDER, x.device)
                resamplings[axis], x = panels, panels.nodes
            lengths = stretch.slopes(self._numbers.axes[axis][is_felt])
            scaled = ((x[:, None] - y[is_felt]) / deviation).clamp(-2 * REACH, 2 * REACH)
            matrix = (-scaled.square() / 2).exp() * lengths / (math.sqrt(2 * math.pi) * deviation)
            values = values.index_select(axis, is_felt.nonzero()[:, 0])
            values = torch.tensordot(matrix, values, ([1], [axis])).movedim(0, axis)
        for axis, panels in resamplings.items():
            moved = values.movedim(axis, 0)
            found = panels.interpolate(moved.reshape(len(moved), -1), self.lattice.axes[axis])
            values = found.view(-1, *moved.shape[1:]).movedim(0, axis)
        return values


class _Stretch:
    """x = centre + scale · sinh φ(j), for |j| up to `count`. φ's step grows far away."""

    def __init__(self, lattice: Lattice, axis: int, reach: float) -> None:
        spacing, half = lattice.spacings[axis], (lattice.sizes[axis] - 1) / 2
        self.centre, self.scale = (
            lattice.origin[axis] + half * spacing,
            (half + WINDOW / 2) * spacing,
        )
        density = max(CHEAP[lattice.dim - 1] / lattice.sizes[axis], 1) ** 0.5
        self.step = WIDTH * spacing / (math.sqrt(2) * self.scale * density)
        self.long = min(THINNING * self.step, LONGEST_STEP)
        end = math.asinh(1 + reach / self.scale)
        graded = max((THINNING * RANGES[lattice.dim - 1] - end) / (THINNING - 1), GRADED)
        self.turn = graded / self.step + 2 * EASING
        past_turn = max(end - graded, 0) / self.long + EASING
        self.count = math.ceil(min(end / self.step, self.turn + past_turn))

    def __call__(self, numbers: Tensor) -> Tensor:
        return self.centre + self.scale * self._angles(numbers).sinh()

    def slopes(self, numbers: Tensor) -> Tensor:
        rises = sum(((sign * numbers - self.turn) / EASING).sigmoid() for sign in (1, -1))
        steps = self.step + (self.long - self.step) * rises
        return self.scale * self._angles(numbers).cosh() * steps

    def _angles(self, numbers: Tensor) -> Tensor:
        up, down = (-logsigmoid((self.turn - sign * numbers) / EASING) for sign in (1, -1))
        return self.step * numbers + (self.long - self.step) * EASING * (up - down)
