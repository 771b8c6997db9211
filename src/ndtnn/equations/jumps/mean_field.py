"""A product near the stationary density: a start for sweeps, and a measure of its barriers.

Along each axis it is exp(∫ b/ν), where b is that axis's velocity averaged over the other factors.
That is the density itself if the axes move independently, under a Laplacian.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ndtnn.clock import NEVER, check_time
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.bisection import resolve
from ndtnn.tensors.multiplier import Multiplier
from ndtnn.tensors.quadrature import Panels
from ndtnn.tensors.random import Random
from ndtnn.tensors.separated import Separated

if TYPE_CHECKING:
    from ndtnn.equations.jumps.model import JumpModel

ROUNDS = 3  # Of averaging. More would only polish a product that the sweeps replace anyway.
RESOLUTION = 1e-9  # Of a factor, so that the joints of its panels do not pass for kinks.
MOST_PANELS = 256


def density_guesses(model: "JumpModel", random: Random) -> list[Separated]:
    """Two of them, which lean opposite ways along each axis."""
    leanings, guesses = (1 + random.uniform(model.domain.dim)) / 2, []
    logarithms = _logarithms(model)
    for side in (1, -1):
        factors = []
        for axis, (own, _) in enumerate(logarithms):
            x = own.panels.nodes[:, None]
            lean = (
                side
                * leanings[axis]
                * ((2 * math.pi * x + 1).sin() / 2 if axis in model.periodic else x)
            )
            factors.append(_exponential(replace(own, values=own.values + lean)))
        grid, values = [own.panels for own in factors], [own.values[:, 0] for own in factors]
        guesses.append(Separated.product(grid, values))
    return guesses


def mixing_rate(model: "JumpModel") -> float:
    """About the least rate at which mass crosses a barrier along any axis, by Hardy's criterion.

    For a density ρ, that is ν over the largest product of the mass beyond a point and ∫ 1/ρ from
    there to the peak. A circle is cut where ρ is least. A steady flow around it has no such bound.
    """
    rates = [math.inf]
    for axis, (own, circulation) in enumerate(_logarithms(model)):
        logs = own(_samples(own))[:, 0]
        if axis in model.periodic:
            logs = logs.roll(-int(logs.argmin()))
        peak = int(logs.argmax())
        sides = logs[: peak + 1], logs[peak:].flip(0)
        products = (
            side.logcumsumexp(0) + (-side).flip(0).logcumsumexp(0).flip(0) for side in sides
        )
        time = max(float(product.max()) for product in products) - 2 * math.log(len(logs))
        if abs(circulation) < 1:
            rates.append(_diffusion(model, axis) * math.exp(-min(time, 500)))
    return min(rates)


def _logarithms(model: "JumpModel") -> list[tuple[AxisFunctions, float]]:
    """Each factor's, and the ∫ b/ν around a periodic axis that has been left out of it."""
    dim, components = model.domain.dim, model.velocity.components
    edges = torch.linspace(0, 1, 5).to(components[0].speed.function.cores[0])
    whole, found = Panels(edges), {}
    factors = [AxisFunctions(whole, torch.ones_like(whole.nodes)[:, None])] * dim
    is_coupled = any(speed.axes != (axis,) for axis, _, speed in components)
    for axis in [*range(dim)] * (ROUNDS if is_coupled else 1):
        check_time()
        means = [_averaged(speed, axis, factors) for speed in model.velocity.speeds(axis)]
        panels = reduce(lambda a, mean: a.merged(mean.panels, (0.0, 1.0)), means, whole)
        slopes = sum((mean.on(panels)[:, 0] for mean in means), 0 * panels.nodes)
        slopes /= model.domain.extents[axis] * _diffusion(model, axis)
        circulation = float(panels.weights @ slopes) * (axis in model.periodic)
        found[axis] = _antiderivative(panels, slopes - circulation), circulation
        factors[axis] = _exponential(found[axis][0]) if is_coupled else factors[axis]
    return list(found.values())


def _diffusion(model: "JumpModel", axis: int) -> float:
    """ν along a unit axis. Jumps count as the diffusion that damps the longest wave as fast."""
    square = np.array((math.pi / model.domain.extents[axis]) ** 2)
    return float(model.along(axis)(square)) / math.pi**2


def _samples(function: AxisFunctions) -> Tensor:
    """Points close enough to find a peak that lies between the function's own nodes."""
    return torch.linspace(0, 1, 16 * MOST_PANELS + 1).to(function.values)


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
    """With the norm one."""
    x = _samples(exponent)
    top, place = exponent(x).max(0)

    def values(points: Tensor) -> Tensor:
        return (exponent(points) - top).clamp_max(1).exp()

    panels = resolve(values, exponent.panels, x[place], RESOLUTION, MOST_PANELS, NEVER)[0]
    found = values(panels.nodes)
    return AxisFunctions(panels, found / (panels.weights @ found.square()).sqrt())
