"""The weights for a probe in time, which follow the adjoint solution.

An error made at some time moves the probe by its integral against the adjoint solution of that
time. That is a density which starts on the probe at the end of the span, and spreads and drifts
upstream as time runs back. Under it errors do not grow, while in L² the probe's share of the norm
is exponentially small. Each axis's mean and variance are enough. Times are fractions of the span.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.adaptivity.budget import digits_for
from ndtnn.clock import check_time
from ndtnn.equations.equation import Equation
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.formats.train.train_space import TrainSpace
from ndtnn.formats.train.weighted import Weight
from ndtnn.spaces.choice import mesher_for
from ndtnn.spaces.eigenbasis import smoothest
from ndtnn.spaces.elements import Element, Elements
from ndtnn.spaces.meshers import Mesher
from ndtnn.spaces.singular import LEAST_DEGREE, MAX_DEGREE
from ndtnn.tensors.axis_operator import AxisOperator
from ndtnn.tensors.quadrature import Panels

KNOTS, FROZEN = 32, 8  # Intervals of the span, and how many in a row share one mean field.
LONGEST = 1 / 8  # Of an axis: the elements of the adjoint.
NARROWEST = 0.1  # Of the variance at the start. From there, low ranks extrapolate to the point.
LEAST_SPREAD = 0.02  # Of an axis. The elements have no nodes for a narrower weight.
# The largest χ² distance's logarithm, from a stage's weight to the adjoint within that stage.
MISMATCH = 25.0
WIDEST = 2.0  # The adjoint's variance over the weight's. Past it, that distance is infinite.
# The variance that one step adds, over the weight's, as a norm over the axes. The weighted operator
# is far from normal, and from about twice this its cores' equations are nearly singular.
LONGEST_STEP = 5.0
# The radii of the first elements, in deviations, and their degrees for each digit.
RINGS = {2.0: 1.6, 4.5: 1.3, math.inf: 0.9}
ROUGHLY = 0.03  # The tolerance of the elements elsewhere, and of those for the adjoint itself.
FLOOR = 1e-6  # Of the weight on each axis is uniform, which bounds the condition of its basis.


@dataclass(frozen=True, eq=False)
class AdjointWeight(Weight):
    """A product of normal densities, in unit coordinates."""

    centre: Sequence[float]
    spreads: Sequence[float]
    periodic: Sequence[int] = ()

    @property
    def magnification(self) -> float:
        """The point lies √d deviations from where the weight's mass is."""
        return len(self.centre)

    def along(self, axis: int) -> tuple[float, float, bool]:
        return self.centre[axis], self.spreads[axis], axis in self.periodic

    def factor(self, axis: int, x: Tensor) -> Tensor:
        heights = (-self._scores(axis, x).square() / 2).exp().sum(0)
        return heights / (self.spreads[axis] * math.sqrt(2 * math.pi)) / self._mass(axis, x) + FLOOR

    def on(self, axis: int, panels: Panels) -> Tensor:
        """Means over the nodes' cells, so that any panels give the weight the same mass."""
        if axis >= len(self.centre):  # Time, as a datum's last axis.
            return torch.ones_like(panels.nodes)
        edges = panels.edges[0] + torch.nn.functional.pad(panels.weights.cumsum(0), (1, 0))
        masses = torch.special.ndtr(self._scores(axis, edges)).diff().sum(0).clamp_min(0)
        return masses / panels.weights / self._mass(axis, edges) + FLOOR

    def first_mesh(self, mesher: Mesher, tolerance: float) -> list[Elements]:
        """Coarse elements, cut into `RINGS` around the centre.

        Galerkin's operator couples all points of one element. If the weight fell by many orders
        within one, errors in its tails would reach its middle.
        """
        digits = digits_for(tolerance)
        return [self._ringed(*axis, digits) for axis in enumerate(mesher.first(ROUGHLY))]

    def _ringed(self, axis: int, elements: Elements, digits: float) -> Elements:
        centre, spread, is_periodic = self.along(axis)
        images = [centre + shift for shift in ((-1, 0, 1) if is_periodic else (0,))]
        cuts = sorted(
            x + side * radius * spread for x in images for side in (-1, 1) for radius in RINGS
        )
        ringed = []
        for (low, high), own in elements:
            edges = [low]
            for cut in cuts:
                edges += [cut] * (edges[-1] + spread < cut < high - spread)
            for start, stop in pairwise([*edges, high]):
                distance = min(abs((start + stop) / 2 - x) for x in images) / spread
                rate = max((rate for radius, rate in RINGS.items() if distance < radius), default=0)
                degree = min(math.ceil(rate * digits * min((stop - start) / spread, 1)), MAX_DEGREE)
                kept = math.ceil(own * math.sqrt((stop - start) / (high - low)))
                ringed.append(Element((start, stop), max(kept, degree, LEAST_DEGREE)))
        return tuple(ringed)

    def _scores(self, axis: int, x: Tensor) -> Tensor:
        """(images, n): the distances from the centre and its periodic images, in deviations."""
        centre, spread, is_periodic = self.along(axis)
        return (x - centre - x.new_tensor([-1, 0, 1] if is_periodic else [0])[:, None]) / spread

    def _mass(self, axis: int, like: Tensor) -> Tensor:
        return torch.special.ndtr(self._scores(axis, like.new_tensor([0, 1]))).diff().sum()


class ProbeStage(NamedTuple):
    """A stretch of time that one weight serves. It begins where the one before it stops."""

    stop: float
    weight: AdjointWeight | None
    longest: float = 1.0  # Of its steps.


def adjoint_stages(
    equation: Equation, speed: float, guide: RightHandSide, points: Tensor
) -> list[ProbeStage]:
    """For (N, d) probes of M u′ + speed · A u = b. The `guide` may be any smooth load."""
    mesher = mesher_for(equation, guide, ROUGHLY)
    space = TrainSpace.on(
        equation, [*map(mesher.bases.basis, map(_short, mesher.first(ROUGHLY)))], True
    )
    means, unclamped = _moments(equation, space, speed, points)
    variances = unclamped.maximum(NARROWEST * unclamped[-1]).clamp_min(LEAST_SPREAD**2)

    def mixture(knots: slice) -> tuple[Tensor, Tensor, float]:
        """Its means and variances, and its largest mismatch."""
        mean = means[knots].mean(0)
        shifts = (means[knots] - mean).square()
        widest = variances[knots].amax(0)
        variance = (widest * variances[knots].amin(0)).sqrt() + shifts.mean(0)
        mismatches = shifts / variance + (variances[knots] / variance).log().square() / 2
        is_covered = (widest <= WIDEST * variance).all()
        return mean, variance, float(mismatches.sum(1).max()) if is_covered else math.inf

    stages, first = [], 0
    while first < KNOTS:
        last = first + 1
        while last < KNOTS and mixture(slice(first, last + 2))[2] <= MISMATCH:
            last += 1
        mean, variance, _ = mixture(slice(first, last + 1))
        variance = variance.maximum(variances[first : last + 1].amax(0) / WIDEST)
        gained = (unclamped[last] - unclamped[first]).clamp_min(0)
        variance = variance.maximum(gained)  # A narrower weight would need more steps.
        steps = float((gained / variance).norm()) / LONGEST_STEP
        longest = (last - first) / KNOTS / steps if steps > 1 else 1.0
        mean = torch.stack([x % 1 if i in equation.periodic else x for i, x in enumerate(mean)])
        # Axes that are alike then have the same weight, and share their bases.
        centre, spreads = (own.round(decimals=3).tolist() for own in (mean, variance.sqrt()))
        weight = AdjointWeight(centre, spreads, equation.periodic)
        stages.append(ProbeStage(1 - first / KNOTS, weight, longest))
        first = last
    return stages[::-1]


def _short(elements: Elements) -> Elements:
    """On a long element the adjoint would feel the walls at once."""
    parts = []
    for (low, high), degree in elements:
        count = math.ceil((high - low) / LONGEST)
        edges = [*(low + (high - low) * n / count for n in range(count)), high]
        parts += [Element(interval, degree) for interval in pairwise(edges)]
    return tuple(parts)


def _moments(
    equation: Equation, space: TrainSpace, speed: float, points: Tensor
) -> tuple[Tensor, Tensor]:
    """(KNOTS + 1, d) means and variances of the adjoint, from the end of the span back.

    It is taken as a product, each of whose factors moves in the mean field of the others. Its
    moments are weighted by a smooth profile that vanishes on the walls, as solutions do.
    """
    rows, powers = [], []
    for axis, (eigenbasis, x) in enumerate(zip(space.whole.axes, points.T, strict=True)):
        basis, gaps = eigenbasis.basis, eigenbasis.basis.panels.nodes - x.mean()
        if axis in equation.periodic:
            functions = (2 * math.pi * gaps).sin(), (2 * math.pi * gaps).cos()
        else:
            functions = gaps, gaps.square()
        profile = smoothest(basis, equation.ends(axis))[:, None]
        powers.append(eigenbasis.dual @ (profile * torch.stack([gaps**0, *functions], 1)))
        rows.append(basis(x.clamp(LEAST_SPREAD**2, 1 - LEAST_SPREAD**2)).mean(0))
    profiles = [own[:, 0] for own in powers]
    found = [[row @ own] for row, own in zip(rows, powers, strict=True)]
    for _ in range(KNOTS // FROZEN):
        check_time()
        rows = [row / (row @ profile) for row, profile in zip(rows, profiles, strict=True)]
        sides = (_mean_field(side, rows, profiles) for side in space.summand_operators(0))
        for axis, (stiff, mass) in enumerate(zip(*sides, strict=True)):
            identity = torch.ones_like(profiles[axis]).diag()
            # A union's voids have no mass.
            rates = torch.linalg.solve(mass + FLOOR * mass.abs().max() * identity, stiff)
            rates = speed / KNOTS * (rates - (rows[axis] @ rates @ profiles[axis]) * identity)
            step = torch.linalg.matrix_exp(-rates)
            for _ in range(FROZEN):
                rows[axis] = rows[axis] @ step
                found[axis].append(rows[axis] @ powers[axis])
    total, first, second = torch.stack([*map(torch.stack, found)]).permute(2, 1, 0)
    first, second = first / total, second / total
    shifts, variances = first.clone(), second - first.square()
    for axis in equation.periodic:
        wave = torch.complex(second[:, axis], first[:, axis])
        turns = (wave[1:] / wave[:-1]).angle().cumsum(0)
        shifts[1:, axis] = shifts[0, axis] + turns / (2 * math.pi)
        variances[:, axis] = -wave.abs().log() / (2 * math.pi**2)
    # Where nothing is left of the adjoint, its moments are rounding, and the weight is flat.
    means = (points.mean(0) + shifts).nan_to_num(0.5, 0.5, 0.5)
    closed = [axis for axis in range(equation.dim) if axis not in equation.periodic]
    means[:, closed] = means[:, closed].clamp(0, 1)
    return means, variances.nan_to_num(1, 1, 1).clamp(0, 1)


def _mean_field(
    operators: Sequence[AxisOperator], tests: Sequence[Tensor], trials: Sequence[Tensor]
) -> list[Tensor]:
    """For each axis, the operator between functions that follow these (m,) along the others."""
    links = []
    for own, test, trial in zip(operators, tests, trials, strict=True):
        means = (own.matrices @ trial @ test).diag()
        links.append(own.flipped().arrivals @ means @ own.arrivals.T)
    after = [tests[0].new_ones(1)]
    for link in links[:0:-1]:
        after.append(link @ after[-1])
    before, found = after[0], []
    for own, link in zip(operators, links, strict=True):
        shares = before[own.sources] * after.pop()[own.targets]
        found.append(torch.tensordot(shares, own.matrices, 1))
        before = before @ link
    return found
