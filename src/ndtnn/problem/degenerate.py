"""A ν that vanishes on a face, as that of Black and Scholes does, and which rules hold there.

At the distance x from such a face, let ν be like x^p, and the drift into the domain be b. Then u is
made of a constant and of x^λ, with λ = 1 − p + b x / ν. For λ > 0 the face can hold a value, and
for λ < 0 a value there has no effect. Elements of length h show either only to within h^|λ|.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.errors import InputError
from ndtnn.problem.case import Case
from ndtnn.problem.data import Datum
from ndtnn.problem.diffusivities import Entry
from ndtnn.problem.domain import Box, Face
from ndtnn.problem.inflow import spread_over
from ndtnn.problem.operators import Advection, Drift
from ndtnn.problem.roles import Role

NEAR = 1e-6  # Of the side: the distance at which p and λ are read.
VANISHING = 0.01  # The least p of a zero. A ν that stays positive has about NEAR.
REMOTE = 1.99  # From this p on, diffusion takes forever to arrive, so a value stays at the face.
LEAST_EXPONENT = 0.3  # Below this |λ|, finer elements gain too little to show their error.
ABSORBING = 0.99  # From this b x / ν on, the paths of an `advection` do not return from the face.


class DegenerateFace(NamedTuple):
    """A face where 0 < p < 2, with λ at points of it. A wall or a Robin rule holds a value."""

    face: Face
    is_held: bool
    exponents: Tensor


def off_the_faces(case: Case, share: float) -> list[Box]:
    """The boxes, less this share of their sides at each face of the bounding box."""

    def shortened(axis: int, low: float, high: float) -> tuple[float, float]:
        margin = share * (high - low) * (axis not in case.periodic)
        first, last = case.domain.bounds[axis]
        return low + margin * (low == first), high - margin * (high == last)

    return [tuple(shortened(i, *ends) for i, ends in enumerate(box)) for box in case.domain.boxes]


def degenerate_faces(
    case: Case, entries: Sequence[tuple[float, Entry]]
) -> Iterator[DegenerateFace]:
    """A rule that the face cannot take is refused."""
    robins = (face for rule in case.conditions if rule.role is Role.AMBIENT for face in rule.faces)
    held = {*case.boundary.walls, *robins}
    for face in (*case.boundary.walls, *case.boundary.free):
        orders, peclets = _near(case, face, entries)
        cause = f"{case.label}: laplacian: it vanishes on the face {face}"
        # Past REMOTE, only a drift that does not vanish too can bring paths to the face.
        limits = torch.where(orders < REMOTE, ABSORBING, NEAR**-0.5)
        is_absorbing = ((orders > VANISHING) & (peclets > limits)).any()
        if is_absorbing and face not in held and case.has(Advection):
            raise InputError(
                f"{cause}, where the advection enters too strongly for paths to be reflected; "
                "give that face a 'dirichlet' rule"
            )
        exponents = (1 - orders + peclets)[(orders > VANISHING) & (orders < REMOTE)]
        if not len(exponents):
            continue
        if face in held and (least := float(exponents.abs().min())) < LEAST_EXPONENT:
            raise InputError(
                f"{cause}, where a value fades like distance^{least:.1f}, which no elements "
                "resolve; give that face the rule 'neumann: 0', or end the domain short of the zero"
            )
        yield DegenerateFace(face, face in held, exponents)


def _near(case: Case, face: Face, entries: Sequence[tuple[float, Entry]]) -> tuple[Tensor, Tensor]:
    """p and b x / ν, at points of a face."""
    distance = NEAR * case.domain.extents[face.axis]
    points = spread_over(face.box).repeat(2, 1, 1)
    points[..., face.axis] -= face.side * distance * points.new_tensor([[1], [2]])
    points = points.flatten(0, 1)
    owners, zero = points.new_zeros(len(points), dtype=torch.int64), points.new_zeros(len(points))

    def values(f: float | Datum) -> float | Tensor:
        return f(points, owners) if isinstance(f, Datum) else f

    nu = sum((w * values(f) for w, (i, j, f) in entries if i == j == face.axis), zero)
    if isinstance(a := case.materials[Role.CONDUCTIVITY], Datum):
        nu = nu * values(a)
    drifts = (part for part in case.operator if isinstance(part, Drift))
    b = sum((p.weight * p.velocity[face.axis].values(points, owners) for p in drifts), zero)
    near, far = nu.view(2, -1)
    return (far / near).log2(), -face.side * b.view(2, -1)[0] * distance / near
