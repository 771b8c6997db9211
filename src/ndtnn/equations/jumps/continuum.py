"""Where the spectrum of an equation turns continuous, so that it has no further modes."""

import math

import torch

from ndtnn.equations.jumps.model import JumpModel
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
    if model.exterior is not None or model.is_torus:
        return float(((rates + model.jump_rate) / capacities).min())
    for family in model.families:
        rates += family.rates(points)
    return float((rates / capacities).min())
