"""What a fit along one axis starts from, so that it misses no pulse."""

from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.problem.data import Datum
from ndtnn.problem.formula.places import edges_at
from ndtnn.surrogates.region import Region

FEW_BREAKS = 16  # Halving brackets each with some forty panels, which a fit can afford for these.


class Seeds(NamedTuple):
    edges: Tensor  # Of the first panels.
    probes: Tensor  # Where the fit is tested.
    caveat: str

    @property
    def extra_panels(self) -> int:
        """Beyond a fit's usual limit: each probe may be on a pulse that takes some twenty."""
        return len(self.edges) - 2 + 20 * len(self.probes)


def seeds(datum: Datum, region: Region, axis: int, device: torch.device) -> Seeds:
    """In time, every place is an edge. In space, a few breaks are left to be bracketed, since the
    elements are graded towards brackets.
    """
    interval, is_time = region.box[axis], region.is_time(axis)
    places = datum.places(axis, interval, device, every=is_time)
    if not len(places.breaks) + len(places.peaks):
        return Seeds(places.peaks.new_tensor(interval), places.peaks, places.caveat)
    edges = places.breaks if is_time or len(places.breaks) > FEW_BREAKS else places.breaks[:0]
    if is_time:
        edges = torch.cat([edges, places.peaks])
    return Seeds(edges_at(edges, interval), places.probes(interval), places.caveat)
