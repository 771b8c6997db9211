"""The step controller: how long the steps in time are. Times are fractions of the span.

An initial value that disagrees with the boundary has layers of every width, which no step can
resolve, and so has a jump in the data. So the tolerance holds only after an *initial layer* in
time. Within the layer, an error counts only as far as it survives to the layer's end.

Diffusion then leaves the solution analytic at all times after that *origin*. So a step may last a
fixed multiple of the time since the origin, and a few steps cover many decades.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any

from ndtnn.tensors.precision import EPSILON

ORDERS = (4, 9)
INITIAL_LAYER = 0.01
JUMP_LAYER = 1e-6  # The length of the layer that follows a jump in the data.
SHORTEST = 4e-13  # A few times the bracket in which a fit places a jump.
ACROSS_A_JUMP = 10 * SHORTEST  # The data of a longer step are continuous, however steep.
DAMPING = 4.6  # The n steps that follow a stiff error damp it by n to this power.
SMOOTHING = 3  # Where elements miss a spreading front, their error falls with this power of time.
SAFETY = 0.85  # A step is this much shorter than its error would allow.
GROWTH = (0.05, 10.0)  # The range of the ratio of one length to the last.
SHRINK = 0.7  # A step that fails is tried again at no more than this fraction of its length.
AFTER_FAILURE = 0.3  # The same if it has no solution at all, over the number of tries.
PREDICTION = (0.5, 1.8)  # The range of Gustafsson's factor.
LEAST_RATIO = 1e-3  # A smaller error ratio is the solver's noise, and predicts nothing.
IDLE_STEPS = 200  # So many steps in a row that get nowhere end a run.


def order_for(tolerance: float, *, has_kinks: bool, is_geometric: bool) -> int:
    """The number of coefficients of a step's polynomial: two more than the digits.

    After a kink in the data the solution is not smooth, so that shorter steps gain little. Three
    further coefficients then cost less than the steps that they save. So do four where steps grow
    geometrically, since a higher order lets each step cover more decades.
    """
    digits = math.ceil(round(-math.log10(tolerance), 9))
    further = 4 if is_geometric else 3 if has_kinks else 0
    return min(max(digits + 2 + further, ORDERS[0]), ORDERS[1])


def fall_over(start: float, stop: float) -> float:
    """The ratio of successive Legendre coefficients on a step, if u is singular at time zero."""
    return (math.sqrt(stop) - math.sqrt(start)) / (math.sqrt(stop) + math.sqrt(start))


def length_with_fall(start: float, fall: float) -> float:
    """The length of the step from `start` that has this `fall_over`."""
    return 4 * start * fall / (1 - fall) ** 2


def local_error(norms: Sequence[float], tail_ratio: float = 0.0) -> float:
    """The largest error within a step, from the norms of its Legendre coefficients.

    The error is the next coefficient, which is extrapolated from the last few, times a Radau
    polynomial that peaks at the step's start. Across kinks in the data the coefficients fall too
    slowly for that. The error is then to the last three as the data's is to theirs: `tail_ratio`.
    """
    third, second, last = (norm or math.ulp(0) for norm in norms[-3:])
    ratio = min(1.0, max(last / second, math.sqrt(last / third)))
    # The odd or the even coefficients may vanish, so extrapolate from both.
    following = max(last * ratio, second * min(1.0, second / third) * ratio**2 / 2)
    # Under a pulse the coefficients swing, and the last may dip. So the peaks of the last two
    # triples are extrapolated too, unless those include the mean or the slope.
    if len(norms) >= 8:
        recent = max(third, second, last)
        following = max(following, recent**2 / max(*norms[-6:-3], recent) / 2)
    extrapolated = 2 * math.sqrt(2 * len(norms) + 1) * following
    return max(extrapolated, tail_ratio * math.hypot(third, second, last))


def longest_within(
    start: float, stop: float, fits: Callable[[float], bool], edges: Sequence[float]
) -> float:
    """The latest end of a step, up to `stop`, that `fits`. Jumps lie at the sorted `edges`."""
    failed = stop
    while not fits(stop) and stop - start > SHORTEST:
        failed, stop = stop, start + SHRINK * (stop - start)
        # If the last edge lies far back, and a step just past it fails too, skip back to there.
        edge = edges[max(bisect_left(edges, stop) - 1, 0)]
        trial = start + (edge - start) / SHRINK
        if start + SHORTEST < edge < start + SHRINK**4 * (stop - start) and not fits(trial):
            failed = stop = trial
    between = edges[bisect_left(edges, stop) : bisect_left(edges, failed)]
    count = bisect_left(between, True, key=lambda edge: not fits(edge))
    return between[count - 1] if count else stop


def last_kink_within(
    start: float, stop: float, fits: Callable[[float], bool], kinks: Sequence[float]
) -> float:
    """`stop`, or about the last of the sorted `kinks` at which a step that `fits` may end.

    The search runs forwards, since noisy rows allow a step across only a few.
    """
    first = last = bisect_right(kinks, start + SHORTEST)
    while last < len(kinks) and kinks[last] < stop:
        trial = last + 1 + (last - first) // 3
        if not fits(min([stop, *kinks[trial : trial + 1]])):
            return kinks[last]
        last = trial
    return stop


@dataclass
class StepController:
    """Gustafsson's predictive controller. An *error ratio* is a step's error over that allowed."""

    order: int
    length: float = INITIAL_LAYER  # Of the next step.
    layer_end: float = INITIAL_LAYER
    last_step: tuple[float, float] | None = None  # Its length and error ratio.
    idle_steps: int = 0  # How many steps in a row have got nowhere.
    idle_length: float = 0.0  # The length of the step before those.
    fall: float = 0.0  # The slowest `fall_over` that meets the tolerance; 0 if steps ignore that.
    origin: float = 0.0  # The start, or the data's last jump.
    has_own_pace: bool = False  # Whether a step has failed since the layer after that.

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "StepController":
        return cls(**state)

    def state(self) -> dict[str, Any]:
        """A subclass stores its own fields."""
        return {own.name: getattr(self, own.name) for own in fields(StepController)}

    @property
    def has_stalled(self) -> bool:
        return self.idle_steps >= IDLE_STEPS

    def propose(self, start: float, kinks: Sequence[float] = ()) -> float:
        """The next step's end. Steps are evened out, so as to leave no sliver at the span's end.

        It is moved to one of the data's sorted `kinks`. A sliver before a kink costs as much as a
        rejected step, so it moves to the next one if that at most doubles it, and a step has not
        just failed.
        """
        rest = 1 - start
        if SAFETY * rest <= self.length:
            return 1.0
        stop = start + min(rest / 2, self.length)
        after = bisect_left(kinks, stop)
        before = kinks[after - 1] if after else 0.0
        is_near = before > start + SAFETY * (stop - start)
        following = kinks[after] if after < len(kinks) else math.inf
        if self.last_step and not is_near and following - start <= 2 * self.length:
            return following
        return before if before > (start + stop) / 2 else stop

    def in_layer(self, stop: float) -> bool:
        """Whether the step that ends here stops short of the end of an initial layer."""
        return stop < self.layer_end

    def age(self, time: float) -> float:
        """The time since the origin, and at least the length of the layer there."""
        return max(time, self.layer_end) - self.origin

    def surviving(self, stop: float) -> float:
        """The share of the elements' error at this time that is left at the layer's end."""
        return float(((stop - self.origin) / self.age(stop)) ** SMOOTHING)

    def damping(self, start: float, stop: float, stiffness: float = 0.0) -> float:
        """The factor by which the steps up to the layer's end will damp this step's error.

        Nothing need damp the errors of a source in u, which acts at the rate `stiffness`. Only a
        step that is short beside that source's time has none.
        """
        horizon = min(self.layer_end - start, 1 / stiffness if stiffness else math.inf)
        return max(1.0, horizon / (stop - start)) ** DAMPING

    def end_layer(self, start: float, growth: float) -> None:
        """A layer lasts no longer than an instability that has this rate takes for an e-folding."""
        if growth * (self.layer_end - start) > 1:
            self.layer_end = start + 1 / growth

    def detect_jump(self, start: float, length: float, *, has_failed: bool = False) -> bool:
        """Open a new layer if a step must be so short that it can only follow a jump.

        A step that `has_failed` shows one sooner, unless it follows another that was as short.
        """
        is_sudden = has_failed and (not self.last_step or self.last_step[0] >= JUMP_LAYER)
        is_jump = length < (JUMP_LAYER if is_sudden else ACROSS_A_JUMP) and start >= self.layer_end
        if is_jump:
            self.layer_end = min(start + JUMP_LAYER, 1.0)
            self.origin, self.has_own_pace = start, False
        return is_jump

    def accept(self, start: float, stop: float, error_ratio: float, *, is_settled: bool) -> None:
        """Choose the next length. A solution `is_settled` if only its smoothing goes on."""
        length, ratio, planned = stop - start, max(error_ratio, EPSILON), self.length
        power = 1 / (self.order + DAMPING * (stop < self.layer_end))
        growth = SAFETY * ratio**-power
        is_cut_short = length <= SHRINK * planned  # By the data, or by the end of the span.
        if not is_cut_short and self.last_step and min(ratio, self.last_step[1]) > LEAST_RATIO:
            last_length, last_ratio = self.last_step
            growth *= _clamped(length / last_length * (last_ratio / ratio) ** power, PREDICTION)
        self.length = max(length * _clamped(growth, GROWTH), SHORTEST)
        if stop < self.layer_end:  # In a layer, a shorter step would have the same error.
            self.length = min(max(self.length, length), (self.layer_end - stop) / SAFETY + length)
        if is_cut_short and growth > 1:
            self.length = max(self.length, planned)
        self.length = max(self.length, self._geometric_length(start, stop, ratio))
        self.last_step = length, ratio

        # A settled solution's steps should grow. If they stay short, noise is holding them back.
        is_short = length * IDLE_STEPS < min(stop, 1 - stop) and length < 2 * self.idle_length
        if ratio > 1 or (is_settled and is_short):
            self.idle_steps += 1
        else:
            self.idle_steps, self.idle_length = 0, length

    def reject(self, start: float, stop: float, error_ratio: float, tries: int) -> None:
        """Shorten the step. Each further try assumes a lower order, and so shortens it more."""
        power = 1 / (DAMPING if start < self.layer_end else self.order / tries)
        factor = _clamped(SAFETY * error_ratio**-power, (GROWTH[0] / tries, SHRINK))
        length = factor * (stop - start)
        if self.fall and not start:  # A singular start has the same error in a step of any length.
            length = factor * min(stop, self.layer_end)
        self.has_own_pace |= start >= self.layer_end
        # A step that the data had cut shorter than a layer lies in a pulse, and follows no jump.
        if self.detect_jump(start, length, has_failed=stop - start >= JUMP_LAYER):
            length = min(JUMP_LAYER, SHRINK * (stop - start))
        self.length, self.last_step = max(length, SHORTEST), None

    def follow(self, ratio: float) -> None:
        """The solution's time scale has shrunk by this ratio, over a step that had to be retried.

        Gustafsson's factor needs two good steps in a row, which it would otherwise never get.
        """
        assert self.last_step
        self.length = max(min(self.length, max(ratio, GROWTH[0]) * self.last_step[0]), SHORTEST)

    def fail(self, start: float, stop: float, tries: int) -> None:
        """Shorten a step that has no error to go by, since Newton's method found no solution."""
        factor = AFTER_FAILURE / tries
        self.length, self.last_step = max(factor * (stop - start), SHORTEST), None

    def _geometric_length(self, start: float, stop: float, error_ratio: float) -> float:
        """The next step's length, if nothing but the singularity at the origin limits it.

        The error of a step that starts in a layer is that of stiff modes, and says nothing of the
        next one's, except whether this step has damped them enough.
        """
        if self.has_own_pace:
            return 0.0
        if start < self.layer_end:
            fall = self.fall * (error_ratio * self.damping(start, stop) < 2**DAMPING)
        else:
            fall = fall_over(start - self.origin, stop - self.origin)
            fall = min(SAFETY * fall * error_ratio ** (-1 / self.order), self.fall)
        return length_with_fall(stop - self.origin, fall)


def _clamped(value: float, bounds: tuple[float, float]) -> float:
    """NaN gives the lower bound."""
    return min(max(bounds[0], value), bounds[1])
