"""The end of a solution before the final time: it blows up, or leaves a source's domain.

Either shows as a rate of growth that tends to infinity. So does an ignition at first, and the steps
must follow that to its end. The source tells them apart, at the values that u is heading for.
"""

import math
from typing import NamedTuple

from ndtnn.adaptivity.steps import SHORTEST
from ndtnn.problem.domain import describe_point
from ndtnn.systems.nonlinear import Departure
from ndtnn.systems.nonlinear_step import NonlinearStep

NEAR = 4e-3  # Of the time gone. The rest would cost four times the steps, and lose all digits.
UNBOUNDED = NEAR / SHORTEST  # No step could follow a source whose slope rises so many times more.
TRIALS = 200  # Enough for u^1.1, whose slope rises that far only at 1e94 times the present u.
STRIDE = 4
# At this share of u, even the slope of u^0.95 is so many times steeper. That of u log u is not.
FAINT, STEEPER = 1e-100, 1e4


class Breakdown(NamedTuple):
    """`kind` is "blow-up" or "domain". The message is a clause with the time and the value."""

    kind: str
    message: str

    @classmethod
    def outside(cls, place: Departure) -> "Breakdown":
        source, point, time, u = place
        return cls(
            "domain",
            f"{source} is not finite at u = {u:.3g}, which the solution reaches at t = {time:.6g} "
            f"near {describe_point(point, 3)}; change the formula there, or shorten time",
        )


def time_left(before: float, after: float, length: float) -> float:
    """Until a rate of growth is infinite, if its inverse goes on falling as over the last step."""
    return length * before / (after - before) if 0 < before < after else math.inf


def singularity_ahead(system: NonlinearStep, time: float) -> Breakdown | None:
    """Move u on as it last moved, for as long as a source's slope rises where it changes most.

    The slope is a difference quotient, and so counts the nonlocal forms, which move with u.
    """
    end, frozen = system.unknown(-1), system.frozen(-1)
    heading = end - system.unknown(-2)
    here, behind = frozen.at(end), frozen.at(end - heading)
    for number, term in enumerate(here.terms):
        rule, changes = term.source.rule, (term.values - behind.terms[number].values)[0]
        node = int(changes.abs().argmax())
        first = slope = float(changes[node])
        value, distance, stride, is_blocked = float(term.values[0, node]), 0.0, 1.0, False
        for _ in range(TRIALS if first else 0):
            ahead = frozen.at(end + (distance + stride) * heading)
            found = float(ahead.terms[number].values[0, node])
            quotient = (found - value) / stride
            if not 1 < quotient / slope < math.inf:
                stride, is_blocked = stride / STRIDE, is_blocked or not math.isinf(found)
                if stride * UNBOUNDED**2 < 1 + distance:
                    break
                continue
            value, slope, distance = found, quotient, distance + stride
            stride *= 1 if is_blocked else STRIDE
            if slope / first > UNBOUNDED:
                point = frozen.nodes(rule).points()[node].tolist()
                u, limit = (float(own.u(rule)[0, node]) for own in (here, ahead))
                if is_blocked:  # What is left of a zero after rounding is no value to report.
                    limit = 0.0 if abs(limit) < NEAR**0.5 * abs(u) else limit
                    return Breakdown.outside(Departure(term.source.name, point, time, limit))
                return Breakdown(
                    "blow-up",
                    f"it blows up at about t = {time:.6g}, near {describe_point(point, 3)}, "
                    f"where u is already {u:.3g}; shorten time, or let {term.source.name} "
                    "level off",
                )
    return None


def dies_out(system: NonlinearStep) -> bool:
    """Whether the source, like −√u, takes u to zero in a finite time: its slope has no bound."""
    if all(source.rule is not None for source in system.sources):
        return False
    end, frozen = system.unknown(-1), system.frozen(-1)
    here, faint = (float(frozen.at(share * end).slopes(None).median()) for share in (1, FAINT))
    return faint < STEEPER * here < 0
