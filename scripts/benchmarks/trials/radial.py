"""The Allen–Cahn benchmark at the centre, by an independent solve in s = r² on the whole space."""

import math

import torch

NODES, STEPS, TIME = 120, 300, 0.3


def allen_cahn_at_the_centre(dim: int) -> float:
    """u_t = 4 s u_ss + 2d u_s + u − u³, by Chebyshev collocation and Strang's splitting."""
    angles = math.pi * torch.arange(NODES + 1, dtype=torch.float64) / NODES
    y, signs = -angles.cos(), (NODES * angles).cos()
    signs[[0, -1]] *= 2
    derivative = signs.outer(1 / signs) / (y[:, None] - y + torch.eye(NODES + 1))
    derivative -= derivative.sum(1).diag()
    scale = 10 + dim  # Half of the nodes lie below this s. The last is infinity, where u is 0.
    s = (scale * (1 + y) / (1 - y))[:-1]
    derivative = ((1 - y) ** 2 / (2 * scale))[:, None] * derivative
    first, second = derivative[:-1, :-1], (derivative @ derivative)[:-1, :-1]
    heat = torch.matrix_exp(TIME / STEPS * (4 * s[:, None] * second + 2 * dim * first))

    def reacted(u: torch.Tensor) -> torch.Tensor:
        """After half a step, exactly."""
        return u / (u**2 + (1 - u**2) * math.exp(-TIME / STEPS)).sqrt()

    u = 1 / (2 + 0.4 * s)
    for _ in range(STEPS):
        u = reacted(heat @ reacted(u))
    return float(u[0])
