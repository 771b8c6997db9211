"""A search for modes from start to end."""

import math
from typing import Any

from ndtnn.adaptivity.schedules import Estimate, what_held_back
from ndtnn.clock import NEVER
from ndtnn.equations.cells import constant_on_cells
from ndtnn.equations.equation import Equation
from ndtnn.errors import InputError
from ndtnn.reporting.diagnostics import Diagnostics
from ndtnn.reporting.probing import Known
from ndtnn.results.families import Spectrum
from ndtnn.results.solution import Metrics, Solution
from ndtnn.runs.run import Run
from ndtnn.solvers.eigen import Eigenpairs
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.training.datamodule import TrainingData
from ndtnn.training.stepped import CallingModule

NEAR_THE_CONTINUUM = 1e-4  # Elements turn the continuum into eigenvalues about this close to it.
PATIENCE = (1, 4)  # Passes that find no more modes below it: exact solves, and those of a train.


class EigenRun(Run):
    pairs: Eigenpairs | None = None

    @property
    def step(self) -> int:
        return self.pairs.steps if self.pairs else 0

    def description(self) -> str:
        assert self.pairs
        return f"{self.pairs.count} mode(s) in {self.pairs.block.description}"

    def status(self) -> str:
        error = self.latest().get("error_estimate")
        return f", error about {error:.1e}" if error else ""

    def latest(self) -> dict[str, float]:
        assert self.pairs
        row = {f"eigenvalue_{k}": value for k, value in enumerate(self._eigenvalues(), 1)}
        error = math.hypot(self.pairs.error, self._floor())
        return row | ({"error_estimate": error} if math.isfinite(error) else {})

    def closing_row(self, figures: dict[str, float]) -> dict[str, float]:
        return self.latest() | figures if self.pairs else figures

    def _run(self) -> str:
        self.fit_data()
        with self.clock.on("solve"):
            plan = self.plan = self.plan.with_loads(self.loads)
            equation, count = plan.equation, plan.case.modes or 0
            one = constant_on_cells(equation.cells, plan.device)
            pairs = self.pairs = Eigenpairs(
                equation, plan.block, one, count, plan.target, plan.random
            )
            self._continuum, self._counts = plan.continuum(), list[int]()
            if "pairs" in self._resumed:
                pairs.restore(self._resumed.pop("pairs"))
            steps = plan.settings.optimizer.max_steps
            module = CallingModule(plan.device, self._advance, pairs.steps, steps)
            module.stop_reason = self._verdict() if pairs.values else None
            module.fit(TrainingData(()), self.observer.training_callbacks(self))
        if module.stop_reason != "time":
            if complaint := self._too_many():
                raise InputError(complaint)
            pairs.give_up()
        return str(module.stop_reason)

    def checkpoint(self) -> dict[str, Any]:
        is_begun = self.pairs and self.pairs.values
        return super().checkpoint() | (
            {"pairs": self.pairs.state()} if self.pairs and is_begun else {}
        )

    def _advance(self) -> str | None:
        assert self.pairs
        if self.pairs.values:
            self.pairs.step(self.limit.training())
        else:  # Without one whole pass there would be no modes at all.
            self.pairs.step(self.limit.overtime(), finish=True)
        return self._verdict()

    def _verdict(self) -> str | None:
        pairs = self.pairs
        assert pairs
        if pairs.is_searched and pairs.error <= pairs.aim * _own_share(self._floor() / pairs.aim):
            return "tolerance"
        if self.limit.training().passed:
            return "time"
        # Past the continuum's edge, eigenvalues only fall towards it.
        counts, patience = self._counts, PATIENCE[not pairs.block.is_direct]
        counts.append(self._existing())
        if counts[-1] < pairs.count and counts.count(counts[-1]) > patience:
            return "continuum"
        return pairs.limit

    def _floor(self) -> float:
        """The error that no pass can lower."""
        assert self.pairs
        return math.hypot(self.plan.equation.fit_error, self.pairs.rounding)

    def _eigenvalues(self) -> list[float]:
        assert self.pairs
        stiffness, zeros = self.plan.equation.stiffness, self.pairs.scales.zeros
        values = enumerate(self.pairs.values[: self.pairs.count])
        return [max(value, 0) * stiffness * (number >= zeros) for number, value in values]

    def _existing(self) -> int:
        return sum(it < self._continuum * (1 - NEAR_THE_CONTINUUM) for it in self._eigenvalues())

    def _too_many(self) -> str | None:
        assert self.pairs
        if (count := self._existing()) == self.pairs.count:
            return None
        return (
            f"modes={self.pairs.count}: this problem has only {count} mode(s) below "
            f"{self._continuum:.6g}, the rate of jumps, where its spectrum turns continuous"
            + (f"; use modes={count}" if count else "")
        )

    def _solution(self, reason: str) -> Solution | None:
        plan, pairs = self.plan, self.pairs
        latest = self.limit.closing() if self.is_broken_off else NEVER
        if not (pairs and pairs.values and (modes := latest.attempt(pairs.modes))):
            return None
        equation, values = plan.equation, self._eigenvalues()
        unit = math.prod(extent**-0.5 for extent in equation.domain.extents)
        spectrum = Spectrum(values, [mode.times(unit) for mode in modes])
        u, error = spectrum.modes[0], self.latest().get("error_estimate", math.nan)
        figures = {
            "error_estimate": error,
            **{f"eigenvalue_{k}": value for k, value in enumerate(values, 1)},
            "energy": values[0] / 2,
            "rank": max(part.rank for it in spectrum.modes for part in it.parts),
            "width": pairs.block.width,
        }
        figures |= self._closing_figures(
            u,
            lambda: Known(u, pairs.error, equation.fit_error),
            lambda: Diagnostics(plan).final(u, spectrum.balance(equation, 1)[1], None, self.limit),
        )[0]
        rounding = max(equation.rounding_error, pairs.rounding)
        estimate = Estimate(error, pairs.error, 0, rounding, 0, equation.fit_error)
        limit = None if error <= plan.target else what_held_back(reason, estimate, None)
        warnings = [*plan.warnings(u, estimate)]
        if not pairs.is_searched:
            limit = limit or (reason if reason in ("time", "steps") else "search")
            warnings.append("the search for lower modes did not finish, so some may be missing")
        if complaint := self._too_many():
            limit, warnings = "time", [*warnings, f"as far as max_seconds let it look, {complaint}"]
        metrics = self._metrics(figures, limit, reason, warnings)
        return Solution.of(equation, spectrum, metrics)

    def _placeholder(self, equation: Equation, zero: Piecewise, metrics: Metrics) -> Solution:
        count = self.plan.case.modes or 0
        unknown = {f"eigenvalue_{k + 1}": math.nan for k in range(count)}
        spectrum = Spectrum([math.nan] * count, [zero] * count)
        return Solution.of(equation, spectrum, metrics | unknown)


def _own_share(taken: float) -> float:
    """Of the tolerance, beside the share that the operator's fit has `taken`."""
    return math.sqrt(1 - taken**2) if taken < 0.9 else 1.0
