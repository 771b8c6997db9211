"""Distances from the boundary of a union of boxes."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ndtnn.problem.domain import Domain
from ndtnn.tensors.quadrature import SAME_EDGE


def wall_distances(domain: Domain, periodic: Sequence[int], points: Tensor) -> Tensor:
    """(N,) distances from the boundary, in the problem's own units; zero for points on it."""
    extents = points.new_tensor(domain.extents)

    def lengths(gaps: Tensor) -> Tensor:
        # `Domain.locate` has moved the points of a face by SAME_EDGE, give or take rounding.
        return gaps * (gaps > 10 * SAME_EDGE) * extents

    if len(domain.boxes) == 1:
        to_faces = lengths(points.minimum(1 - points))
        to_faces[:, list(periodic)] = torch.inf
        return to_faces.amin(1)
    nearest = torch.full_like(points[:, 0], torch.inf)
    for face in (face for face in domain.faces if face.axis not in periodic):
        low, high = points.new_tensor(domain.unit_box(face.box)).T
        gaps = (low - points).maximum(points - high)
        nearest = nearest.minimum(lengths(gaps).norm(dim=1))
    return nearest
