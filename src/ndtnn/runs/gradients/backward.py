"""The gradients that autograd asks of a solve, by the cheapest way that serves each."""

import math
import warnings
from collections.abc import Sequence
from functools import cached_property, partial
from hashlib import sha256

import torch
from torch import Tensor

from ndtnn.clock import Deadline, OutOfTimeError
from ndtnn.errors import AccuracyWarning, InputError
from ndtnn.problem.case import Case
from ndtnn.problem.entries import about
from ndtnn.results.observed import moved_inside
from ndtnn.results.points import with_slack
from ndtnn.results.solution import Solution, function_of
from ndtnn.results.tape import Column, Reading, Weighted
from ndtnn.runs.differences import STEP
from ndtnn.runs.gradients import adjoint
from ndtnn.runs.nearby import ACCURACY, Solved

ACCEPTABLE = 1e-3  # A gradient with a larger relative error draws a warning,
NEGLIGIBLE = 1e-6  # unless it is as good as zero: within this share of value / parameter.


class Backward:
    """A finished run's backward pass, to the parameters that are named."""

    def __init__(self, solved: Solved, names: Sequence[str]) -> None:
        self.solved, self.names = solved, names
        self._answers: dict[bytes, dict[str, float]] = {}  # The adjoint's, by what it was asked.

    def gradient(self, terms: Sequence[Weighted]) -> dict[str, float]:
        """Of Σ weights · reading. It has `max_seconds` of its own."""
        plan = self.solved.run.plan
        terms = [(reading, own.to(plan.device).double()) for reading, own in terms if own.any()]
        if not terms:
            return dict.fromkeys(self.names, 0.0)
        if not all(weights.isfinite().all() for _, weights in terms):
            return dict.fromkeys(self.names, math.nan)
        self._check_the_solve()
        deadline = Deadline.after(plan.settings.max_seconds or math.inf)
        try:
            served = [term for term in terms if self._may_take_the_adjoint(term[0])]
            others = [term for term in terms if not self._may_take_the_adjoint(term[0])]
            found = self._by_the_adjoint(served, deadline) if served else {}
            return {
                name: found.get(name, 0.0)
                + self._by_differences(others if name in found else terms, name, deadline)
                for name in self.names
            }
        except OutOfTimeError:
            _warn("max_seconds left no time for the gradient, which is NaN; raise it")
            return dict.fromkeys(self.names, math.nan)

    def probes(self) -> Reading:
        plan, solution = self.solved.run.plan, self.solved.solution
        case = plan.case

        def points(case: Case) -> Tensor:
            return torch.tensor(case.probes, dtype=torch.float64, device=plan.device)

        refined = torch.tensor(solution.probes, device=plan.device)
        if (solution(points(case)) - refined).norm() > ACCEPTABLE * refined.norm():
            _warn(
                "the probes' gradient is that of u at their points, where u is less accurate "
                "than they are; lower the tolerance"
            )
        if case.is_steady and self._do_probes_stay:
            return Reading(Solution.__call__, (points(case),), "values")
        return Reading(lambda u: u(points(case.at(u.parameters))))

    @cached_property
    def _do_probes_stay(self) -> bool:
        """Whether no parameter is written in them. Each moves by another share, so none cancel."""
        case, values = self.solved.run.plan.case, self.solved.values
        shares = {name: STEP / math.log(k) for k, name in enumerate(self.names, 2)}
        moved = {name: values[name] + own * (values[name] or 1) for name, own in shares.items()}
        try:
            return case.at(moved).probes == case.probes
        except InputError:
            return False

    def _check_the_solve(self) -> None:
        metrics = self.solved.solution.metrics
        error, is_met = metrics["error_estimate"], metrics["tolerance_met"]
        if not (is_met and error <= ACCEPTABLE):
            cause = "has a loose tolerance" if is_met else "missed its tolerance"
            _warn(f"the gradient is of a solve that {cause}, whose error is about {error:.0e}")

    def _may_take_the_adjoint(self, reading: Reading) -> bool:
        return reading.kind is not None and not self.solved.run.plan.case.evolving

    def _by_the_adjoint(self, terms: Sequence[Weighted], deadline: Deadline) -> dict[str, float]:
        """In the parameters that it serves.

        A Jacobian's rows would take a solve each, so they turn to differences once those are
        cheaper. A question that comes again gets the same bits.
        """
        asked = (own for reading, weights in terms for own in (weights, *reading.inputs))
        numbers = torch.cat([own.detach().cpu().double().flatten() for own in asked])
        key = sha256(numbers.numpy().tobytes()).digest()
        if key not in self._answers and len(self._answers) < len(self.names):
            if self.solved.run.plan.case.modes:
                weights = torch.stack([own for _, own in terms]).sum(0).tolist()
                found = adjoint.eigenvalue_gradient(self.solved, weights, self.names, deadline)
            else:
                found = adjoint.gradient(self.solved, self._functional(terms), self.names, deadline)
            self._answers[key] = found
        return self._answers.get(key, {})

    def _functional(self, terms: Sequence[Weighted]) -> adjoint.Functional:
        solution, none = self.solved.solution, terms[0][1].new_empty(0)
        at_points = [(reading, own) for reading, own in terms if reading.kind == "values"]
        points = [
            _placed(solution, reading.inputs[0].detach().to(none.device))
            for reading, _ in at_points
        ]
        return adjoint.Functional(
            torch.cat([none.view(0, solution.dim), *points]),
            torch.cat([none, *(own for _, own in at_points)]),
            sum(float(own) for reading, own in terms if reading.kind == "integral"),
        )

    def _by_differences(self, terms: Sequence[Weighted], name: str, deadline: Deadline) -> float:
        solution, total = self.solved.solution, 0.0
        size = error = value = 0.0
        # More digits than the solution has would cost many times its solve.
        accuracy = max(ACCURACY, min(solution.metrics["error_estimate"], 10 * ACCEPTABLE))
        for reading, weights in terms:
            if name not in reading.columns:
                read = partial(reading, device=weights.device)
                with about(f"the gradient in {name} needs solves on one side of its value"):
                    found = self.solved.derivatives(read, [name], deadline, accuracy)
                # On a wall the value itself is rounding noise.
                norm = max(float(read(solution).norm()), NEGLIGIBLE * function_of(solution).norm())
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


def _placed(solution: Solution, points: Tensor) -> Tensor:
    """In float64, where a point that float32 has on a face may lie outside."""
    return moved_inside(solution, *with_slack(points, solution._domain, solution._periodic))


def _warn(message: str) -> None:
    warnings.warn(message, AccuracyWarning, stacklevel=2)
