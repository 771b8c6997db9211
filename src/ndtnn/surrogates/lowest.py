"""A search for a coefficient's lowest value, to refuse one of the wrong sign."""

import torch
from torch import Tensor

from ndtnn.problem.data import Datum
from ndtnn.surrogates.region import Region, Sites
from ndtnn.surrogates.sample_sizes import FEW_POINTS
from ndtnn.surrogates.survey import survey
from ndtnn.tensors.memory import ENTRIES_AT_ONCE
from ndtnn.tensors.random import Random

ROUNDS = 3


def lowest(datum: Datum, region: Region, random: Random) -> tuple[float, Tensor]:
    """The least value found, and its point.

    Each round samples the fibres through the best point so far. It then tries the best of those
    samples, and the point that takes every axis's best coordinate at once.
    """
    sites = survey(datum, region, random).joined(region.sample(FEW_POINTS, random))
    count = min(max(ENTRIES_AT_ONCE // region.dim**2, 3), 65)
    low, high = sites.points.new_tensor(region.box).T
    steps = torch.linspace(0, 1, count, dtype=low.dtype, device=low.device)
    fibres, axes = torch.lerp(low, high, steps[:, None]), torch.arange(len(low), device=low.device)
    for _ in range(ROUNDS):
        best = sites.take(datum(*sites).argmin()[None])
        points = best.points.repeat(count, len(low), 1)
        points[:, axes, axes] = fibres
        tried = region.place(points.flatten(0, 1), best.normals.expand(count * len(low)))
        values = datum(*tried)
        jointly = fibres.gather(0, values.view(count, -1).argmin(0)[None])
        sites = Sites.joined(
            best, tried.take(values.argmin()[None]), region.place(jointly, best.normals)
        )
    values = datum(*sites)
    return float(values.min()), sites.points[values.argmin()]
