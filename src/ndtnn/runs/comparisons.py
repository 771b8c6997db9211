"""How far errors have grown in time, from the distance of two solutions at different tolerances."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from ndtnn.adaptivity.steps import JUMP_LAYER
from ndtnn.results.families import TimeFamily
from ndtnn.solvers.transient.breakdown import NEAR
from ndtnn.solvers.transient.solver import TransientSolver
from ndtnn.systems.time_step import NEAR_ZERO
from ndtnn.tensors.quadrature import Interval

SCATTER = 2  # Errors are proportional to the tolerance only within about this factor.
GAPS = (10, 100)  # The ratio of two tolerances: well above that scatter, and yet safe to divide by.
BEFORE_THE_END = 0.9  # Of the time up to a breakdown, next to which no two solutions agree.
LOOSEST = 1e-2  # Above this tolerance the elements and the steps' order no longer change.
TIGHTEST = 1e-12  # Below this one the steps' own solves meet rounding.
ENDED_BY_NOISE = (
    "the solution probably ends only through float64's rounding, which an unstable state has "
    "magnified until it is as large as u, as it does ahead of a front that runs into u = 0 for "
    "over 30 e-foldings; shorten time, or let the source vanish where u is tiny"
)


class Comparison(NamedTuple):
    """The errors are relative, and are the tighter solution's."""

    gap: float = 0.0  # The ratio of the two tolerances; 0 if nothing was measured.
    difference: float = math.inf  # The largest distance of the two solutions.
    worst: float = math.inf
    latest: float = math.inf
    holds_until: float = 0.0  # The last time up to which the errors meet the target.
    has_stalled: bool = False  # Whether the steps of a tighter attempt have.

    def share_kept(self, noise: float, before: "Comparison | None") -> float:
        """The `difference` is the loose solution's error, of which the tight one keeps this share.

        It keeps all that may be `noise`, and more if errors fell more slowly than the tolerance
        since the comparison `before`. A difference near one has stopped growing, so says little.
        """
        gap, difference, order = self.gap, self.difference, 1.0
        if before and before.gap and before.difference and difference:
            order = max(math.log(before.difference / difference, before.gap), 0)
        return min(max(SCATTER / gap, gap**-order, difference, noise / (difference or 1)), 1)


def are_alike(first: float, second: float) -> bool:
    """Two times of a breakdown, since the start. Each may fall short of it by a share `NEAR`."""
    return math.isclose(first, second, rel_tol=3 * NEAR)


def tightest(solver: TransientSolver) -> float:
    return max(TIGHTEST, solver.scheme.rounding)


def gap_for(excess: float) -> float:
    """For an attempt whose errors must fall so many times."""
    return min(max(SCATTER * excess, GAPS[0]), GAPS[1])


def compared(
    loose: TransientSolver,
    tight: TransientSolver,
    interval: Interval,
    before: Comparison | None,
    target: float,
) -> Comparison:
    """Errors that have grown fall no further than they do before their growth."""
    first, second = (TimeFamily(own.trajectory, own.forcing, interval) for own in (loose, tight))
    floor = max(loose.now.floor, tight.now.floor)
    found = dict(distances(first, second, floor, tight.scheme.problem.layer))
    measured = Comparison(loose.scheme.tolerance / tight.scheme.tolerance, max(found.values()))
    fall = tight.errors.before_growth / (loose.errors.before_growth or 1)
    share = max(measured.share_kept(tight.errors.noise, before), min(fall, 1))
    errors = [share * distance for distance in found.values()]
    first_miss = next((n for n, error in enumerate(errors) if error > target), len(errors))
    holds_until = [interval[0], *found][first_miss]
    # Two solutions may agree by chance, so errors fall no faster than the last comparison foretold.
    # This floor stays below the target, so that by itself it never starts another attempt.
    foretold = min(before.worst / measured.gap, target / SCATTER) if before and before.gap else 0.0
    worst = max(*errors, foretold)
    return measured._replace(worst=worst, latest=errors[-1], holds_until=holds_until)


def distances(
    loose: TimeFamily, tight: TimeFamily, floor: float, layer: float
) -> Iterator[tuple[float, float]]:
    """The ends of the loose solution's steps, and the relative distance of the two there.

    There it has the errors that it hands on, and not those of its polynomials. Initial layers are
    left out, and so is the approach to a breakdown. If they end apart, the distance is one there.
    Once u has fallen below the `floor`, as it does if it dies out, distances are relative to that.
    """
    start, span = loose.interval[0], loose.forcing.span
    reached = loose.trajectory.end, tight.trajectory.end
    last = start + BEFORE_THE_END * min(reached) if min(reached) < span else loose.default
    ends = [
        after
        for before, after in pairwise(loose.times)
        if start + layer * span <= after < last and after - before > JUMP_LAYER * span
    ] + [last]
    gaps, norms = [], []
    for time in ends:
        u = tight.function(time)
        gaps.append(u.distance(loose.function(time)))
        norms.append(u.norm())
    for n, (time, gap) in enumerate(zip(ends, gaps, strict=True)):
        around = min(norms[max(n - 1, 0)], norms[min(n + 1, len(ends) - 1)])  # u may pass zero.
        least = max(NEAR_ZERO * around, min(floor, max(norms[: n + 1])))
        yield time, gap / (max(norms[n], least, gap) or 1)
    if min(reached) < span and not (max(reached) < span and are_alike(*reached)):
        yield tight.default, 1.0
