"""Tensor-train cross approximation of a datum, in a box or on all of a box's faces at once.

A half-sweep runs from the first axis to the last. At each axis it samples the datum between a left
index set and a random right one, takes the dominant left singular vectors as the core, and picks
the next left index set by maxvol. The points at which the result is worst join the index sets of
the next half-sweep.

A face is one more point of its axis, and the tensor is zero unless exactly one face is chosen. So
the 2d faces share one train, and the datum is never sampled off its faces.
"""

import math

from ndtnn.clock import NEVER, Deadline
from ndtnn.problem.data import Datum, Formula
from ndtnn.surrogates.caveats import OUT_OF_TIME, with_grace
from ndtnn.surrogates.check import check
from ndtnn.surrogates.half_sweep import HalfSweep
from ndtnn.surrogates.region import Region, Sites
from ndtnn.surrogates.samplers import FormulaSampler, NotFiniteError, Sampler
from ndtnn.surrogates.surrogate import Fit
from ndtnn.surrogates.trains import balanced, truncated
from ndtnn.tensors.bisection import ROUNDING
from ndtnn.tensors.random import Random

HALF_SWEEPS = 4
OVERSAMPLING = 12  # Of the first half-sweep. Each later one doubles it.
STRIDE = 8  # Of the first half-sweep, among like axes. A later one samples the fibres of all.
# Of the tolerance. A tight half-sweep costs little more than a loose one, and saves a second.
SAMPLING_SHARE, TRUNCATION_SHARE = 0.1, 0.5


def cross_approximate(
    datum: Datum,
    region: Region,
    landmarks: Sites,
    tolerance: float,
    random: Random,
    deadline: Deadline = NEVER,
) -> Fit:
    """The best of a few half-sweeps, each tighter than the last, towards a relative RMS error."""
    sampler = Sampler(datum, region, with_grace(deadline))
    if isinstance(datum, Formula) and (cuts := datum.cuts(region.dim)):
        try:
            quick = FormulaSampler(datum, cuts, region, sampler.deadline)
            return _best_half_sweep(quick, landmarks, tolerance, random, deadline)
        except NotFiniteError:
            pass
    return _best_half_sweep(sampler, landmarks, tolerance, random, deadline)


def _best_half_sweep(
    sampler: Sampler, hard: Sites, tolerance: float, random: Random, deadline: Deadline
) -> Fit:
    best, dim = None, sampler.region.dim
    for attempt in range(HALF_SWEEPS):
        tightened = tolerance / 4**attempt
        per_axis = max(SAMPLING_SHARE * tightened / math.sqrt(dim), ROUNDING)
        oversampling, stride = OVERSAMPLING * 2**attempt, 1 if attempt else STRIDE
        half_sweep = HalfSweep(sampler, hard, per_axis, oversampling, stride, random)
        surrogate, finished = half_sweep.run()
        if best and not finished:
            return best._replace(caveat=OUT_OF_TIME)
        if finished and not deadline.passed:
            surrogate = truncated(surrogate, TRUNCATION_SHARE * tightened)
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
