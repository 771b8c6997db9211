"""Where a drift enters the domain. With nothing to smooth it, u has data on those faces alone."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import torch
from torch import Tensor

from ndtnn.errors import InputError
from ndtnn.problem.boundary import Boundary
from ndtnn.problem.domain import Box, Domain, Face
from ndtnn.problem.operators import Drift, OperatorPart, Transport

SAMPLES = 256  # On each face, with as many mirror images.
TANGENTIAL = 1e-10  # Of the largest speed: a flow through a face that is only rounding error.


def inflow_boundary(
    domain: Domain, periodic: Sequence[int], parts: Sequence[OperatorPart]
) -> Boundary:
    """A face is a wall if the drift enters anywhere on it, and else free."""

    def speeds(box: Box, axis: int) -> Tensor:
        points = spread_over(box)
        owners = points.new_zeros(len(points), dtype=torch.int64)
        drifts = (part for part in parts if isinstance(part, Drift))
        values = (part.weight * part.velocity[axis].values(points, owners) for part in drifts)
        return sum(values, points.new_zeros(len(points)))

    @cache
    def least(axis: int) -> float:
        return TANGENTIAL * max(float(speeds(box, axis).abs().max()) for box in domain.boxes)

    def is_entered(face: Face) -> bool:
        return bool((face.side * speeds(face.box, face.axis) < -least(face.axis)).any())

    faces = Boundary.uniform(domain, periodic, is_held=False).free
    entered = dict(zip(faces, map(is_entered, faces), strict=True))
    return Boundary(*(tuple(f for f in faces if entered[f] is kind) for kind in (True, False)))


def ways_out(
    domain: Domain, periodic: Sequence[int], parts: Sequence[OperatorPart]
) -> tuple[Face, ...]:
    """The faces through which `advection` enters, or `transport` leaves."""
    backward = [replace(p, weight=-p.weight) if isinstance(p, Transport) else p for p in parts]
    return inflow_boundary(domain, periodic, backward).walls


def check_without_data(
    domain: Domain, periodic: Sequence[int], parts: Sequence[OperatorPart]
) -> None:
    """Without an exterior, `advection` may not enter, nor `transport` pile u up at a face."""
    if faces := ways_out(domain, periodic, parts):
        raise needs_inflow(f"the face {faces[0]}")


def needs_inflow(place: str) -> InputError:
    return InputError(
        f"the drift crosses {place}, and with no 'laplacian' or 'fractional' part it "
        "needs inflow data; give u where it enters as 'exterior', such as 'exterior: 0'"
    )


def spread_over(box: Box, count: int = SAMPLES) -> Tensor:
    """2 · count evenly spread points, always the same, and symmetric about the box's centre."""
    low, high = torch.tensor(box, dtype=torch.float64, device="cpu").T
    shares = _sobol(len(box), count)
    return low + (high - low) * torch.cat([shares, 1 - shares])


@cache
def _sobol(dim: int, count: int) -> Tensor:
    with torch.device("cpu"):
        return torch.quasirandom.SobolEngine(dim).draw(count, dtype=torch.float64) + 0.5 / count
