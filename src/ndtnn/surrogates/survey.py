"""A first look at a datum: where it is sharp, and which panels resolve it along each axis."""

import torch
from torch import Tensor

from ndtnn.problem.data import Datum
from ndtnn.surrogates.region import Region, Sites
from ndtnn.surrogates.surrogate import rms
from ndtnn.tensors.bisection import resolve
from ndtnn.tensors.quadrature import Panels
from ndtnn.tensors.random import Random

POLE = 1e6  # Times the RMS size, where a denominator vanishes.
MAX_LANDMARKS = 256
FACES_SEARCHED = 12
MAX_LINE_PANELS = 96


def survey(datum: Datum, region: Region, random: Random) -> Sites:
    """The datum's landmarks in the region. Refuses a datum that is not finite there."""
    bounds = region.bounds(random.device)
    corners = random.uniform(64 + len(region.normals), region.dim).round()
    datum(*region.spread(torch.lerp(bounds[:, 0], bounds[:, 1], corners)))
    scouts = region.sample(4096, random)
    values = datum(*scouts)
    # Peaks that the scouts met serve as landmarks too: a Python function has no others.
    sites = scouts.take((values - values.median()).abs().topk(4).indices)
    # With many faces, the box is searched once and what it holds is moved onto them.
    for part in region.each_face() if len(region.normals) <= FACES_SEARCHED else [region]:
        points, singular = datum.landmarks(part.bounds(random.device), random)
        found = part.spread(points.repeat_interleave(len(part.normals), dim=0))
        heights = datum(*found).abs()
        poles = singular.repeat_interleave(len(part.normals)) & (
            heights > POLE * values.abs().median()
        )
        if rms(values) and poles.any():
            raise datum.not_finite(found.points[poles][0])
        sites = sites.joined(found.take(heights.argsort(descending=True)[:MAX_LANDMARKS]))
    return sites


def sharp_panels(datum: Datum, region: Region, landmarks: Sites) -> list[Panels]:
    """For each axis, panels that crowd where the datum is sharp."""
    return [
        resolve_lines(datum, region, axis, landmarks, landmarks, 1e-6)[0]
        if region.varies(axis)
        else Panels(landmarks.points.new_tensor(interval))
        for axis, interval in enumerate(region.box)
    ]


def resolve_lines(
    datum: Datum, region: Region, axis: int, through: Sites, landmarks: Sites, tolerance: float
) -> tuple[Panels, Tensor]:
    """`resolve` for the lines along an axis through some sites."""
    through = through.take(through.normals.abs() != axis + 1)

    def lines(x: Tensor) -> Tensor:
        points = through.points.repeat(len(x), 1, 1)
        points[:, :, axis] = x[:, None]
        return datum(points.flatten(0, 1), through.normals.repeat(len(x))).view(len(x), -1)

    whole = Panels(landmarks.points.new_tensor(region.box[axis]))
    return resolve(lines, whole, landmarks.points[:, axis], tolerance, MAX_LINE_PANELS)
