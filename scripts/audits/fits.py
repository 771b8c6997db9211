"""Observations from a closed form, and that form's own least-squares fit to them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from audits import parts
from audits.answers import Case, Problem, Reading, Solution, estimate_of
from audits.draws import Draw, rounded
from audits.trials import MISS_RATIO

SHARE = 0.1  # Of a standard error: how far a parameter may be off, and how far that error itself.
STEP = 1e-5  # Relative, of the closed form's central differences.
ITERATIONS = 30  # Of Gauss–Newton. It starts from the true values, near which the minimum lies.
MINIMUM = 1e-9  # The relative uncertainty of that minimum.

Model = Callable[..., np.ndarray]  # From the parameters, by name, to the values at all rows.


class Unknown(NamedTuple):
    """A parameter's true value, which is not 0, and its range if it has one."""

    value: float
    ends: tuple[float, float] | None = None


@dataclass
class Fit:
    """`truth` made the `values`, with noise if they `are_noisy`."""

    model: Model
    truth: dict[str, float]
    values: np.ndarray
    sigmas: np.ndarray | None
    are_noisy: bool
    tolerance: float | None

    def readings(self, u: Solution, problem: Problem) -> Iterator[Reading]:
        """An estimate here is what is allowed, over the ratio that makes a miss."""
        weights = np.ones_like(self.values) if self.sigmas is None else 1 / self.sigmas
        best = np.array([*self.truth.values()], dtype=float)
        for _ in range(ITERATIONS):
            inverse = np.linalg.pinv(weights[:, None] * self._relative_derivatives(best))
            residuals = weights * (self.values - self._at(best))
            best = best * (1 + inverse @ residuals)
        gains, freedom = np.hypot.reduce(inverse, 1), len(residuals) - len(best)
        spread = np.hypot.reduce(residuals) / freedom**0.5 if self.sigmas is None else 1
        solver_error = (self.tolerance or estimate_of(u)) * np.hypot.reduce(weights * self.values)
        for name, value, gain in zip(self.truth, best, gains, strict=True):
            allowed = gain * max(SHARE * spread, solver_error)
            yield Reading(name, abs(u.parameters[name] / value - 1), allowed / MISS_RATIO, MINIMUM)
            if self.sigmas is not None or (self.are_noisy and solver_error < SHARE * spread):
                ratio = estimate_of(u, f"parameter_{name}_error") / abs(gain * spread * value)
                yield Reading(
                    f"the standard error of {name}", abs(ratio - 1), SHARE / MISS_RATIO, 0
                )

    def _at(self, values: np.ndarray) -> np.ndarray:
        return self.model(**dict(zip(self.truth, values, strict=True)))

    def _relative_derivatives(self, values: np.ndarray) -> np.ndarray:
        steps = STEP * np.diag(values)
        return np.stack([self._at(values + h) - self._at(values - h) for h in steps], 1) / (
            2 * STEP
        )


def fitted(
    draw: Draw, problem: Problem, places: np.ndarray, model: Model, unknowns: dict[str, Unknown]
) -> Case:
    """The problem with observations at (N, d) `places`, or (N, d + 1) in time.

    Mostly all the unknowns are free, and else only the first.
    """
    given = {name: own.value for name, own in unknowns.items()}
    free = [*given][: None if draw.chance("all free", 0.7) else 1]
    values, noise = model(**given), draw.choice("noise", [0, 1e-4, 1e-2, 1e-2])
    sigmas = noise * np.ptp(values) * np.ones_like(values)
    has_sigmas = noise and draw.chance("sigma", 0.5)
    if has_sigmas:
        sigmas *= 2 ** draw.uniforms("sigmas", len(values), -1.5, 1.5)
    values = values + sigmas * draw.uniforms("errors", len(values), -(3**0.5), 3**0.5)
    table = np.column_stack([places, values, *[sigmas] * bool(has_sigmas)])
    parameters = given | {name: _free(draw, name, unknowns[name]) for name in free}
    settings = parts.settings(draw, (None, None, 1e-4, 1e-6))
    answer = Fit(
        lambda **own: model(**given | own),
        {name: given[name] for name in free},
        values,
        sigmas if has_sigmas else None,
        bool(noise),
        settings.get("tolerance"),
    )
    return Case(
        problem | {"parameters": parameters, "observations": table.tolist()}, settings, answer
    )


def _free(draw: Draw, name: str, unknown: Unknown) -> dict[str, object]:
    """A far start is anywhere in the range, or else up to thirty times too large or too small."""
    if not draw.chance("far starts", 0.9):
        return {"start": rounded(0.97 * unknown.value)}
    if unknown.ends:
        low, high = unknown.ends
        inner = draw.uniform(f"start of {name}", 0.01, 0.99, 0.5)
        share = draw.choice(f"end of {name}", [inner, inner, 0, 1])
        return {"start": min(low + share * (high - low), high), "range": [low, high]}
    start = rounded(unknown.value * draw.scale(f"start of {name}", 1 / 30, 30))
    ends = sorted(rounded(unknown.value * factor) for factor in (1e-3, 1e3))
    return {"start": start} | ({"range": ends} if draw.chance(f"range of {name}", 0.5) else {})
