"""A case, the kinds of known answer, and a solution's errors as the manual defines them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from audits.quadrature import Features, Function, rule_for

Problem = dict[str, Any]
Solution = Any  # ndtnn.Solution. Only the workers import it, and torch with it.

CLOSED_FORM = 1e-12  # The rounding of a formula, at coordinates that may be far from 0.
CLUSTER = 1e-2  # The last mode may mix with those whose eigenvalues are this close, relatively.
FIRST_SHARE = 0.0101  # The estimate holds past the first hundredth of the span,
AFTER_JUMP = 1e-6  # but not for this share of it after a jump in the data.


class Reading(NamedTuple):
    """All three figures are relative. `uncertainty` is the known answer's own error."""

    what: str
    error: float
    estimate: float
    uncertainty: float

    @property
    def ratio(self) -> float:
        """Error over estimate. It is infinite if either is not a number."""
        ratio = self.error / np.maximum(self.estimate, self.uncertainty)
        return float("inf") if np.isnan(ratio) else float(ratio)


class Answer(Protocol):
    def readings(self, u: Solution, problem: Problem) -> Iterator[Reading]: ...


class Case(NamedTuple):
    """`ndtnn.solve(problem, **settings)` should give `answer`. The problem has a `domain`."""

    problem: Problem
    settings: dict[str, Any]
    answer: Answer
    remark: str = ""  # Printed as a comment after the input.


def estimate_of(u: Solution, key: str = "error_estimate") -> float:
    return float("nan") if u.metrics[key] is None else u.metrics[key]


@dataclass
class Steady:
    """u(x). `coarse` is the same from a coarser dense solve, which shows the uncertainty."""

    function: Function
    coarse: Function | None = None
    features: Features = field(default_factory=dict)
    uncertainty: float = CLOSED_FORM

    def readings(self, u: Solution, problem: Problem) -> Iterator[Reading]:
        yield self.in_norm("L²", u, estimate_of(u), problem)
        yield from self.at_probes(u, problem)

    def in_norm(
        self, what: str, found: Function, estimate: float, problem: Problem, floor: float = 0
    ) -> Reading:
        rule = rule_for(problem["domain"], self.function, self.features)
        known = self.function(rule.points)
        size = max(rule.norm(known), floor)
        doubt = rule.norm(self.coarse(rule.points) - known) / size if self.coarse else 0
        error = rule.norm(found(rule.points) - known) / size
        return Reading(what, error, estimate, max(doubt, self.uncertainty))

    def at_probes(self, u: Solution, problem: Problem, floor: float = 0) -> Iterator[Reading]:
        for number, probe in enumerate(problem.get("probes", ()), 1):
            point = np.array([probe], dtype=float)
            known = self.function(point)[0]
            # A probe on a zero of u names the scale that its error is relative to.
            size = max(u.metrics.get(f"probe_{number}_scale") or abs(known), floor)
            doubt = abs(self.coarse(point)[0] - known) / size if self.coarse else 0
            error = abs(u.probes[number - 1] - known) / size
            estimate = estimate_of(u, f"probe_{number}_error")
            yield Reading(f"probe {number}", error, estimate, max(doubt, self.uncertainty))


@dataclass
class Evolution:
    """u(x, t), which must not pass through zero.

    `moments` are further times to look at, and `jumps` those at which the data jump. Errors are
    relative to at least `floor`, a root mean square, which the manual allows beside a pulse.
    """

    function: Callable[[np.ndarray, float], np.ndarray]
    coarse: Callable[[np.ndarray, float], np.ndarray] | None = None
    features: Features = field(default_factory=dict)
    uncertainty: float = CLOSED_FORM
    moments: Sequence[float] = ()
    jumps: Sequence[float] = ()
    floor: float = 0

    def readings(self, u: Solution, problem: Problem) -> Iterator[Reading]:
        span, reached = problem["time"], u.times[-1]
        if reached < span * (1 - CLOSED_FORM):
            yield Reading("the share of the span left", 1 - reached / span, 0, CLOSED_FORM)
            return
        for t in times_to_check(u, self.moments):
            if not any(0 <= t - jump <= AFTER_JUMP * span for jump in self.jumps):
                yield self._at(t).in_norm(
                    f"L² at t = {t:.6g}",
                    lambda x, t=t: u(x, t),
                    estimate_of(u),
                    problem,
                    self.floor,
                )
        yield from self._at(reached).at_probes(u, problem, self.floor)

    def _at(self, t: float) -> Steady:
        coarse = self.coarse and (lambda x: self.coarse(x, t))
        return Steady(lambda x: self.function(x, t), coarse, self.features, self.uncertainty)


def times_to_check(u: Solution, moments: Sequence[float] = ()) -> list[float]:
    """Fixed shares of the span, the `moments`, and times early in three steps.

    A step's polynomial is at its best at the step's end, and at its worst near the start.
    """
    span, ends = u.times[-1], u.times
    between = ends[:-1] + 0.05 * np.diff(ends)
    between = between[between >= FIRST_SHARE * span]
    times = [*span * np.array([FIRST_SHARE, 0.03, 0.11, 0.37, 1]), *moments]
    times += list(between[:: max(1, -(-len(between) // 3))])
    return sorted(float(t) for t in times if FIRST_SHARE * span <= t <= span)


@dataclass
class Spectrum:
    """The lowest eigenvalues in rising order, with repeats, and if known their modes.

    `modes` maps (N, d) points to (N, m) values, and must go on through the last one's `CLUSTER`.
    An eigenvalue near 0 is judged against `floor`, or else against the lowest positive one.
    """

    values: np.ndarray
    modes: Function | None = None
    features: Features = field(default_factory=dict)
    uncertainty: float = CLOSED_FORM
    mode_uncertainty: float = CLOSED_FORM
    floor: float = 0

    def readings(self, u: Solution, problem: Problem) -> Iterator[Reading]:
        count, estimate = problem["modes"], estimate_of(u)
        if len(u.eigenvalues) != count:
            yield Reading("the number of modes", 1, 0, CLOSED_FORM)
            return
        sizes = np.maximum(abs(self.values), self.floor or self.values[self.values > 0].min())
        sizes = sizes[:count]
        errors = np.abs(u.eigenvalues - self.values[:count]) / sizes
        worst = errors.argmax()
        yield Reading(f"eigenvalue {worst + 1}", errors[worst], estimate, self.uncertainty)
        if self.modes:
            errors = self._distances(u, problem)
            yield Reading(
                f"mode {errors.argmax() + 1}", errors.max(), estimate, self.mode_uncertainty
            )

    def _distances(self, u: Solution, problem: Problem) -> np.ndarray:
        """Each found mode's relative distance from the space of the known ones."""
        count = problem["modes"]
        last = self.values[count - 1]
        kept = (self.values <= last + CLUSTER * abs(last)).sum()
        rule = rule_for(
            problem["domain"], lambda x: np.hypot.reduce(self.modes(x)[:, :kept], 1), self.features
        )
        roots = np.sqrt(rule.weights)[:, None]
        found = np.stack([u.mode(k + 1)(rule.points) for k in range(count)], 1) * roots
        found /= np.hypot.reduce(found, 0)
        space = np.linalg.qr(self.modes(rule.points)[:, :kept] * roots)[0]
        return np.linalg.norm(found - space @ (space.T @ found), axis=0)
