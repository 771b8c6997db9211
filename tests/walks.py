"""Random walks for the paper's model on the unit cube, with zero Dirichlet data."""

import math

import numpy as np
import torch


def exit_integral(point, delta, count, source=lambda x: 1.0, seed=0):
    """u at a point, and its standard error, from the equation as a mean over one jump.

    With c = 4/δ², and p = (2/δ) ∫ K over the walls: (c w + p) u(x) = ∫ K (f + c u) over the cube.
    """
    generator, sigma = torch.Generator().manual_seed(seed), delta / math.sqrt(2)
    x = torch.tensor(point, dtype=torch.float32).expand(count, -1)
    totals, walking, rate = torch.zeros(count), torch.arange(count), 4 / delta**2
    while len(x):
        low, high = -x / sigma, (1 - x) / sigma
        below, inside = torch.special.ndtr(low), torch.special.ndtr(high) - torch.special.ndtr(low)
        walls = ((-(low**2) / 2).exp() + (-(high**2) / 2).exp()) / (sigma * math.sqrt(2 * math.pi))
        holding = 1 / (rate + 2 / delta * (walls / inside).sum(1))
        draws = below + inside * torch.rand(x.shape, generator=generator)
        x = (x + sigma * torch.special.ndtri(draws)).clamp(0, 1)
        totals[walking] += holding * source(x)
        goes_on = torch.rand(len(x), generator=generator) < rate * holding
        x, walking = x[goes_on], walking[goes_on]
    return float(totals.double().mean()), float(totals.std()) / np.sqrt(count)
