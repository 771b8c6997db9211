"""The rate at which a random walk leaves an interval, however exponentially small it is."""

import numpy as np

from ndtnn.problem.inflow import TANGENTIAL

CELLS = 200  # Of the walk.


def exit_rate(diffusion: np.ndarray, drift: np.ndarray, exits: list[bool]) -> float:
    """One over the longest mean time in which a walk leaves [0, 1] through one of its `exits`.

    Both arrays are given at the ends of the `CELLS`. The steps have Scharfetter and Gummel's rates.
    The elimination never subtracts, so a rate that is exponentially small keeps its digits.
    """
    diffusion = diffusion.clip(min=TANGENTIAL * np.abs(drift).max())
    if not diffusion.all():
        return 0.0
    peclet = np.abs(drift / (diffusion * CELLS)).clip(min=1e-12)
    against = diffusion * CELLS**2 * peclet * np.exp(-peclet.clip(max=50)) / -np.expm1(-peclet)
    up, down = ((against + CELLS * (sign * drift).clip(min=0)).tolist() for sign in (1, -1))
    down[0], up[-1] = down[0] * exits[0], up[-1] * exits[1]
    # Each cell in turn takes over the exit rate and the time spent of all those below it.
    share, spent, rows = 1.0, 0.0, []
    for below, above in zip(down, up[1:], strict=False):
        total = max(below * share + above, 1e-300)
        share, spent = below * share / total, min((1 + below * spent) / total, 1e200)
        rows.append((spent, above / total))
    time = longest = 0.0
    for spent, onward in reversed(rows):
        longest = max(longest, time := spent + onward * time)
    return 1 / longest
