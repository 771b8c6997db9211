"""The first panels and test points of a fit along one axis, chosen so that it misses no pulse."""

from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.problem.data import Datum
from ndtnn.problem.formula.places import edges_at
from ndtnn.surrogates.region import Region

FEW_BREAKS = 16  # Bisection spends some forty panels on a break, which a fit affords for so many.


class Seeds(NamedTuple):
    edges: Tensor  # Of the first panels.
    probes: Tensor  # Where the fit is tested.
    caveat: str

    @property
    def extra_panels(self) -> int:
        """How far a fit may exceed its limit on panels: a probe's pulse may take some twenty."""
        return len(self.edges) - 2 + 20 * len(self.probes)


def seeds(datum: Datum, region: Region, axis: int, device: torch.device) -> Seeds:
    """The seeds from the datum's breaks and peaks along an axis.

    In time, each break and peak is an edge. In space, a few breaks are left for bisection to find,
    if elements are later graded towards the narrow panels that it leaves.
    """
    interval, is_time = region.box[axis], region.is_time(axis)
    places = datum.places(axis, interval, device, every=is_time)
    if not len(places.breaks) + len(places.peaks):
        return Seeds(places.peaks.new_tensor(interval), places.peaks, places.caveat)
    is_bisected = datum.guides_the_mesh and not is_time and len(places.breaks) <= FEW_BREAKS
    edges = places.breaks[:0] if is_bisected else places.breaks
    if is_time:
        edges = torch.cat([edges, places.peaks])
    return Seeds(edges_at(edges, interval), places.probes(interval), places.caveat)
