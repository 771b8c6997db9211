"""Where faces meet so that the solution of a Laplacian is singular, like r^λ with λ below 1."""

from collections.abc import Mapping, Sequence

import numpy as np

from ndtnn.equations.interfaces import Interfaces
from ndtnn.problem.boundary import Boundary
from ndtnn.problem.domain import Box, Domain

# λ is π over the angle between two faces of one kind, and half that between a wall and a free face.
FLAT_MIXED, REENTRANT, REENTRANT_MIXED = 1 / 2, 2 / 3, 1 / 3
REACH = 1 / 8  # Of the shortest face at a corner, as measured on Motz's problem.


def with_face_corners(
    known: Interfaces,
    domain: Domain,
    boundary: Boundary,
    transfers: Mapping[tuple[Box, int, int], float],
    periodic: Sequence[int],
) -> Interfaces:
    """A material's corners, and those of the faces. Robin faces with `transfers` act as walls."""
    faces = *boundary.walls, *boundary.free
    holds = [np.inf] * len(boundary.walls)
    holds += [transfers.get((domain.unit_box(f.host), f.axis, f.side), 0) for f in boundary.free]
    corners = [dict(own) for own in known.corners or [{}] * domain.dim]
    boxes = np.array([domain.unit_box(face.box) for face in faces])
    axes, sides = np.array([(face.axis, face.side) for face in faces]).T
    circles = np.isin(np.arange(domain.dim), periodic)
    lengths, shortest = np.diff(boxes)[..., 0] * domain.extents, np.inf
    for face, box, hold in zip(faces, boxes, holds, strict=True):
        low, high = np.maximum(boxes[..., 0], box[:, 0]), np.minimum(boxes[..., 1], box[:, 1])
        at_seam = circles & (low > high) & (np.minimum(boxes[..., 0], box[:, 0]) == 0)
        at_seam &= np.maximum(boxes[..., 1], box[:, 1]) == 1
        low[at_seam] = high[at_seam] = 0
        for other in np.flatnonzero((low <= high).all(1) & ((low == high).sum(1) == 2)):
            axis, is_mixed = axes[other], holds[other] != hold
            if axis == face.axis:
                exponent = FLAT_MIXED if is_mixed else 1
            elif (box[axis].mean() - low[other, axis]) * sides[other] > 0:
                exponent = REENTRANT_MIXED if is_mixed else REENTRANT
            else:
                exponent = 1
            for across in np.flatnonzero(low[other] == high[other]) if exponent < 1 else ():
                shortest = min(shortest, lengths[other, across] or np.inf)
                place = float(low[other, across])
                for x in (0.0, 1.0) if circles[across] and place in (0, 1) else (place,):
                    corners[across][x] = min(exponent, corners[across].get(x, 1))
    if np.isinf(shortest):
        return known
    places = known.places or [()] * domain.dim
    return known._replace(places=places, corners=corners, face_reach=REACH * float(shortest))
