"""What the sources that depend on u come to on a lattice, once u is known."""

import torch
from torch import Tensor

from ndtnn.grids.model import GridModel
from ndtnn.systems.sources import Instants, Linearisation, SampledSources


def loads_at(model: GridModel, u: Tensor, time: float, slack: float) -> dict[int | None, Tensor]:
    """What the source, and each Neumann rule by its number, adds to b at these (n,) values."""
    values = {term.source.rule: term.values for term in linearised(model, u, time, slack).terms}
    return {rule: model.unit * model.nodes(rule).load(own)[0] for rule, own in values.items()}


def nodal_imbalance(model: GridModel, size: float) -> float:
    """The sum of the sources' load over that of its sizes, at a u of about this size."""
    unit = model.problem.case.domain.to_unit(model.grid.points)
    load = linearised(model, size * (1 / 2 + unit.square().mean(1)), 0.0, 0.0).load
    return float(load.sum().abs() / load.abs().sum())


def linearised(model: GridModel, u: Tensor, time: float, slack: float) -> Linearisation:
    one = torch.ones_like(u[:1])
    instant = Instants(time * one, one[None], one[None], 0 * one, slack=slack)
    return SampledSources(model.equation.sources, model.nodes, instant).at(u[None])
