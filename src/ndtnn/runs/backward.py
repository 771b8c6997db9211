"""The gradients that autograd asks of a solve, by the cheapest way that serves each."""

import math
import warnings
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from ndtnn.clock import Deadline, OutOfTimeError
from ndtnn.errors import AccuracyWarning
from ndtnn.results.solution import Solution
from ndtnn.results.tape import Column, Weighted
from ndtnn.runs.nearby import Solved

ACCEPTABLE = 1e-3  # A gradient with a larger relative error draws a warning,
NEGLIGIBLE = 1e-6  # unless it is as good as zero: within this share of value / parameter.


class Backward:
    """A finished run's backward pass, to the parameters that are named."""

    def __init__(self, solved: Solved, names: Sequence[str]) -> None:
        self.solved, self.names = solved, names

    def gradient(self, terms: Sequence[Weighted]) -> dict[str, float]:
        """Of Σ weights · reading. It has `max_seconds` of its own."""
        plan = self.solved.run.plan
        terms = [(reading, own.to(plan.device).double()) for reading, own in terms if own.any()]
        if not all(weights.isfinite().all() for _, weights in terms):
            return dict.fromkeys(self.names, math.nan)
        self._check_the_solve()
        deadline = Deadline.after(plan.settings.max_seconds or math.inf)
        try:
            return {name: self._by_differences(terms, name, deadline) for name in self.names}
        except OutOfTimeError:
            _warn("max_seconds left no time for the gradient, which is NaN; raise it")
            return dict.fromkeys(self.names, math.nan)

    def probes(self, solution: Solution) -> Tensor:
        plan = self.solved.run.plan
        points = plan.case.at(solution.parameters).probes
        values: Tensor = solution(torch.tensor(points, dtype=torch.float64, device=plan.device))
        if solution is self.solved.solution:
            refined = values.new_tensor(solution.probes)
            if (values - refined).norm() > ACCEPTABLE * refined.norm():
                _warn(
                    "the probes' gradient is that of u at their points, where u is less accurate "
                    "than they are; lower the tolerance"
                )
        return values

    def _check_the_solve(self) -> None:
        metrics = self.solved.solution.metrics
        error, is_met = metrics["error_estimate"], metrics["tolerance_met"]
        if not (is_met and error <= ACCEPTABLE):
            cause = "has a loose tolerance" if is_met else "missed its tolerance"
            _warn(f"the gradient is of a solve that {cause}, whose error is about {error:.0e}")

    def _by_differences(self, terms: Sequence[Weighted], name: str, deadline: Deadline) -> float:
        total = size = error = value = 0.0
        for reading, weights in terms:
            if name not in reading.columns:
                read = partial(reading, device=weights.device)
                found = self.solved.derivatives(read, [name], deadline)
                norm = float(read(self.solved.solution).norm())
                reading.columns[name] = Column(found.values[:, 0], float(found.errors[0]), norm)
            column, weight = reading.columns[name], float(weights.norm())
            total += float(column.derivatives @ weights)
            # The error is held against the terms' sizes, since their sum vanishes at a minimum.
            size += weight * float(column.derivatives.norm())
            error += weight * column.error
            value += weight * column.norm
        scale = max(abs(self.solved.values[name]), 1)
        if not error <= max(ACCEPTABLE * size, NEGLIGIBLE * value / scale):
            _warn(
                f"the gradient in {name}, {total:.3g}, may be off by {error:.0e}; lower the "
                "tolerance, or check that what is read off the solution is smooth in it"
            )
        return total


def _warn(message: str) -> None:
    warnings.warn(message, AccuracyWarning, stacklevel=2)
