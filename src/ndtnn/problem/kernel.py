"""The Gaussian kernel."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ndtnn.clock import check_time

REACH = 9.0  # Standard deviations beyond which γ is below 3e-18 of its peak.
ROWS_AT_ONCE = 128  # Few enough that they share a narrow band of sources.


@dataclass(frozen=True)
class Kernel:
    """K(x, y) = Π_i γ(x_i − y_i), with γ the normal density of standard deviation √2·δ/s."""

    delta: float
    s: float = 2.0

    @property
    def sigma(self) -> float:
        return math.sqrt(2) * self.delta / self.s

    @property
    def stiffness(self) -> float:
        """c = s²/δ², the weight of the nonlocal Laplacian."""
        return (self.s / self.delta) ** 2


def gaussian(offsets: Tensor, sigma: float) -> Tensor:
    # Far offsets are clamped because exp is slow where it underflows.
    scaled = (offsets / sigma).clamp(-30, 30)
    return torch.exp(-0.5 * scaled.square()) / (sigma * math.sqrt(2 * math.pi))


def gaussian_mass(x: Tensor, interval: tuple[float, float], sigma: float) -> Tensor:
    """∫_interval γ(x − y) dy."""
    check_time()
    low, high = ((x - end) / (sigma * math.sqrt(2)) for end in interval)
    return (low.erf() - high.erf()) / 2


def convolve(targets: Tensor, sources: Tensor, masses: Tensor, sigma: float) -> Tensor:
    """Σ_j γ(targets − sources[j]) masses[j] for sorted points, through the kernel's band.

    Shapes: (N,), (n,), (n, m) -> (N, m).
    """
    blocks = []
    for rows in targets.split(ROWS_AT_ONCE):
        check_time()
        band = torch.stack([rows[0] - REACH * sigma, rows[-1] + REACH * sigma])
        start, stop = torch.searchsorted(sources, band).tolist()
        blocks.append(gaussian(rows[:, None] - sources[start:stop], sigma) @ masses[start:stop])
    return torch.cat(blocks)
