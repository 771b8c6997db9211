"""What a fractional part brings in from past a window around the lattice."""

import math
from collections.abc import Sequence
from functools import reduce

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
GRADED = 3.2  # In asinh of the distance: so far out, the samples grow denser with the lattice.
LONGEST_STEP = 0.25  # Likewise. It integrates a Gaussian of any width to 1e-8.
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
        self.lattice, self.rule, self.last = lattice, far.rule, far.lasts[-1]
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
        lattice, rule, samples = self.lattice, self.rule, self._samples(exterior)
        shortest = min(h for h, own in zip(lattice.spacings, self._maps, strict=True) if own)
        numbers = range(rule.number(shortest), self.last + 1)
        total, means = samples.new_zeros(lattice.sizes), list[Tensor]()
        for weight, deviation in zip(rule.weights(numbers), rule.deviations(numbers), strict=True):
            check_time()
            means = [*means[-2:], self._mean(samples, float(deviation))]
            total += float(weight) * means[-1]
        # Under the still wider Gaussians, the means follow a power law.
        unit = float(means[-1].abs().max()) or 1.0
        before, change = ((means[k] - means[k - 1]).flatten() / unit for k in (-2, -1))
        ratio = np.array(float(change @ before) / (float(before @ before) or math.inf))
        growth = unit * float(rule.extrapolated(self.last, ratio))
        return (total + rule.beyond(self.last) * means[-1]).flatten() + growth * change

    def _samples(self, exterior: Map) -> Tensor:
        def stretched(numbers: Tensor) -> Tensor:
            return exterior(torch.stack(self._stretched(numbers.unbind(1)), 1))

        shares = 1 - window(self.lattice, self._axes)
        is_far = shares.flatten() > 0
        values = shares.new_zeros(len(is_far))
        points = torch.stack(torch.meshgrid(*self._axes, indexing="ij"), -1).flatten(0, -2)
        values[is_far] = in_batches(exterior, points[is_far])
        is_clear = shares.flatten() > math.erfc(1) / 2
        return shares * cell_means(stretched, self._numbers, values, is_clear).view(shares.shape)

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
            if ORDER * math.ceil((ends[1] - ends[0]) / (PANEL * deviation)) < len(x):
                panels = Panels.covering(ends, PANEL * deviation, ORDER, x.device)
                resamplings[axis], x = panels, panels.nodes
            lengths = stretch.slopes(self._numbers.axes[axis][is_felt])
            scaled = ((x[:, None] - y[is_felt]) / deviation).clamp(-2 * REACH, 2 * REACH)
            matrix = (-scaled.square() / 2).exp() * lengths / (math.sqrt(2 * math.pi) * deviation)
            values = values.narrow(axis, int(is_felt.int().argmax()), len(lengths))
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
        self.step = WIDTH * spacing / (math.sqrt(2) * self.scale)
        end = math.asinh(1 + reach / self.scale)
        self.turn = GRADED / self.step + 2 * EASING
        self.count = math.ceil(
            min(end / self.step, self.turn + (end - GRADED) / LONGEST_STEP + EASING)
        )

    def __call__(self, numbers: Tensor) -> Tensor:
        return self.centre + self.scale * self._angles(numbers).sinh()

    def slopes(self, numbers: Tensor) -> Tensor:
        rises = sum(((sign * numbers - self.turn) / EASING).sigmoid() for sign in (1, -1))
        steps = self.step + (LONGEST_STEP - self.step) * rises
        return self.scale * self._angles(numbers).cosh() * steps

    def _angles(self, numbers: Tensor) -> Tensor:
        up, down = (-logsigmoid((self.turn - sign * numbers) / EASING) for sign in (1, -1))
        return self.step * numbers + (LONGEST_STEP - self.step) * EASING * (up - down)
