"""The default way to separate a datum: exactly if it is a sum of products, else by cross."""

import math

from ndtnn.clock import NEVER, Deadline
from ndtnn.problem.data import Datum, Formula
from ndtnn.surrogates.caveats import OUT_OF_TIME, blindness, has_jumps
from ndtnn.surrogates.check import check
from ndtnn.surrogates.cross import cross_approximate
from ndtnn.surrogates.exact import constant_on, separate_exactly, zero
from ndtnn.surrogates.region import Region
from ndtnn.surrogates.sample_sizes import HURRIED_POINTS
from ndtnn.surrogates.seeds import seeds
from ndtnn.surrogates.surrogate import Fit, relative_error, rms
from ndtnn.surrogates.survey import full_survey
from ndtnn.tensors.random import Random

WORST_EXACT_ERROR = 1e-11  # A sum of products that is further off has overflowed or cancelled.
# The L² error of the panel that brackets a jump, on each axis. No method does better.
ERROR_AT_A_JUMP = 1e-6


def separate(
    datum: Datum, region: Region, tolerance: float, random: Random, deadline: Deadline = NEVER
) -> Fit:
    """A train within a relative RMS `tolerance` of the datum, or the best there was time for."""
    landmarks, highest = full_survey(datum, region, random)
    fit = _exact_fit(datum, region, random, deadline)
    rough = isinstance(datum, Formula) and has_jumps(datum)
    if fit is None and isinstance(datum, Formula) and not highest and not rough:
        fit = Fit(zero(region, random.device).surrogate, "cross", 0.0, 0.0)
    attainable = max(WORST_EXACT_ERROR, rough * ERROR_AT_A_JUMP * math.sqrt(region.dim))
    if fit is None or fit.error > max(tolerance, attainable):
        crossed = cross_approximate(datum, region, landmarks, tolerance, random, deadline)
        fit = crossed if fit is None or _improves(crossed, fit) else fit
    lost = max(seeds(datum, region, axis, random.device).caveat for axis in range(region.dim))
    return fit._replace(caveat=fit.caveat or lost or blindness(fit, datum, landmarks))


def mean_fit(datum: Datum, region: Region, random: Random) -> Fit:
    """The datum's mean as a constant, for when there is no time to look at it."""
    values = datum(*region.sample(HURRIED_POINTS, random))
    mean = constant_on(region, random.device, float(values.mean()))
    error = relative_error(values - values.mean(), values)
    return Fit(mean, "cross", error, rms(values), OUT_OF_TIME)


def _exact_fit(datum: Datum, region: Region, random: Random, deadline: Deadline) -> Fit | None:
    if (train := separate_exactly(datum, region, random.device, deadline)) is None:
        return None
    surrogate, size = train.surrogate, train.size
    if datum.is_constant:
        return Fit(surrogate, "exact", 0.0, size)
    grid = [basis.panels for basis in surrogate.axes]
    fit = check(surrogate, datum, grid, "exact", random, deadline, size)[0]
    return fit._replace(caveat=OUT_OF_TIME * train.cut_short)


def _improves(crossed: Fit, exact: Fit) -> bool:
    """Whether the cross approximation is better. If its RMS is smaller, it has missed a peak."""
    return crossed.error < exact.error and crossed.size >= (1 - 10 * exact.error) * exact.size
