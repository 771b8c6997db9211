"""A ν that vanishes on a face, as that of Black and Scholes does, and which rules hold there.

At the distance x from such a face, let ν be like x^p, and the drift into the domain be b. Then u is
made of a constant and of x^λ, with λ = 1 − p + b x / ν. For λ > 0 the face can hold a value, and
for λ < 0 a value there has no effect. Elements of length h show either only to within h^|λ|.
A reaction κ moves the two powers apart, to the distance √(λ² + 4 κ x² / ν).
"""

import math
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
from ndtnn.problem.operators import Advection, Drift, Fractional
from ndtnn.problem.roles import Role

NEAR = 1e-6  # Of the side: the distance at which p and λ are read.
VANISHING = 0.01  # The least p of a zero. A ν that stays positive has about NEAR.
REMOTE = 1.99  # From this p on, diffusion takes forever to arrive, so in time no rule matters.
LEAST_EXPONENT = 0.3  # Below this |λ|, finer elements gain too little to show their error.
ABSORBING = 0.99  # From this b x / ν on, the paths of an `advection` do not return from the face.


class DegenerateFace(NamedTuple):
    """What happens within h of the face changes u by h^`exponent`, which may be infinite."""

    face: Face
    exponent: float
    is_sticky: bool  # Whether paths reach it, and linger there.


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
    robins = (face for rule in case.conditions if rule.role is Role.AMBIENT for face in rule.faces)
    held = {*case.boundary.walls, *robins}
    for face in (*case.boundary.walls, *case.boundary.free):
        if len((near := _near(case, face, entries))[0]):
            yield _checked(case, face, face in held, *near)


def _checked(
    case: Case, face: Face, is_held: bool, orders: Tensor, peclets: Tensor, decays: Tensor
) -> DegenerateFace:
    """A rule that the face cannot take is refused. A wall or a Robin rule holds a value."""
    cause = f"{case.label}: laplacian: it vanishes on the face {face}"
    is_remote, powers = orders > REMOTE, 1 - orders + peclets
    if case.modes and is_remote.any():
        raise InputError(
            f"{cause} like distance^{orders.max():.2g}, which makes the spectrum continuous; "
            "end the domain short of the zero"
        )
    # In a finite time, only a drift that does not vanish too brings paths to a remote face.
    is_reached = ~is_remote | (peclets > NEAR**-0.5) | case.is_steady
    if not is_held and case.has(Advection) and (is_reached & (peclets > ABSORBING)).any():
        raise InputError(
            f"{cause}, where the advection enters too strongly for paths to be reflected; "
            "give that face a 'dirichlet' rule"
        )
    gaps = (powers**2 + 4 * decays).clamp_min(0).sqrt()[is_reached & (is_remote | is_held)]
    if (exponent := min(gaps.tolist(), default=math.inf)) < LEAST_EXPONENT:
        needs_value = is_remote.any() or case.has(Fractional)
        rule = "" if needs_value else "give that face the rule 'neumann: 0', or "
        raise InputError(
            f"{cause}, whose effect fades like distance^{exponent:.1f}, which no elements "
            f"resolve; {rule}end the domain short of the zero"
        )
    return DegenerateFace(face, exponent, not is_held and bool((powers[~is_remote] > 0).any()))


def _near(case: Case, face: Face, entries: Sequence[tuple[float, Entry]]) -> tuple[Tensor, ...]:
    """p, b x / ν and κ x² / ν, at those points of a face where ν vanishes."""
    distance = NEAR * case.domain.extents[face.axis]
    points = spread_over(face.box).repeat(2, 1, 1)
    points[..., face.axis] -= face.side * distance * points.new_tensor([[1], [2]])
    points = points.flatten(0, 1)
    owners, zero = points.new_zeros(len(points), dtype=torch.int64), points.new_zeros(len(points))

    def values(f: float | Datum) -> Tensor:
        return f(points, owners) if isinstance(f, Datum) else zero + f

    nu = sum((w * values(f) for w, (i, j, f) in entries if i == j == face.axis), zero)
    if isinstance(a := case.materials[Role.CONDUCTIVITY], Datum):
        nu = nu * values(a)
    drifts = (part for part in case.operator if isinstance(part, Drift))
    b = sum((p.weight * p.velocity[face.axis].values(points, owners) for p in drifts), zero)
    reaction = case.materials[Role.REACTION]
    kappa = values(reaction) if isinstance(reaction, float | Datum) else zero
    near, far = nu.view(2, -1)
    inward, decay = (own.view(2, -1)[0] / near for own in (-face.side * b, kappa))
    found = torch.stack([(far / near).log2(), inward * distance, decay * distance**2])
    return tuple(found[:, found[0] > VANISHING])
