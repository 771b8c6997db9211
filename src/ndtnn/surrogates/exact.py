"""Data that are sums of products, taken as they are."""

from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.problem.data import Datum, Univariate
from ndtnn.surrogates.region import Region, Sites
from ndtnn.surrogates.surrogate import AxisBasis, Surrogate
from ndtnn.tensors.bisection import resolve
from ndtnn.tensors.chain import merge_products, state_counts
from ndtnn.tensors.quadrature import Panels

MAX_FACTORS = 2_000_000
MAX_RANK = 128
FIRST_PANELS = 4
MAX_PANELS = 4096
RESOLUTION = 1e-13


class Placed(NamedTuple):
    """A factor along its axis (normal 0), or only on the face with the given normal."""

    function: Univariate
    normal: int


def separate_exactly(datum: Datum, region: Region, landmarks: Sites) -> Surrogate | None:
    """The datum as a train whose bases are its own factors; None if it is no sum of products."""
    products: list[list[Placed]] = []
    for normal in region.normals:
        found = datum.products(normal, region.dim)
        if found is None or len(found) * len(region.normals) * region.dim > MAX_FACTORS:
            return None
        for product in found or [[Univariate(weight=0)] * region.dim]:
            products.append(
                [Placed(f, normal * (abs(normal) == i)) for i, f in enumerate(product, 1)]
            )
    chain = merge_products(products, region.dim)
    if max(max(state_counts(links)) for links in chain) > MAX_RANK:
        return None
    axes, cores = [], []
    for axis, links in enumerate(chain):
        factors = list(dict.fromkeys(factor for link in links for factor in link.factors))
        before, after = state_counts(links)
        core = landmarks.points.new_zeros(before, len(factors), after)
        for link in links:
            for factor in link.factors:
                core[link.source, factors.index(factor), link.target] += 1
        axes.append(_basis(factors, region, axis, landmarks.points[:, axis]))
        cores.append(core)
    return Surrogate(region, axes, cores)


def _basis(factors: list[Placed], region: Region, axis: int, probes: Tensor) -> AxisBasis:
    def values(x: Tensor, normal: int = 0) -> Tensor:
        columns = [f.function(x) if f.normal == normal else torch.zeros_like(x) for f in factors]
        return torch.stack(columns, dim=1)

    low, high = region.box[axis]
    first = Panels.covering((low, high), (high - low) / FIRST_PANELS, 16, probes.device)
    panels, _ = resolve(values, first, probes, RESOLUTION, MAX_PANELS)
    ends = [values(probes.new_tensor([region.position(n)]), n) for n in region.ends(axis)]
    return AxisBasis(panels, values(panels.nodes), torch.cat([values(probes[:0]), *ends]))
