"""Where a drift enters the domain. With nothing to smooth it, u has data on those faces alone."""

from collections.abc import Sequence
from functools import cache

import torch
from torch import Tensor

from ndtnn.problem.boundary import Boundary
from ndtnn.problem.domain import Box, Domain, Face
from ndtnn.problem.operators import Drift

SAMPLES = 256  # On each face, with as many mirror images.
TANGENTIAL = 1e-10  # Of the largest speed: a flow through a face that is only rounding error.


def inflow_boundary(domain: Domain, periodic: Sequence[int], parts: Sequence[Drift]) -> Boundary:
    """A face is a wall if the drift enters anywhere on it, and else free."""

    def speeds(box: Box, axis: int) -> Tensor:
        points = spread_over(box)
        owners = points.new_zeros(len(points), dtype=torch.int64)
        return sum(part.weight * part.velocity[axis].values(points, owners) for part in parts)

    @cache
    def least(axis: int) -> float:
        return TANGENTIAL * max(float(speeds(box, axis).abs().max()) for box in domain.boxes)

    def is_entered(face: Face) -> bool:
        return bool((face.side * speeds(face.box, face.axis) < -least(face.axis)).any())

    faces = Boundary.uniform(domain, periodic, is_held=False).free
    entered = dict(zip(faces, map(is_entered, faces), strict=True))
    return Boundary(*(tuple(f for f in faces if entered[f] is kind) for kind in (True, False)))


def spread_over(box: Box, count: int = SAMPLES) -> Tensor:
    """2 · count evenly spread points, always the same, and symmetric about the box's centre."""
    low, high = torch.tensor(box, dtype=torch.float64, device="cpu").T
    shares = _sobol(len(box), count)
    return low + (high - low) * torch.cat([shares, 1 - shares])


@cache
def _sobol(dim: int, count: int) -> Tensor:
    with torch.device("cpu"):
        return torch.quasirandom.SobolEngine(dim).draw(count, dtype=torch.float64) + 0.5 / count
