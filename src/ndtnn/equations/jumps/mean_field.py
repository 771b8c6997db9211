"""A product near the stationary density, for sweeps to start from.

Along each axis it is exp(∫ b/ν), where b is that axis's velocity averaged over the other factors.
That is the density itself if the axes move independently, under a Laplacian.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ndtnn.clock import NEVER, check_time
from ndtnn.equations.equation import Equation
from ndtnn.equations.jumps.model import JumpModel
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.bisection import resolve
from ndtnn.tensors.multiplier import Multiplier
from ndtnn.tensors.quadrature import Panels
from ndtnn.tensors.random import Random
from ndtnn.tensors.separated import Separated

ROUNDS = 3  # Of averaging. More would only polish a product that the sweeps replace anyway.
RESOLUTION = 1e-9  # Of a factor, so that the joints of its panels do not pass for kinks.
MOST_PANELS = 256
WARMER = 1.2  # The second guess has this much more diffusion, and so gets other elements.


def density_guesses(equation: Equation, random: Random) -> list[Separated]:
    """Two of them, which lean opposite ways along each axis."""
    model = equation.model
    assert isinstance(model, JumpModel)
    leanings = (1 + random.uniform(model.domain.dim)) / 2
    return [_mean_field(model, leanings, 1.0), _mean_field(model, -leanings, WARMER)]


def _mean_field(model: JumpModel, leanings: Tensor, warmth: float) -> Separated:
    whole = Panels(leanings.new_tensor([0, 1 / 4, 1 / 2, 3 / 4, 1]))
    factors = [AxisFunctions(whole, torch.ones_like(whole.nodes)[:, None])] * len(leanings)
    speeds: list[list[Multiplier]] = [[] for _ in leanings]
    for axis, _, speed in model.velocity.components:
        speeds[axis].append(speed)
    is_coupled = any(speed.axes != (axis,) for axis, _, speed in model.velocity.components)
    for _ in range(ROUNDS if is_coupled else 1):
        for axis, extent in enumerate(model.domain.extents):
            check_time()
            panels, square = whole, (math.pi / extent) ** 2
            means = [_averaged(speed, axis, factors) for speed in speeds[axis]]
            for mean in means:
                panels = panels.merged(mean.panels, whole.interval)
            x, diffusion = panels.nodes, float(model.along(axis)(square)) / square
            slopes = (
                sum((mean.on(panels)[:, 0] for mean in means), 0 * x)
                * extent
                / (warmth * diffusion)
            )
            if axis in model.periodic:
                slopes += leanings[axis] * math.pi * (2 * math.pi * x + 1).cos()
                slopes -= panels.weights @ slopes
            else:
                slopes += leanings[axis]
            factors[axis] = _exponential(_antiderivative(panels, slopes))
    return Separated.product([own.panels for own in factors], [own.values[:, 0] for own in factors])


def _averaged(speed: Multiplier, axis: int, densities: Sequence[AxisFunctions]) -> AxisFunctions:
    """The mean over the other axes, as a function of this one."""
    function, densities = speed.function, list(densities)
    partial = function.cores[0].new_full((1, 1), function.scale)
    panels = Panels(partial.new_tensor([0, 1]), 1)
    for own, basis, core in zip(speed.axes, function.axis_functions, function.cores, strict=True):
        if own == axis:
            panels, rows = basis.panels, basis.values
        else:
            weights = densities[own].panels.weights * densities[own].values[:, 0]
            rows = (weights / weights.sum())[None] @ basis.on(densities[own].panels)
        partial = (partial[:, None] @ (rows @ core).transpose(0, 1))[:, 0]
    return AxisFunctions(panels, partial)


def _antiderivative(panels: Panels, slopes: Tensor) -> AxisFunctions:
    """From zero. Each node's integral within its panel is a Gauss rule of its own."""
    starts = panels.edges[:-1].repeat_interleave(panels.order)
    points = torch.lerp(starts[:, None], panels.nodes[:, None], (panels.rule.nodes + 1) / 2)
    values = panels.interpolate(slopes[:, None], points.flatten()).view(points.shape)
    totals = (panels.weights * slopes).view(-1, panels.order).sum(1)
    before = (totals.cumsum(0) - totals).repeat_interleave(panels.order)
    within = (panels.nodes - starts) * (values @ panels.rule.weights)
    return AxisFunctions(panels, (before + within)[:, None])


def _exponential(exponent: AxisFunctions) -> AxisFunctions:
    """With the norm one. A narrow peak may lie between the first nodes, so finer ones find it."""
    x = torch.linspace(0, 1, 16 * MOST_PANELS + 1).to(exponent.values)
    top, place = exponent(x).max(0)

    def values(points: Tensor) -> Tensor:
        return (exponent(points) - top).clamp_max(1).exp()

    panels = resolve(values, exponent.panels, x[place], RESOLUTION, MOST_PANELS, NEVER)[0]
    found = values(panels.nodes)
    return AxisFunctions(panels, found / (panels.weights @ found.square()).sqrt())
