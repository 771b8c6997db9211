"""Following a steady solution as the sources that depend on u grow to their full strength."""

import math
from collections.abc import Callable
from typing import NamedTuple

STEEP = 4  # A response that shows that the branch is turning.
SHARP = 0.02  # Of the strength: so closely, at least, is the branch's end located.
MOST_ATTEMPTS = 40


class BranchEnd(NamedTuple):
    strength: float  # 1 if the branch reaches the full strength.
    is_fold: bool = False


def followed(solve: Callable[[float], float | None]) -> BranchEnd:
    """`solve(strength)` goes on from the last solution and gives its response, or fails.

    Near a fold the response r grows as 1/√(distance), so 1/r² shows where the fold is.
    """
    reached, flatness, failed, fold, strength = 0.0, 1.0, math.inf, math.inf, 1 / 2
    for _ in range(MOST_ATTEMPTS):
        if (response := solve(strength)) is None:
            failed = strength
        elif strength == 1:
            return BranchEnd(1.0)
        else:
            fall = (flatness - (flatness := max(response, 1) ** -2)) / (strength - reached)
            reached, fold = strength, strength + flatness / fall if fall > 0 else math.inf
            failed = failed if failed > reached else math.inf
        end, is_steep = min(fold, failed), flatness < STEEP**-2
        if end < 1 and end - reached < min(SHARP * end, (1 - end) / 4):
            if is_steep:
                return BranchEnd(end, is_fold=True)
            if strength == failed and end - reached < SHARP**2 * end:
                break
        if not reached:
            strength /= 8
        elif failed - reached < SHARP * reached and strength != failed and not is_steep:
            strength = failed  # It may have been too long a step.
        else:
            strength = min(reached + 0.8 * (fold - reached), (reached + failed) / 2, 8 * reached, 1)
        if not strength - reached > SHARP**4 * (reached or 1):
            break
    return BranchEnd(reached)
