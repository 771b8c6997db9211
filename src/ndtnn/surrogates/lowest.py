"""A search for a coefficient's lowest value, to refuse one of the wrong sign."""

import torch
from torch import Tensor

from ndtnn.problem.data import Datum
from ndtnn.surrogates.region import Region, Sites
from ndtnn.surrogates.survey import survey
from ndtnn.tensors.random import Random

SCOUTS = 512
ROUNDS = 3
LINE_ENTRIES = 2**22  # Points times axes, for all the lines through one point.


def lowest(datum: Datum, region: Region, random: Random) -> tuple[float, Tensor]:
    """The least value found, and its point. From the best sample, all axes descend at once."""
    sites = survey(datum, region, random).joined(region.sample(SCOUTS, random))
    count = min(max(LINE_ENTRIES // region.dim**2, 3), 65)
    low, high = sites.points.new_tensor(region.box).T
    steps = torch.linspace(0, 1, count, dtype=low.dtype, device=low.device)
    lines, axes = torch.lerp(low, high, steps[:, None]), torch.arange(len(low), device=low.device)
    for _ in range(ROUNDS):
        best = sites.take(datum(*sites).argmin()[None])
        points = best.points.repeat(count, len(low), 1)
        points[:, axes, axes] = lines
        tried = region.place(points.flatten(0, 1), best.normals.expand(count * len(low)))
        values = datum(*tried)
        jointly = lines.gather(0, values.view(count, -1).argmin(0)[None])
        sites = Sites.joined(
            best, tried.take(values.argmin()[None]), region.place(jointly, best.normals)
        )
    values = datum(*sites)
    return float(values.min()), sites.points[values.argmin()]
