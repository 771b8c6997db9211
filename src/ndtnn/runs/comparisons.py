"""How far errors have grown in time, from the distance of two solutions at different tolerances."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from ndtnn.adaptivity.steps import INITIAL_LAYER, JUMP_LAYER
from ndtnn.results.families import TimeFamily
from ndtnn.solvers.transient.breakdown import NEAR
from ndtnn.systems.time_step import NEAR_ZERO

SCATTER = 2  # Errors are proportional to the tolerance only within about this factor.
GAPS = (10, 100)  # The ratio of two tolerances: well above that scatter, and yet safe to divide by.
LOOSEST = 1e-2  # Above this tolerance the elements and the steps' order no longer change.
TIGHTEST = 1e-12  # Below this one the steps' own solves meet rounding.


class Comparison(NamedTuple):
    """The errors are relative, and are the tighter solution's."""

    gap: float = 0.0  # The ratio of the two tolerances; 0 if nothing was measured.
    difference: float = math.inf  # The largest distance of the two solutions.
    worst: float = math.inf
    latest: float = math.inf
    holds_until: float = 0.0  # The last time up to which the errors meet the target.
    has_stalled: bool = False  # Whether the steps of a tighter attempt have.
    ends_alike: bool = False  # Whether both solutions break down, and at about the same time.


def are_alike(first: float, second: float) -> bool:
    """Two times of a breakdown, since the start. Each may fall short of it by a share `NEAR`."""
    return math.isclose(first, second, rel_tol=3 * NEAR)


def gap_for(excess: float) -> float:
    """For an attempt whose errors must fall so many times."""
    return min(max(SCATTER * excess, GAPS[0]), GAPS[1])


def share_kept(gap: float, difference: float, before: Comparison | None) -> float:
    """The `difference` is the loose solution's error, of which the tight one keeps this share.

    It is larger if errors fell more slowly than the tolerance since the comparison `before`, as
    they do near rounding. A difference near one has stopped growing, and says little of the share.
    """
    order = 1.0
    if before and before.gap and before.difference and difference:
        order = max(math.log(before.difference / difference, before.gap), 0)
    return min(max(SCATTER / gap, gap**-order, difference), 1)


def compared(
    loose: TimeFamily,
    tight: TimeFamily,
    gap: float,
    fall: float,
    before: Comparison | None,
    target: float,
) -> Comparison:
    """The tight solution keeps a share `fall` of the loose one's errors before they grow."""
    found = dict(distances(loose, tight))
    difference = max(found.values())
    share = min(max(share_kept(gap, difference, before), fall), 1)
    errors = [share * distance for distance in found.values()]
    first_miss = next((n for n, error in enumerate(errors) if error > target), len(errors))
    holds_until = [tight.interval[0], *found][first_miss]
    return Comparison(gap, difference, max(errors), errors[-1], holds_until)


def distances(loose: TimeFamily, tight: TimeFamily) -> Iterator[tuple[float, float]]:
    """The ends of the loose solution's steps, and the relative distance of the two there.

    There it has the errors that it hands on, and not those of its polynomials. Initial layers are
    left out. If it broke off early, the distance is one from then on.
    """
    times, span = loose.times, loose.forcing.span
    ends = [
        stop
        for start, stop in pairwise(times)
        if stop == times[-1]
        or (stop - times[0] >= INITIAL_LAYER * span and stop - start > JUMP_LAYER * span)
    ]
    gaps, norms = [], []
    for time in ends:
        u = tight.function(time)
        gaps.append(u.distance(loose.function(time)))
        norms.append(u.norm())
    for n, (time, gap) in enumerate(zip(ends, gaps, strict=True)):
        around = min(norms[max(n - 1, 0)], norms[min(n + 1, len(ends) - 1)])  # u may pass zero.
        yield time, gap / (max(norms[n], NEAR_ZERO * around, gap) or 1)
    if loose.default < tight.default:
        yield tight.default, 1.0
