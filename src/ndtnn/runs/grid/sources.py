"""What the sources that depend on u come to on a lattice, once u is known."""

import torch
from torch import Tensor

from ndtnn.grids.model import GridModel
from ndtnn.systems.sources import Instants, Linearisation, SampledSources

BALANCED = 1e-6  # Of a load's size: a smaller sum is the rounding of one that must vanish.


def loads_at(model: GridModel, u: Tensor, time: float, slack: float) -> dict[int | None, Tensor]:
    """What the source, and each Neumann rule by its number, adds to b at these (n,) values."""
    values = {term.source.rule: term.values for term in linearised(model, u, time, slack).terms}
    return {rule: model.unit * model.nodes(rule).load(own)[0] for rule, own in values.items()}


def leaves_the_mean_free(model: GridModel, size: float) -> bool:
    """Whether neither A u nor the sources have an integral, as a u of about this size shows."""
    scales = model.equation.scales
    if not (scales.is_conservative or scales.keeps_mass):
        return False
    unit = model.problem.case.domain.to_unit(model.grid.points)
    load = linearised(model, size * (1 / 2 + unit.square().mean(1)), 0.0, 0.0).load
    has_forms = any(source.forms for source in model.equation.sources)
    return has_forms and bool(load.sum().abs() < BALANCED * load.abs().sum())


def linearised(model: GridModel, u: Tensor, time: float, slack: float) -> Linearisation:
    one = torch.ones_like(u[:1])
    instant = Instants(time * one, one[None], one[None], 0 * one, slack=slack)
    return SampledSources(model.equation.sources, model.nodes, instant).at(u[None])
