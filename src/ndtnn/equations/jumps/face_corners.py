"""Where faces meet so that the solution of a Laplacian is singular, like r^λ with λ below 1."""

from collections.abc import Sequence

import numpy as np

from ndtnn.equations.interfaces import Interfaces
from ndtnn.problem.domain import Domain, Face

# λ is π over the angle between two faces of one kind, and half that between a wall and a free face.
FLAT_MIXED, REENTRANT, REENTRANT_MIXED = 1 / 2, 2 / 3, 1 / 3


def with_face_corners(
    known: Interfaces,
    domain: Domain,
    faces: Sequence[Face],
    is_held: Sequence[bool],
    periodic: Sequence[int],
) -> Interfaces:
    """A material's corners, and those of the faces, of which some hold u like walls."""
    corners = [dict(own) for own in known.corners or [{}] * domain.dim]
    boxes = np.array([domain.unit_box(face.box) for face in faces])
    axes, sides = np.array([(face.axis, face.side) for face in faces]).T
    circles = np.isin(np.arange(domain.dim), periodic)
    for face, box, is_wall in zip(faces, boxes, is_held, strict=True):
        low, high = np.maximum(boxes[..., 0], box[:, 0]), np.minimum(boxes[..., 1], box[:, 1])
        at_seam = circles & (low > high) & (np.minimum(boxes[..., 0], box[:, 0]) == 0)
        at_seam &= np.maximum(boxes[..., 1], box[:, 1]) == 1
        low[at_seam] = high[at_seam] = 0
        for other in np.flatnonzero((low <= high).all(1) & ((low == high).sum(1) == 2)):
            axis, is_mixed = axes[other], is_held[other] != is_wall
            if axis == face.axis:
                exponent = FLAT_MIXED if is_mixed else 1
            elif (box[axis].mean() - low[other, axis]) * sides[other] > 0:
                exponent = REENTRANT_MIXED if is_mixed else REENTRANT
            else:
                exponent = 1
            for across in np.flatnonzero(low[other] == high[other]) if exponent < 1 else ():
                place = float(low[other, across])
                for x in (0.0, 1.0) if circles[across] and place in (0, 1) else (place,):
                    corners[across][x] = min(exponent, corners[across].get(x, 1))
    return Interfaces(known.places or [()] * domain.dim, corners) if any(corners) else known
