"""Where a local diffusion's material jumps, and how singular u is where such interfaces meet."""

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.equations.cells import breaks
from ndtnn.equations.materials import BRACKET
from ndtnn.problem.boundary import Boundary
from ndtnn.problem.domain import Domain
from ndtnn.tensors.precision import NOISE
from ndtnn.tensors.quadrature import Panels
from ndtnn.tensors.random import Random

CROSSINGS = 4000  # Random points at which two interfaces cross, searched for corners.
BESIDE = 10 * BRACKET  # The material is read at this distance from an interface.
SLIGHT = 1e-3  # An exponent so near to 1 is that of a flat interface.
FEW = 10  # On one axis. More interfaces are too many to grade the elements towards each.
UNRESOLVED = 0.06  # Times h^2λ: the shortest elements' error, measured on Kellogg's checkerboard.
VOID = 1e8  # A wall acts as a material that conducts so much better, and a free face so much worse.


class Interfaces(NamedTuple):
    """u has a kink across each of the `places`, and is like r^λ at a corner between materials.

    Both have an entry for each unit axis, or none. `corners` has each place's least λ, if below 1.
    """

    places: Sequence[Sequence[float]] = ()
    corners: Sequence[Mapping[float, float]] = ()
    resistances: Sequence[Sequence[float]] = ()  # From each axis's start to each place, and to 1.
    # If faces have such corners too: the length, in the problem's own units, within which u is so.
    face_reach: float = 0.0

    @property
    def exponent(self) -> float:
        return min((min(own.values()) for own in self.corners if own), default=1.0)

    @property
    def has_corners(self) -> bool:
        return self.exponent < 1

    @property
    def has_face_corners(self) -> bool:
        return self.face_reach > 0

    @property
    def least_error(self) -> float:
        """The relative error that no grading removes, as at the corners of a stark checkerboard."""
        exponent = self.exponent
        return UNRESOLVED * shortest_element(exponent) ** (2 * exponent) if exponent < 1 else 0.0

    def resistance(self, axis: int, x: Tensor) -> Tensor:
        """∫ dx / a from the axis's start, which hardly rises across a good conductor."""
        if not self.resistances:
            return x
        edges = x.new_tensor([0, *self.places[axis], 1])
        sums, stretch = x.new_tensor([0, *self.resistances[axis]]), Panels(edges).find(x)
        return sums[stretch] + (x - edges[stretch]) * (sums.diff() / edges.diff())[stretch]

    def is_graded(self, axis: int) -> bool:
        return bool(self.places) and len(self.places[axis]) <= FEW


def shortest_element(exponent: float) -> float:
    """The length h at which the rounding error at a corner is as large as its own, h^2λ.

    Away from walls, such an element magnifies rounding by 1/h, and the contrast does so by 1/λ².
    """
    return float((NOISE / exponent**2) ** (1 / (1 + 2 * exponent)))


def find_resistances(
    material: Callable[[Tensor], Tensor], places: Sequence[Sequence[float]], random: Random
) -> list[list[float]]:
    """Each stretch between places counts as the best conductor that is drawn across it."""
    edges = [random.uniform(0).new_tensor([0, *own, 1]) for own in places]
    stretches = [random.uniform(CROSSINGS).argsort() % (len(own) - 1) for own in edges]
    coordinates = (
        torch.lerp(own[k], own[k + 1], random.uniform(CROSSINGS))
        for own, k in zip(edges, stretches, strict=True)
    )
    values = material(torch.stack(list(coordinates), 1))
    least, resistances = values[values > values.max() / VOID**1.5].min(), []
    for own, k in zip(edges, stretches, strict=True):
        best = least.expand(len(own) - 1).scatter_reduce(0, k, values, "amax")
        resistances.append((own.diff() / best).cumsum(0).tolist())
    return resistances


def find_corners(
    material: Callable[[Tensor], Tensor],
    places: Sequence[Sequence[float]],
    domain: Domain,
    boundary: Boundary,
    periodic: Sequence[int],
    random: Random,
) -> list[dict[float, float]]:
    """From drawn crossings of two interfaces, or of one with a face. The material is 0 outside."""
    lines = [sorted({*own, *breaks(domain, axis)[1:-1]}) for axis, own in enumerate(places)]
    lines = [[0.0] * (axis in periodic) + own for axis, own in enumerate(lines)]
    axes = [axis for axis, own in enumerate(lines) if own]
    if len(axes) < 2 or not any(places):
        return [{} for _ in places]
    points, draws = domain.sample(CROSSINGS, random), random.uniform(2, CROSSINGS, len(axes))
    steps, crossed = points.new_zeros(2, *points.shape), draws[0].argsort(1)[:, :2].T
    for number, axis in enumerate(axes):
        drawn = points.new_tensor(lines[axis])[(draws[1, :, number] * len(lines[axis])).long()]
        points[:, axis] = torch.where((crossed == number).any(0), drawn, points[:, axis])
        steps[..., axis] = BESIDE * (crossed == number)
    around = ((1, 1), (-1, 1), (-1, -1), (1, -1))
    values = torch.stack([material((points + i * steps[0] + j * steps[1]) % 1) for i, j in around])
    is_void = values < values.max() / VOID**1.5
    voids = [VOID] * bool(boundary.walls) + [1 / VOID] * bool(boundary.free)
    values = values / values.amax(0).masked_fill(is_void.all(0), 1)
    least = torch.stack([exponents(values.masked_fill(is_void, v)) for v in voids or [1.0]]).amin(0)
    corners: list[dict[float, float]] = [{} for _ in places]
    for axis in axes:
        is_corner = (steps[:, :, axis] > 0).any(0) & (least < 1 - SLIGHT)
        for exponent, place in sorted(torch.stack([least, points[:, axis]], 1)[is_corner].tolist()):
            corners[axis].setdefault(place, exponent)
    return [own | {1.0: own[0]} if 0 in own else own for own in corners]


def exponents(quadrants: Tensor) -> Tensor:
    """The least λ of a solution r^λ φ(θ), for the (4, N) conductivities around a corner.

    φ is a sinusoid in each quadrant, and φ and a φ′ are continuous. They return to their values
    after one turn if sin²(λπ/2) = (P + 4) / (P + Q + 2), where P sums a_i/a_j over all i ≠ j, and Q
    is q + 1/q for q = a₁a₃ / (a₂a₄).
    """
    ratios = sum(a / b + b / a for a, b in combinations(quadrants, 2))
    q = quadrants[0] * quadrants[2] / (quadrants[1] * quadrants[3])
    return 2 / math.pi * ((ratios + 4) / (ratios + q + 1 / q + 2)).sqrt().clamp_max(1).asin()
