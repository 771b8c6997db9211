"""What leaves through each boundary rule's faces: the rule's terms, integrated over the domain."""

import math
from collections.abc import Sequence

from ndtnn.equations.densities import Density
from ndtnn.equations.paper import PaperEquation
from ndtnn.equations.right_hand_side import Load
from ndtnn.equations.smoothed_loads import density_of
from ndtnn.problem.data import Role
from ndtnn.surrogates.exact import constant_on
from ndtnn.tensors.piecewise import Piecewise


def fluxes(equation: PaperEquation, loads: Sequence[Load], u: Piecewise, rules: int) -> list[float]:
    totals = [0.0] * rules
    for load in loads:
        if load.rule is None:
            continue
        if load.role is Role.DIRICHLET:
            wall = equation.on_walls(constant_on(load.fit.surrogate.region, u.device))
            totals[load.rule] += _integral(equation, wall, u)
        if not load.is_zero:
            density = density_of(equation, load, loads)
            pulls = load.role is Role.ROBIN
            totals[load.rule] += (
                _integral(equation, density, u) if pulls else -_integral(equation, density, None)
            )
    return [math.prod(equation.domain.extents, start=it * equation.stiffness) for it in totals]


def _integral(equation: PaperEquation, density: Density, u: Piecewise | None) -> float:
    """Of the density's convolution, times u if there is one."""
    smoother, total = equation.smoother, 0.0
    for cell in smoother.near(equation.cells, [density]):
        image = smoother.convolved(density, smoother.grid(equation.cells[cell], [density]))
        own = Piecewise([image])
        total += own.inner(Piecewise([u.parts[cell]])) if u else own.integrals()[0]
    return total
