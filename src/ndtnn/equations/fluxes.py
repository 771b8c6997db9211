"""What leaves through each boundary rule's faces: the rule's terms, integrated over the domain."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ndtnn.equations.densities import Density
from ndtnn.equations.paper import PaperEquation
from ndtnn.equations.right_hand_side import Load
from ndtnn.equations.smoothed_loads import density_of
from ndtnn.problem.data import Role
from ndtnn.surrogates.exact import constant_on
from ndtnn.tensors.algebra import inner
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.quadrature import common_grid
from ndtnn.tensors.separated import Separated


class _Share(NamedTuple):
    """A part of a rule's term: K applied to a density, which pulls on u or else pushes it."""

    rule: int
    density: Density
    pulls: bool


def fluxes(equation: PaperEquation, loads: Sequence[Load], u: Piecewise, rules: int) -> list[float]:
    shares, smoother = list(_shares(equation, loads, u)), equation.smoother
    by_density, totals = {id(it.density): it for it in shares}, [0.0] * rules
    for cell, near in smoother.near(equation.cells, [it.density for it in shares]).items():
        grid = common_grid(smoother.grid(equation.cells[cell], near), u.parts[cell].grid)
        own, sink = u.parts[cell].on(grid), Separated.one(grid).times(-1)
        for rule, density, pulls in (by_density[id(it)] for it in near):
            totals[rule] += inner(smoother.convolved(density, grid), own if pulls else sink)
    return [math.prod(equation.domain.extents, start=it * equation.stiffness) for it in totals]


def _shares(equation: PaperEquation, loads: Sequence[Load], u: Piecewise) -> Iterator[_Share]:
    for load in loads:
        if load.rule is None:
            continue
        if load.role is Role.DIRICHLET:
            wall = equation.on_walls(constant_on(load.fit.surrogate.region, u.device))
            yield _Share(load.rule, wall, pulls=True)
        if not load.is_zero:
            yield _Share(load.rule, density_of(equation, load, loads), load.role is Role.ROBIN)
