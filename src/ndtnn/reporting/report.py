"""The metrics of a finished run, as far as `max_seconds` leaves time for them."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import torch

from ndtnn.clock import TimeLimit
from ndtnn.equations.right_hand_side import Load
from ndtnn.planning.plan import Plan
from ndtnn.reporting import summary
from ndtnn.reporting.probing import Approximation, ProbeReader, ProbeValues
from ndtnn.results.solution import Metrics
from ndtnn.surrogates.caveats import OUT_OF_TIME
from ndtnn.tensors.piecewise import Piecewise

ACTIVITIES = ("data", "solve", "estimate", "logging")


@dataclass(frozen=True, eq=False)
class Report:
    plan: Plan
    loads: Sequence[Load]
    limit: TimeLimit
    steps: int
    is_quiet: bool = False  # If so, the fluxes are the only closing figures.

    def closing_figures(
        self,
        u: Piecewise,
        most_accurate: Callable[[], Approximation],
        residual: Callable[[], dict[str, float]],
        fluxes: Callable[[], dict[str, float]] = dict,
        read_probes: Callable[[ProbeReader, Approximation], ProbeValues] = ProbeReader.read,
    ) -> tuple[dict[str, float], list[str]]:
        """The figures that there is time for, and a warning if the fluxes are left out.

        `most_accurate` gives u, or a solution with a smaller error.
        """
        closing = self.limit.closing()
        if self.is_quiet:
            return {"centre_error_estimate": math.nan} | (closing.attempt(fluxes) or {}), []
        reader = ProbeReader(self.plan, self.loads)

        def at_the_centre() -> dict[str, float]:
            best = most_accurate()
            error = reader.at_the_centre(u, best) if math.isfinite(best.solver_error) else math.nan
            return {"centre_error_estimate": error}

        with self.limit.clock.on("estimate"):
            figures = closing.attempt(at_the_centre) or {"centre_error_estimate": math.nan}
            if self.plan.case.probes:
                probes = closing.attempt(lambda: read_probes(reader, most_accurate()))
                if probes is None:
                    values = u(reader.points)
                    probes = ProbeValues(values, values * math.nan, values.abs())
                figures |= probes.metrics()
        flux_figures = closing.attempt(fluxes)
        figures = (closing.attempt(residual) or {"residual_mean": math.nan}) | figures
        lacks_fluxes = flux_figures is None and self.plan.case.has_fluxes
        return figures | (flux_figures or {}), [summary.NO_FLUXES] if lacks_fluxes else []

    def metrics(
        self,
        figures: Metrics,
        limited_by: str | None,
        stop_reason: str | None,
        solver_warnings: Iterable[str],
    ) -> Metrics:
        """`figures` has the error estimate and the rank. `limited_by` is None if all is well."""
        plan, clock = self.plan, self.limit.clock
        if limited_by == "data fit" and any(load.fit.caveat == OUT_OF_TIME for load in self.loads):
            limited_by = "time"
        warnings = [
            *summary.fit_warnings(plan, self.loads),
            *summary.tolerance_warnings(plan, figures, limited_by),
            *solver_warnings,
            *summary.probe_warnings(plan, figures, is_late=self.limit.training().passed),
        ]
        if (plan.case.is_steady or plan.case.evolving) and summary.missed_probes(plan, figures):
            limited_by = limited_by or "probes"
        return {
            **figures,
            **summary.fit_errors(self.loads),
            "tolerance": plan.target,
            **({"probe_tolerance": plan.probe_target} if plan.case.probes else {}),
            "tolerance_met": limited_by is None,
            "limited_by": limited_by,
            "stop_reason": stop_reason,
            "steps": self.steps,
            **plan.facts,
            "seconds": clock.elapsed,
            **{f"{activity}_seconds": clock.spent[activity] for activity in ACTIVITIES},
            "warnings": "\n".join(warnings),
        }

    def without_a_solution(self) -> Metrics:
        unknown = ("error_estimate", "centre_error_estimate", "energy", "residual_mean")
        figures: Metrics = dict.fromkeys(unknown, math.nan) | {"rank": 0, "width": 0}
        nans = torch.full((len(self.plan.case.probes),), math.nan, device=self.plan.device)
        metrics = self.metrics(
            figures | ProbeValues(nans, nans, nans).metrics(), "time", "time", ()
        )
        return metrics | {"warnings": summary.NO_SOLUTION}
