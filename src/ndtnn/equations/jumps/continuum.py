"""Where the spectrum of an equation turns continuous, so that it has no further modes."""

import math
from itertools import product

import torch

from ndtnn.equations.jumps.model import JumpModel
from ndtnn.equations.terms.gaussians import Coverages
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.quadrature import Panels
from ndtnn.tensors.random import Random

POINTS = 512


def least_rate(model: JumpModel, wells: torch.Tensor, random: Random) -> float:
    """The least of κ(x) plus the rate of the jumps from x, over c(x), in the problem's own units.

    It is looked for at corners, at random points, and at the (N, d) `wells` of κ.
    """
    if model.is_singular:
        return math.inf
    inside, gaussians = model.domain.sample(POINTS, random), model.gaussians
    boxes = inside.new_tensor(model.domain.unit_boxes)
    chosen = boxes[torch.arange(POINTS, device=inside.device) % len(boxes)]
    corners = torch.lerp(chosen[..., 0], chosen[..., 1], random.uniform(*inside.shape).round())
    points = torch.cat([inside, corners, wells])
    rates = points.new_full((len(points),), model.reaction + gaussians.escape)
    capacities = model.capacity.peak * (shape(points) if (shape := model.capacity.shape) else 1)
    if model.potential:
        rates += model.potential(points)
    if model.exterior is not None:
        return float(((rates + model.jump_rate) / capacities).min())
    one = AxisFunctions(Panels(points.new_tensor([0, 1]), 1), points.new_ones(1, 1))
    for family, box in product(model.families, model.domain.unit_boxes):
        landing = points.new_ones(1, 1)
        for sigmas, interval, x in zip(family.sigmas, box, points.T, strict=True):
            landing = landing * Coverages(sigmas, (0.0, 1.0), interval).images(one, x)[..., 0]
        rates += points.new_tensor(family.weights) @ landing
    return float((rates / capacities).min())
