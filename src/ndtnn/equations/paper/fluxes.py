"""What leaves through each boundary rule's faces: the rule's terms, integrated over the domain."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ndtnn.equations.cells import holders
from ndtnn.equations.densities import Density
from ndtnn.equations.paper.loads import density_of, unit_densities
from ndtnn.equations.paper.model import PaperModel
from ndtnn.equations.right_hand_side import Load
from ndtnn.problem.roles import Role
from ndtnn.surrogates.exact import constant_on
from ndtnn.tensors.algebra import inner
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.quadrature import common_grid
from ndtnn.tensors.separated import Separated

REACTION = -1  # Stands after the rules.


class Share(NamedTuple):
    """A part of a term: K applied to a density, which pulls on u or else pushes it."""

    rule: int  # Or REACTION.
    density: Density
    pulls: bool


def fluxes(
    model: PaperModel,
    loads: Sequence[Load],
    u: Piecewise,
    rules: int,
    b: Piecewise,
) -> list[float]:
    """The fluxes of a steady u, whose right-hand side is b.

    A wall magnifies u's error by a/δ, and u may be far larger than its variation. So the fluxes are
    taken at the level of least energy, where they balance the data.
    """
    shares, smoother = list(shares_of(model, loads)), model.smoother
    is_levelled = not model.reactions and any(share.pulls for share in shares)
    if model.reaction < 0 and not model.walls:  # The energy may have no least level.
        is_levelled = False
    if is_levelled and model.reaction:
        units = unit_densities(model, u.device)
        decays = (unit._replace(weight=unit.weight * model.reaction) for unit in units)
        shares += [Share(REACTION, decay, pulls=True) for decay in decays]
    # For each cell and rule: the pull on u, the pull on the constant one, and the push.
    pulled, held, pushed = np.zeros((3, len(u.parts), rules + 1))
    by_density = {id(share.density): share for share in shares}
    for cell, near in smoother.near(model.cells, [share.density for share in shares]).items():
        grid = common_grid(smoother.grid(model.cells[cell], near), u.parts[cell].grid)
        own, one = u.parts[cell].on(grid), Separated.one(grid)
        for rule, density, pulls in (by_density[id(density)] for density in near):
            image = smoother.convolved(density, grid)
            (held if pulls else pushed)[cell, rule] += inner(image, one)
            pulled[cell, rule] += inner(image, own) if pulls else 0
    if is_levelled:
        lacking = np.array(b.integrals()) - pulled.sum(1)
        for cells in _groups(model):
            if holding := held[cells].sum():
                pulled[cells] += held[cells] * lacking[cells].sum() / holding
    totals = (pulled - pushed).sum(0)[:REACTION].tolist()
    return [math.prod(model.domain.extents, start=flux * model.stiffness) for flux in totals]


def _groups(model: PaperModel) -> Iterator[np.ndarray]:
    """Which cells lie in each piece that has a level of its own."""
    owners = holders(model.cells, model.domain.unit_boxes)
    return (np.isin(owners, group) for group in model.groups)


def shares_of(model: PaperModel, loads: Sequence[Load]) -> Iterator[Share]:
    for load in loads:
        if load.rule is None:
            continue
        if load.role is Role.DIRICHLET:
            surrogate = load.fit.surrogate
            wall = model.on_walls(constant_on(surrogate.region, surrogate.cores[0].device))
            yield Share(load.rule, wall, pulls=True)
        if not load.is_zero:
            yield Share(load.rule, density_of(model, load, loads), load.role is Role.ROBIN)
