"""The function that a fit minimises: from the free parameters to the residual at the rows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ndtnn.clock import Deadline, OutOfTimeError
from ndtnn.errors import InputError
from ndtnn.planning.plan import Plan
from ndtnn.planning.planning import plan_for
from ndtnn.results.observed import predicted
from ndtnn.results.solution import Solution
from ndtnn.runs.nearby import Derivatives, Solved, solve_at


class Trial(NamedTuple):
    values: Tensor
    tolerance: float
    solved: Solved
    residual: Tensor  # Over sigma, like the size and the noise.
    size: float  # The norm of the solution's values at the rows.

    @property
    def error(self) -> float:
        return float(self.solved.solution.metrics["error_estimate"])

    @property
    def noise(self) -> float:
        """About the norm of the solver's error in the residual."""
        return self.error * self.size


def is_solved(solution: Solution) -> bool:
    """Whether it has any correct digit, and reaches its final time."""
    metrics = solution.metrics
    is_cut_short = len(solution.times) and metrics["stop_reason"] != "the end"
    return metrics["error_estimate"] < 1 and not is_cut_short


class Trials:
    """Its solves raise `InputError` where there is no solution, and `OutOfTimeError` if late."""

    def __init__(self, plan: Plan) -> None:
        assert plan.case.observations
        self.plan, self.observations = plan, plan.case.observations
        self.free = [own for own in plan.case.parameters if own.is_free]
        self.names = [own.name for own in self.free]
        values, sigmas = self.observations.values, self.observations.sigmas
        self.sigmas = self.tensor(np.ones(len(values)) if sigmas is None else sigmas)
        self.measured = self.tensor(values) / self.sigmas

    def tensor(self, values: Sequence[float] | np.ndarray) -> Tensor:
        return torch.tensor(values, dtype=torch.float64, device=self.plan.device)

    def named(self, values: Tensor) -> dict[str, float]:
        return dict(zip(self.names, values.tolist(), strict=True))

    def described(self, values: Tensor) -> str:
        pairs = [f"{name} = {value:.6g}" for name, value in self.named(values).items()]
        return ", ".join(pairs[:6] + ["…"] * (len(pairs) > 6))

    def read(self, solution: Solution) -> Tensor:
        """The solution at the rows, over sigma."""
        return predicted(solution, self.observations) / self.sigmas

    def misfit(self, residual: Tensor) -> float:
        return float((residual * self.sigmas).square().mean().sqrt())

    def at(self, values: Tensor, tolerance: float, deadline: Deadline, near: Trial | None) -> Trial:
        start = near.solved if near else None
        try:
            solved = solve_at(self.plan, self.named(values), tolerance, deadline, start)
        except (ArithmeticError, torch.linalg.LinAlgError) as error:
            raise InputError(f"the solver broke down: {error}") from None
        metrics, is_whole = solved.solution.metrics, is_solved(solved.solution)
        if metrics["limited_by"] == "time" and (near or not is_whole):
            raise OutOfTimeError
        if not is_whole or not (read := self.read(solved.solution)).isfinite().all():
            raise InputError("; ".join(metrics["warnings"].splitlines()) or "it was not solved")
        return Trial(values, tolerance, solved, read - self.measured, float(read.norm()))

    def first(self, values: Tensor, tolerance: float, deadline: Deadline) -> Trial:
        try:
            return self.at(values, tolerance, deadline, None)
        except InputError as error:
            raise InputError(
                f"the fit cannot start at {self.described(values)}; give another start: {error}"
            ) from None

    def target(self, trial: Trial) -> float:
        """The tolerance of an ordinary run. Its default may depend on the fitted data."""
        return replace(trial.solved.run.plan, settings=self.plan.settings).target

    def jacobian(self, trial: Trial, accuracy: float, deadline: Deadline) -> Derivatives:
        return trial.solved.derivatives(self.read, self.names, deadline, accuracy)

    def are_positive(self, values: Tensor, candidates: Tensor) -> Tensor:
        """Which of the candidates are kept above 0, by their range or by a refusal there."""
        named = self.named(values)
        found = [
            bool(is_candidate) and (own.low > 0 or self._is_refused(named | {own.name: 0.0}))
            for own, is_candidate in zip(self.free, candidates, strict=True)
        ]
        return candidates.new_tensor(found)

    def plan_at(self, values: dict[str, float]) -> Plan:
        plan = self.plan
        case, terms = plan.case.at(values), plan.extra_terms
        return plan_for(case, plan.settings, terms, keeps_boxes=plan.keeps_boxes)

    def _is_refused(self, values: dict[str, float]) -> bool:
        try:
            self.plan_at(values)
        except InputError:
            return True
        return False
