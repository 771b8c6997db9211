"""Fractional parts on a lattice's band-limited functions, where they are a convolution."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ndtnn.equations.jumps.subordination import Subordination
from ndtnn.grids.convolution import Convolution
from ndtnn.grids.lattice import Lattice
from ndtnn.problem.kernel import REACH
from ndtnn.problem.operators import Fractional

ACCURACY = 1e-9  # Of the sum over the Gaussians.
RESOLVED = 3.0  # Cells. The samples of a wider Gaussian are band-limited to rounding.


def symbol(parts: Sequence[Fractional], frequencies: Sequence[Tensor]) -> Tensor:
    """Σ weight · ((λ² + |ξ|²)^α − λ^2α)."""
    squares = sum((own.square() for own in frequencies), frequencies[0].new_zeros(()))
    total = torch.zeros_like(squares)
    for part in parts:
        if shift := part.tempering**2:
            growth = torch.expm1(part.order * torch.log1p(squares / shift))
            total += part.weight * shift**part.order * growth
        else:
            total += part.weight * squares**part.order
    return total


def band_limited(parts: Sequence[Fractional], lattice: Lattice) -> Convolution:
    """The parts, for functions that are zero past the lattice's closed ends.

    The symbol alone would wrap long jumps round the FFT's torus. So each Gaussian of the parts
    that reaches so far is replaced by its own stencil, cut off at the lattice's length.
    """
    closed = [axis for axis in range(lattice.dim) if axis not in lattice.periodic]

    def spectrum(frequencies: Sequence[Tensor]) -> Tensor:
        total = symbol(parts, frequencies)
        if not closed:
            return total
        lengths = [lattice.sizes[axis] * lattice.spacings[axis] for axis in closed]
        rule = Subordination(parts, min(lengths) / REACH, ACCURACY)
        numbers = range(rule.number(max(lengths) * ACCURACY ** (-1 / len(closed))) + 1)
        deviations = total.new_tensor(rule.deviations(numbers))[:, None]
        wrapped = [(-(deviations * own.flatten()).square() / 2).exp() for own in frequencies]
        cut = [
            _cut_off(deviations, lattice, axis, own.flatten()) if axis in closed else wrapped[axis]
            for axis, own in enumerate(frequencies)
        ]
        weights = total.new_tensor(rule.weights(numbers))
        factors = [torch.cat(pair) for pair in zip(wrapped, cut, strict=True)]
        total += _sum_of_products(torch.cat([weights, -weights]), factors)
        total.view(-1)[0] += rule.beyond(numbers[-1])
        return total

    return Convolution.of_symbol(lattice, spectrum, lattice.sizes)


def _cut_off(deviations: Tensor, lattice: Lattice, axis: int, frequencies: Tensor) -> Tensor:
    """(K, F): the Gaussians' eigenvalues along an axis, without the jumps that leave it."""
    size, spacing = lattice.sizes[axis], lattice.spacings[axis]
    period = round(2 * math.pi / (float(frequencies[1]) * spacing))
    steps = torch.arange(period, device=lattice.device).double()
    steps, widths = torch.minimum(steps, period - steps), deviations / spacing
    samples = (-(steps / widths).square() / 2).exp() / (math.sqrt(2 * np.pi) * widths)
    sampled: Tensor = torch.fft.fft(samples * (steps < size)).real[:, : len(frequencies)]
    exact = (-(deviations * frequencies).square() / 2).exp()
    return torch.where(widths < min(RESOLVED, size / REACH * RESOLVED), exact, sampled)


def _sum_of_products(weights: Tensor, factors: Sequence[Tensor]) -> Tensor:
    """Σ_k w_k ⊗ factors[k]."""
    # Products of the Gaussians' tails would be subnormal numbers, which are very slow.
    *firsts, last = (own.masked_fill(own.abs() < ACCURACY**2, 0) for own in factors)
    for own in firsts:
        weights = weights[..., None, :] * own.T
    return weights @ last
