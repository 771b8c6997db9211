"""Boxes that fit a shape closely, so that a lattice spends its nodes on the shape."""

import numpy as np
import torch
from torch import Tensor

from ndtnn.grids.shape import Shape
from ndtnn.problem.domain import Domain

LOOSE = 2  # Boxes that are so many times as long as the shape are worth a second survey.
MARGIN = 1 / 32  # Of the shape's length: how far from it they are then cut off.


def close_domain(shape: Shape) -> Domain:
    """The boxes, cut back along the axes of which the shape takes little. A mask spans them."""
    if shape.inside is None or isinstance(shape.inside, Tensor):
        return shape.domain
    ends = torch.cat([*shape.survey.cover(), *shape.survey.unresolved.unbind(1)])
    boxes = np.array(shape.domain.boxes)
    for axis, (low, high) in enumerate(torch.stack(ends.aminmax(dim=0), 1).tolist()):
        if axis not in shape.periodic and LOOSE * (high - low) < shape.domain.extents[axis]:
            margin = MARGIN * (high - low)
            boxes[:, axis] = boxes[:, axis].clip(low - margin, high + margin)
    kept = boxes[(np.diff(boxes) > 0).all((1, 2))].tolist()
    return Domain(tuple(tuple(map(tuple, box)) for box in kept))
