"""Tensor-train cross approximation of a datum, in a box or on all of a box's faces at once.

One pass runs from the first axis to the last. At each axis it samples the datum at a few chosen
beginnings (x_1 … x_k) combined with random endings (x_{k+1} … x_d), takes the dominant left
singular vectors as the core, and picks the next beginnings by pivoting. Points where a pass was
wrong supply endings for the next pass.

Faces are further points on their axis, and the tensor is zero unless exactly one is chosen. So
the 2d faces share one train and one pass, and the datum is never sampled off its faces.
"""

import math

from ndtnn.clock import NEVER, Deadline
from ndtnn.problem.data import Datum, Formula
from ndtnn.surrogates.caveats import OUT_OF_TIME, with_grace
from ndtnn.surrogates.check import check
from ndtnn.surrogates.cross_pass import CrossPass
from ndtnn.surrogates.halves import FormulaSampler, NotFiniteError, Sampler
from ndtnn.surrogates.region import Region, Sites
from ndtnn.surrogates.surrogate import Fit
from ndtnn.surrogates.trains import balanced, truncated
from ndtnn.tensors.bisection import ROUNDING
from ndtnn.tensors.random import Random

PASSES = 4
SPARE = 12  # How many more lines or endings the first pass samples than it keeps.
# Of the tolerance. A tight first pass costs little more than a loose one, and saves the second.
PASS_SHARE, ROUNDING_SHARE = 0.1, 0.5


def cross_approximate(
    datum: Datum,
    region: Region,
    landmarks: Sites,
    tolerance: float,
    random: Random,
    deadline: Deadline = NEVER,
) -> Fit:
    """The best of a few passes, each tighter than the last, towards a relative RMS error."""
    sampler = Sampler(datum, region, with_grace(deadline))
    if isinstance(datum, Formula) and (cuts := datum.cuts(region.dim)):
        try:
            quick = FormulaSampler(datum, cuts, region, sampler.deadline)
            return _passes(quick, landmarks, tolerance, random, deadline)
        except NotFiniteError:
            pass
    return _passes(sampler, landmarks, tolerance, random, deadline)


def _passes(
    sampler: Sampler, hard: Sites, tolerance: float, random: Random, deadline: Deadline
) -> Fit:
    best, dim = None, sampler.region.dim
    for attempt in range(PASSES):
        aim = tolerance / 4**attempt
        cut = max(PASS_SHARE * aim / math.sqrt(dim), ROUNDING)
        surrogate, finished = CrossPass(sampler, hard, cut, SPARE * 2**attempt, random).run()
        if best and not finished:
            return best._replace(caveat=OUT_OF_TIME)
        if finished and not deadline.passed:
            surrogate = truncated(surrogate, ROUNDING_SHARE * aim)
        surrogate, size, _ = balanced(surrogate)
        grid = [basis.panels for basis in surrogate.axes]
        fit, worst = check(surrogate, sampler.datum, grid, "cross", random, deadline, size)
        stalled = best is not None and fit.error > best.error / 2
        best = fit if best is None or fit.error < best.error else best
        if finished and (best.error <= max(tolerance, 50 * ROUNDING) or stalled):
            break
        if deadline.passed:
            return best._replace(caveat=OUT_OF_TIME)
        hard, sampler.deadline = hard.joined(worst), deadline
    assert best is not None
    return best
