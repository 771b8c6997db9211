"""The forcing, fitted again wherever the solution is small enough to feel a fit's error."""

import math

from ndtnn.adaptivity.budget import FORCING
from ndtnn.equations.forcing_term import ForcingTerm
from ndtnn.solvers.transient.scheme import Scheme
from ndtnn.solvers.transient.state import SMALLEST
from ndtnn.solvers.transient.step_forcing import FitError

RETRY = 100  # After a refit that gained nothing, the solution must shrink so much for another.


class RefittedForcing:
    """`history` has the arguments of each `refit`, which a resumed run repeats."""

    def __init__(self, scheme: Scheme) -> None:
        self.forcing, self._refit = scheme.problem.forcing, scheme.problem.refit
        self.tolerance = FORCING * scheme.tolerance
        self.history: list[tuple[int, float, float]] = []
        self._failed_at: dict[ForcingTerm, float] = {}

    def improve(self, errors: list[FitError], start: float, norm: float) -> bool:
        """Refit the first term whose error is too large for a solution of this norm, if any is."""
        norm = max(norm, SMALLEST)
        for error in errors:
            term = error.term
            if term.error and term.load_numbers and error.relative_to(norm) > self.tolerance:
                size = max(term.error * (norm / error.effect), SMALLEST)
                if size < self._failed_at.get(term, math.inf) / RETRY:
                    self.refit(self.forcing.terms.index(term), start, size)
                    return True
        return False

    def refit(self, number: int, start: float, size: float) -> None:
        """Fit a term again from `start` on. At this `size` it would add as much as the solution."""
        term = self.forcing.terms[number]
        if closer := self._refit(term, start, size, self.tolerance):
            self.forcing = self.forcing.spliced(term, closer)
        else:
            self._failed_at[term] = size
        self.history.append((number, start, size))
