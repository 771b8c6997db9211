"""When a fit's error says little: it had no time, or it saw nothing of the datum."""

from ndtnn.clock import Deadline
from ndtnn.problem.data import Datum, Formula
from ndtnn.problem.formula.evaluate import UNDERFLOW, underflows
from ndtnn.problem.formula.tree import JUMPS
from ndtnn.surrogates.region import Sites
from ndtnn.surrogates.surrogate import Fit

OUT_OF_TIME = "was fitted only as far as max_seconds allowed; raise max_seconds"
TOO_SMALL = (
    f"underflows: its RMS size is below {UNDERFLOW:g}, so it may count as 0; "
    "scale it up, or widen its peak"
)
UNSEEN_PEAK = (
    "was 0 at every point sampled, so a narrow peak may have been missed; "
    "write it as a formula, which is searched for peaks, or as the number 0"
)
UNSEEN_PATCH = (
    "was 0 at every point sampled, so a small patch where it is not may have been missed; "
    "widen the patch, or write the number 0"
)
# The first fit may run GRACE seconds past the deadline, and always has LEAST_TIME seconds, since
# there would otherwise be no fit at all.
GRACE, LEAST_TIME = 0.2, 0.05


def with_grace(deadline: Deadline) -> Deadline:
    return Deadline.after(max(deadline.remaining + GRACE, LEAST_TIME))


def blindness(fit: Fit, datum: Datum, landmarks: Sites) -> str:
    """The caveat of a fit that is zero, unless the datum is known to be so."""
    if fit.size >= UNDERFLOW:
        return ""
    if fit.size or (isinstance(datum, Formula) and underflows(datum.node, landmarks.points)):
        return TOO_SMALL
    if not isinstance(datum, Formula):
        return UNSEEN_PEAK
    # Without jumps, a formula that is 0 at random points is 0 everywhere.
    return UNSEEN_PATCH if fit.method != "exact" and has_jumps(datum) else ""


def has_jumps(formula: Formula) -> bool:
    return any(node.kind in (*JUMPS, "abs") for node in formula.node.parts)
