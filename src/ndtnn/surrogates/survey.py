"""A first look at a datum: where it is sharp, and which panels resolve it along each axis."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from ndtnn.clock import NEVER, Deadline
from ndtnn.problem.data import Datum, Formula
from ndtnn.problem.formula.landmarks import Landmarks
from ndtnn.surrogates.region import Region, Sites
from ndtnn.surrogates.sample_sizes import FEW_POINTS, MANY_POINTS, formula_points
from ndtnn.tensors.bisection import ROUGHLY, resolve
from ndtnn.tensors.quadrature import Panels
from ndtnn.tensors.random import Random

POLE = 1e6  # A value so many times the median, where a denominator vanishes, counts as infinite.
HIGHEST_KEPT = 4  # So many random samples, and as many blends, become landmarks.
# Each landmark costs samples at every axis, so landmarks times axes is bounded.
LANDMARK_ENTRIES, FEWEST_LANDMARKS, MAX_LANDMARKS = 2**12, 16, 256
# Up to FACES_SEARCHED faces are searched one by one. With more, each landmark of the box is
# projected onto its nearest FACES_PER_LANDMARK faces.
FACES_SEARCHED, FACES_PER_LANDMARK = 12, 64
MAX_FIBRE_PANELS = 96


class Survey(NamedTuple):
    landmarks: Sites
    highest: float  # The largest size of any value that was seen.


# Data are surveyed when they are checked, and again when they are fitted.
_SURVEYS: WeakKeyDictionary[Datum, dict[object, Survey]] = WeakKeyDictionary()


def survey(datum: Datum, region: Region, random: Random) -> Sites:
    """The datum's landmarks in the region. Refuses a datum that is not finite there."""
    return full_survey(datum, region, random).landmarks


def full_survey(datum: Datum, region: Region, random: Random) -> Survey:
    """The landmarks, with the largest value seen. The result is kept for the same random seed."""
    own, known = random.fork("survey"), _SURVEYS.setdefault(datum, {})
    key = region, random.device, float(own.uniform(1))
    if key not in known:
        known[key] = _survey(datum, region, own)
    return known[key]


def _survey(datum: Datum, region: Region, random: Random) -> Survey:
    bounds, count = region.bounds(random.device), MANY_POINTS
    if isinstance(datum, Formula):
        count = formula_points(region.dim, FEW_POINTS // 2)
        count = count if datum.node.axes else HIGHEST_KEPT
    draws = random.uniform(64 + len(region.normals), region.dim).round()
    corners = region.spread(torch.lerp(bounds[:, 0], bounds[:, 1], draws))
    samples = region.sample(count, random)
    seen = datum(*corners.joined(samples))
    values, highest = seen[-count:], float(seen.abs().max())
    # Peaks that the random samples hit serve as landmarks too: a Python function has no others.
    sites = samples.take((values - values.median()).abs().topk(HIGHEST_KEPT).indices)
    most = min(max(LANDMARK_ENTRIES // region.dim, FEWEST_LANDMARKS), MAX_LANDMARKS)
    for part, marks in _searches(datum, region, random.device):
        for points, kept in ((marks.points, most), (marks.blends, HIGHEST_KEPT)):
            if not len(points):
                continue
            found = _on_nearest_faces(points, part)
            heights = datum(*found).abs()
            if points is marks.points and values.any():
                poles = marks.singular.repeat_interleave(len(heights) // len(points))
                if (poles := poles & (heights > POLE * values.abs().median())).any():
                    raise datum.not_finite(found.points[poles][0])
            sites = sites.joined(found.take(heights.argsort(descending=True)[:kept]))
            highest = max(highest, float(heights.max()))
    return Survey(sites, highest)


def _searches(datum: Datum, region: Region, device: torch.device) -> list[tuple[Region, Landmarks]]:
    """The parts of the region that are searched, each with its landmarks."""
    whole = datum.landmarks(region.box, device)
    if region.is_volume or len(region.normals) > FACES_SEARCHED or not len(whole.points):
        return [(region, whole)]
    return [
        (face, datum.landmarks(tuple(map(tuple, face.bounds(device).tolist())), device))
        for face in region.each_face()
    ]


def _on_nearest_faces(points: Tensor, region: Region) -> Sites:
    normals = torch.tensor(region.normals, device=points.device).expand(len(points), -1)
    if len(region.normals) > (count := min(FACES_PER_LANDMARK, LANDMARK_ENTRIES // region.dim)):
        low, high = region.bounds(points.device).T
        unit = ((points - low) / (high - low)).gather(1, normals.abs() - 1)
        normals = normals.gather(1, torch.where(normals > 0, unit, 1 - unit).topk(count).indices)
    return region.place(points.repeat_interleave(normals.shape[1], dim=0), normals.flatten())


def sharp_panels(
    datum: Datum, region: Region, landmarks: Sites, deadline: Deadline = NEVER
) -> list[Panels]:
    """For each axis, panels that crowd where the fibres through the landmarks are sharp."""

    def along(axis: int) -> Panels:
        whole = Panels(landmarks.points.new_tensor(region.box[axis]))
        through = landmarks.take(landmarks.normals.abs() != axis + 1)
        if not len(through.points) or deadline.passed:
            return whole

        def fibres(x: Tensor) -> Tensor:
            points = through.points.repeat(len(x), 1, 1)
            points[:, :, axis] = x[:, None]
            return datum(points.flatten(0, 1), through.normals.repeat(len(x))).view(len(x), -1)

        return resolve(
            fibres, whole, landmarks.points[:, axis], ROUGHLY, MAX_FIBRE_PANELS, deadline
        )[0]

    return [along(axis) for axis in range(region.dim)]
