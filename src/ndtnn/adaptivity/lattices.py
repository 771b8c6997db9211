"""The error of the finest of several lattices, from their differences; and the next spacing.

The error is taken to fall as a power of the spacing. That *order* is measured, since it is 2 on a
smooth problem, but 1 or less at a corner or a jump. A spectral method reads it off the spectrum.
"""

import math
from collections.abc import Sequence

LEAST_ORDER, USUAL_ORDER, MOST_ORDER = 0.5, 2.0, 6.0
# Of one spacing to the next. Nearer lattices differ mostly by where their nodes happen to fall, and
# over a longer way the order may change unseen.
LEAST_RATIO, MOST_RATIO = 1.5, 2.5
LEAST_LATTICES = 3  # Fewer show no order.
AIM = 0.75  # Of the tolerance, so that a prediction seldom falls just short.
BISECTIONS = 20
# Where the error falls geometrically, a slightly finer lattice already shows all of it.
SPECTRAL_RATIOS, SPECTRAL_LATTICES = (1.2, 2.0), 2
UNFELT_TAIL = 1e-5  # Of the tolerance. A spectrum that ends below it may end in noise.


def order_of(spacings: Sequence[float], differences: Sequence[float]) -> float:
    """`differences[k]` is between lattices k and k + 1.

    A difference may be small by chance. So an order that has risen counts only halfway, and one
    above the usual must have been seen twice.
    """
    if len(differences) < 2:
        return 1.0
    before = measured_order(spacings[-4:-1], differences[-3:-1]) if differences[2:] else USUAL_ORDER
    last = min(measured_order(spacings[-3:], differences[-2:]), max(before, USUAL_ORDER))
    return min(last, (last + before) / 2)


def error_per_difference(spacings: Sequence[float], order: float) -> float:
    """The last lattice's error, over its difference from the one before.

    The two errors may be parallel, as they are on a smooth problem, or the finer one may be
    orthogonal to the difference. This is the geometric mean of the two cases.
    """
    gain = (spacings[-2] / spacings[-1]) ** order
    return float(((gain - 1) * math.sqrt(gain**2 - 1)) ** -0.5)


def error_per_earlier_difference(spacings: Sequence[float], order: float) -> float:
    """The last lattice's error, over the difference of the two before it."""
    gain = float((spacings[-2] / spacings[-1]) ** order)
    return error_per_difference(spacings[:-1], order) / gain


def spectral_order(tail: float, e_foldings: float, tolerance: float) -> float | None:
    """The order at a lattice whose solution's spectrum falls so, unless a power falls as fast."""
    if tail < UNFELT_TAIL * tolerance:
        return max(e_foldings, -math.log(tail))
    return e_foldings if e_foldings > MOST_ORDER else None


def next_ratio(whole: float, least: float = LEAST_RATIO, most: float = MOST_RATIO) -> float:
    """The first of as few equal refinements as make the spacing `whole` times smaller."""
    count = math.ceil(math.log(max(whole, least), most))
    return max(float(whole ** (1 / count)), least)


def measured_order(spacings: Sequence[float], differences: Sequence[float]) -> float:
    """The order at which both differences of three lattices tell of the same errors."""
    low, high = LEAST_ORDER, MOST_ORDER
    for _ in range(BISECTIONS):
        order = (low + high) / 2
        middle = differences[0] * error_per_difference(spacings[:2], order)
        last = differences[1] * error_per_difference(spacings, order)
        is_faster = last * (spacings[1] / spacings[2]) ** order <= middle
        low, high = (order, high) if is_faster else (low, order)
    return low
