"""A first look at a datum: where it is sharp, and which panels resolve it along each axis."""

from collections.abc import Callable

import torch
from torch import Tensor

from ndtnn.problem.data import Datum
from ndtnn.surrogates.region import Region, Sites
from ndtnn.surrogates.surrogate import rms
from ndtnn.tensors.quadrature import Interval, Panels
from ndtnn.tensors.random import Random

NARROWEST = 2.0**-44  # Of the interval. A step is bracketed this closely, and then left.
ROUNDING = 2e-14
POLE = 1e6  # Times the RMS size, where a denominator vanishes.
MAX_LANDMARKS = 256
FACES_SEARCHED = 12
LINE_PANELS = (1, 96)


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

    return resolve(lines, region.box[axis], landmarks.points[:, axis], tolerance, LINE_PANELS)


def resolve(
    lines: Callable[[Tensor], Tensor],
    interval: Interval,
    probes: Tensor,
    tolerance: float,
    panel_range: tuple[int, int],
) -> tuple[Panels, Tensor]:
    """Halve panels until they resolve `lines`, which maps (n,) points to (n, K) values.

    The interpolant is tested at each panel's ends and at the probes, since a narrow peak may lie
    between the nodes. Returns the panels, and the values at their nodes in units of each line's
    size. `panel_range` is the first and the largest number of panels.
    """
    fewest, most = panel_range
    length = interval[1] - interval[0]
    panels = Panels.covering(interval, length / fewest, 16, probes.device)
    while True:
        edges, widths = panels.edges, panels.edges.diff()
        inset = NARROWEST / 8 * length
        tests = torch.cat([edges[:-1] + inset, edges[1:] - inset, probes])
        values, expected = lines(torch.cat([panels.nodes, tests])).split(
            [len(panels.nodes), len(tests)]
        )
        peak = torch.cat([values, expected]).abs().max().clamp_min(1e-300)
        values, expected = values / peak, expected / peak
        sizes = ((panels.weights / length) @ values.square()).sqrt()
        sizes = sizes.clamp_min(1e-3 * float(sizes.max()) + 1e-30)
        values, expected = values / sizes, expected / sizes
        blocks = values.unflatten(0, (-1, panels.order))
        errors = (panels.rule.transform[-2:] @ blocks).abs().amax((1, 2))
        misses = (panels.interpolate(values, tests) - expected).abs().amax(1)
        errors = errors.scatter_reduce(0, panels.find(tests), misses / 8, "amax")
        rough = (errors > ROUNDING * blocks.abs().amax((1, 2))) & (widths > NARROWEST * length)
        rough &= widths > 64 * torch.finfo(edges.dtype).eps * edges.abs().max()
        errors = rough * errors * (widths / length).sqrt()
        count = min(int((errors > tolerance).sum()), most - len(widths))
        if count <= 0:
            return panels, values
        middles = (edges[:-1] + widths / 2)[errors.topk(count).indices]
        panels = Panels(torch.cat([edges, middles]).sort().values, panels.order)
