"""Distances from the boundary of a union of boxes."""

import torch
from torch import Tensor

from ndtnn.problem.domain import Domain

ON_A_WALL = 1e-13  # `Domain.locate` moves a point of a face a tenth as far into its box.


def wall_distances(domain: Domain, points: Tensor) -> Tensor:
    """(N,) distances from the boundary, in the problem's own units; zero for points on it."""
    extents = points.new_tensor(domain.extents)
    if len(domain.boxes) == 1:
        gaps = points.minimum(1 - points)
        return (gaps * (gaps > ON_A_WALL) * extents).amin(1)
    nearest = torch.full_like(points[:, 0], torch.inf)
    for face in domain.faces:
        low, high = points.new_tensor(domain.unit_box(face.box)).T
        gaps = (low - points).maximum(points - high)
        nearest = nearest.minimum((gaps * (gaps > ON_A_WALL) * extents).norm(dim=1))
    return nearest
