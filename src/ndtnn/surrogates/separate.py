"""The default way to separate a datum: exactly if it is a sum of products, else by cross."""

from ndtnn.clock import NEVER, Deadline
from ndtnn.problem.data import Datum
from ndtnn.surrogates.cross import cross_approximate
from ndtnn.surrogates.exact import separate_exactly
from ndtnn.surrogates.region import Region, Sites
from ndtnn.surrogates.surrogate import Fit, check
from ndtnn.surrogates.survey import survey
from ndtnn.tensors.random import Random

EXACT = 1e-11  # Products that are further off than this overflow or cancel, or hold a step.


def separate(
    datum: Datum, region: Region, tolerance: float, random: Random, deadline: Deadline = NEVER
) -> Fit:
    landmarks = survey(datum, region, random)
    exact = exact_fit(datum, region, landmarks, random)
    if exact and exact.error <= max(tolerance, EXACT):
        return exact
    crossed = cross_approximate(datum, region, landmarks, tolerance, random)
    return exact if exact and exact.error <= crossed.error else crossed


def exact_fit(datum: Datum, region: Region, landmarks: Sites, random: Random) -> Fit | None:
    surrogate = separate_exactly(datum, region, landmarks)
    if surrogate is None:
        return None
    return check(surrogate, datum, [basis.panels for basis in surrogate.axes], "exact", random)[0]
