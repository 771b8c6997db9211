"""What a finished fit reports: its standard errors, and every reason to doubt them."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ndtnn.clock import Deadline
from ndtnn.errors import InputError
from ndtnn.linalg.inexact_matrix import InexactMatrix
from ndtnn.reporting.identifiability import listed, open_parameters
from ndtnn.results.solution import Metrics, Solution
from ndtnn.runs.fit.search import FitSearch

UNLIKELY = 1e-3  # The probability of a χ² that draws a warning, if s is also above `FAR_ABOVE`.
FAR_ABOVE = 2
RUNAWAY = 100  # Times its value: a parameter whose next step aims further has no minimum ahead.
ALIKE = 0.01  # Of their separate effects, what changes that cancel may leave.
ENDINGS = {
    "time": "max_seconds ran out; raise it",
    "steps": "it reached its limit of steps; try other starts",
    "stalled": "no shorter step lowers the misfit; try other starts, or give each a range",
}


class Findings:
    def __init__(
        self, search: FitSearch, solution: Solution, reason: str, deadline: Deadline
    ) -> None:
        self.search, self.reason, self.deadline = search, reason, deadline
        self.trials, self.names, last = search.trials, search.trials.names, search.last
        self.residual = self.trials.read(solution) - self.trials.measured
        self.matrix = InexactMatrix(last.jacobian, last.errors) if last else None
        self.spare = len(self.residual) - len(self.names)
        self.has_sigmas = self.trials.observations.sigmas is not None
        norm = float(self.residual.norm())
        self.scatter = norm / math.sqrt(self.spare) if self.spare else math.nan
        self.is_shifted = search.shifts > search.tolerated

    def metrics(self) -> Metrics:
        errors = torch.full_like(self.search.here.values, math.nan)
        if self.matrix and self.search.is_true:
            errors = self.matrix.deviations * (1.0 if self.has_sigmas else self.scatter)
            errors = errors.masked_fill(self.matrix.is_open, math.inf)
        metrics: Metrics = {
            f"parameter_{k}_error": own for k, own in self.trials.named(errors).items()
        }
        if self.reason != "converged" or self.is_shifted.any():
            limit = "time" if self.reason == "time" else "fit"
            metrics |= {"tolerance_met": False, "limited_by": limit}
        return metrics

    def warnings(self) -> Iterator[str]:
        search = self.search
        if self.reason != "converged":
            is_blocked = search.obstacle and self.reason != "time"
            obstacle = f"; a trial failed {search.obstacle}" if is_blocked else ""
            yield (
                f"the fit of {listed(self.names)} has not converged, and its values are the best "
                f"so far: {ENDINGS[self.reason]}{obstacle}"
            )
        if self.matrix and search.is_true and self.reason in ("converged", "stalled"):
            yield from open_parameters(self.matrix, self.names, search.here.values, self._is_alike)
            yield from self._on_ranges()
            yield from self._shifted()
            yield from self._above_sigma()
        if not self.spare and not self.has_sigmas:
            yield (
                "the standard errors are unknown: with as many rows as parameters nothing measures "
                "the scatter; give more rows, or a column sigma"
            )

    def _on_ranges(self) -> Iterator[str]:
        method, is_converged = self.search.method, self.reason == "converged"
        goals = method.gauss_newton().values
        for k, own in enumerate(self.trials.free):
            value, goal = float(method.values[k]), float(goals[k])
            if (bound := goal if is_converged else value) in (own.low, own.high):
                yield (
                    f"{own.name} ends on the {'lower' if bound == own.low else 'upper'} end of its "
                    f"range, {bound:g}, where its standard error does not hold; widen the range, "
                    "or check the model"
                )
            elif method.is_logarithmic[k] and (goal == 0 or goal > RUNAWAY * value):
                where = "grows without limit" if goal else "runs towards 0"
                yield f"{own.name} {where}, since no value explains the data; check the model"

    def _shifted(self) -> Iterator[str]:
        if self.matrix and self.is_shifted.any():
            shifts = self.search.shifts * self.matrix.pseudo_inverse.norm(dim=1)
            worst = int(self.search.shifts.argmax())
            names = [name for name, own in zip(self.names, self.is_shifted, strict=True) if own]
            yield (
                f"the solver's error moves {listed(names)}, and could not be lowered from "
                f"{self.search.here.error:.1e}: {self.names[worst]} is uncertain by about "
                f"{shifts[worst]:.1e}, which its standard error leaves out"
            )

    def _above_sigma(self) -> Iterator[str]:
        if self.has_sigmas and self.scatter > FAR_ABOVE:
            halves = self.residual.new_tensor([1, self.scatter**2]) * self.spare / 2
            if torch.special.gammaincc(*halves) < UNLIKELY:
                yield (
                    f"the misfit is {self.scatter:.3g} times what sigma allows, so the standard "
                    "errors are too small: the model does not explain the data, sigma is too "
                    "small, or this is a local minimum; check those, or try other starts"
                )

    def _is_alike(self, values: Tensor) -> bool:
        """Whether other values give the same solution at the rows."""
        here, deadline = self.search.here, self.deadline
        try:
            other = deadline.attempt(lambda: self.trials.at(values, here.tolerance, deadline, here))
        except InputError:
            return False
        assert self.matrix
        # What each parameter's change would do by itself.
        apart = (self.matrix.truncated * (values - here.values)).norm()
        return bool(other and (other.residual - here.residual).norm() < ALIKE * apart)
