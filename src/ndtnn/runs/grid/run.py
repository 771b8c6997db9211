"""A run on uniform lattices: answer the whole question on finer ones until two nearly agree."""

import math
from dataclasses import asdict, replace
from functools import partial
from typing import Any, Self

import torch

from ndtnn.adaptivity import lattices
from ndtnn.adaptivity.budget import LOAD
from ndtnn.adaptivity.lattices import AIM, LEAST_RATIO
from ndtnn.clock import Deadline
from ndtnn.errors import InputError
from ndtnn.grids.function import Given, Zero
from ndtnn.grids.lattice import Lattice
from ndtnn.grids.line import Line
from ndtnn.grids.roughness import moves_an_edge
from ndtnn.grids.sampling import Sample, sample_for
from ndtnn.planning.grid_formulation import GridFormulation
from ndtnn.planning.plan import Plan
from ndtnn.problem.case import Case
from ndtnn.reporting.grid_figures import GridReader, exact_errors
from ndtnn.results.grid_solution import GridSolution, Setting, reconstructed
from ndtnn.results.solution import Metrics, Solution, function_of
from ndtnn.runs.grid.modes import Modes
from ndtnn.runs.grid.nonlinear_steady import NonlinearSteady
from ndtnn.runs.grid.progress import Progress
from ndtnn.runs.grid.question import Answer, Failure, Question
from ndtnn.runs.grid.steady import Steady
from ndtnn.runs.grid.transient import Transient
from ndtnn.runs.run import Figures, Observer, Run
from ndtnn.runs.transient import MAX_STEPS
from ndtnn.training.datamodule import TrainingData
from ndtnn.training.solver_module import SolverModule

HALVING = 2.0  # Of the spacing, so that the change of a fold's place is more than its error.
TIME_SHARE = 0.6  # Of what is left of `max_seconds`: the next lattice is chosen to take no more.


def question_for(case: Case) -> type[Question]:
    if case.is_steady:
        return NonlinearSteady if case.nonlinear else Steady
    return Transient if case.evolving else Modes


class GridRun(Run):
    """A step is one of the question's solver. `best` is the last finished lattice's solution."""

    def __init__(
        self, plan: Plan, observer: Observer | None = None, figures: Figures = Figures.ALL
    ) -> None:
        super().__init__(plan, observer, figures)
        self.progress = Progress(math.nan)
        self.question: Question | None = None  # None between two lattices.
        self.best: GridSolution | None = None
        self._answered: tuple[Question, Answer] | None = None  # Those of `best`, for a replay.

    @property
    def formulation(self) -> GridFormulation:
        assert isinstance(self.plan.formulation, GridFormulation)
        return self.plan.formulation

    @property
    def step(self) -> int:
        return self.progress.steps

    @property
    def share_done(self) -> float:
        return self.question.share_done if self.question else float(bool(self.best))

    def description(self) -> str:
        return f"uniform grids, from {self.formulation.model.grid.lattice} on"

    def status(self) -> str:
        error = self.cheap_figures().get("error_estimate")
        spacing = f", spacing {self.progress.spacing:.2g}"
        return f"{spacing}, error about {error:.1e}" if error else spacing

    def cheap_figures(self) -> dict[str, float]:
        figures = self.question.figures() if self.question else self.best and self.best.metrics
        return {key: value for key, value in (figures or {}).items() if math.isfinite(value)}

    def closing_row(self, figures: dict[str, float]) -> dict[str, float]:
        sizes = self.best.metrics if self.best else {}
        return figures | {key: sizes[key] for key in ("nodes", "spacing") if key in sizes}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        if saved := self._saved:
            self.progress = Progress.from_state(saved["progress"])
            self.best = saved["best"] and GridSolution._from_state(saved["best"], self.plan.device)

    def replay(self, nearby: Self, noise: float, deadline: Deadline) -> Solution | None:
        """On the last lattice. If an edge moves through it, its whole error is noise."""
        if not (self._answered and self.best):
            return None
        (question, answer), problem = self._answered, nearby.formulation.problem
        before, spacings = question.model.problem, question.model.grid.lattice.spacings
        stretched = zip(
            spacings, before.case.domain.extents, problem.case.domain.extents, strict=True
        )
        spacing = max(h * new / old for h, old, new in stretched)
        if self.lacks_terms_of(nearby):
            is_seen = nearby.formulation.sufficient_spacing >= min(
                spacing, self.formulation.sufficient_spacing
            )
            if not (is_seen and function_of(self.best).norm()):
                return None
        model = nearby.formulation.model_at(spacing)
        noise = max(noise, LOAD * self.plan.target)
        found = question.replay(nearby.plan, model, answer, noise, deadline)
        if found and moves_an_edge(before, problem):
            error = self.best.metrics["error_estimate"]
            found.metrics["error_estimate"] = math.hypot(found.metrics["error_estimate"], error)
        return found

    @property
    def least_tolerance(self) -> float:
        """The error of a lattice that takes a few seconds."""
        if not self.best:
            return 0.0
        ratio = min(self.formulation.modest_spacing / self.progress.spacings[-1], 1)
        return float(self.best.metrics["error_estimate"] * ratio**self.progress.order)

    def _question_state(self) -> dict[str, Any]:
        if not self.module:
            return self._saved
        return {
            "progress": asdict(self.progress),
            "best": self.best and self.best._state() | {"metrics": self.best.metrics},
            "question": self.question.state() if self.question else None,
        }

    def _fit_and_train(self) -> str:
        self.fit_data()
        if self.loads:
            self.plan = replace(self.plan, loads=tuple(self.loads))
        with self.clock.on("solve"):
            return self._train()

    def _train(self) -> str:
        if not self._saved:
            self.progress = Progress(self.formulation.first_spacing, begun=self.clock.elapsed)
        elif self._saved["question"]:
            self._begun().restore(self._saved["question"])
        most = MAX_STEPS if self.plan.case.evolving else self.plan.settings.optimizer.max_steps
        module = SolverModule(self._advance, self.plan.device, self.step, most)
        module.stop_reason = self.progress.reason
        return self._fit(module, TrainingData(()))

    @property
    def _fit_error(self) -> float:
        return max((load.fit.error for load in self.loads), default=0.0)

    def _begun(self) -> Question:
        if not self.question:
            model = self.formulation.model_at(self.progress.spacing)
            self.question = question_for(self.plan.case)(
                self.plan, model, self.best, self.progress.carried
            )
        return self.question

    def _advance(self) -> str | None:
        # Without one whole lattice there would be no solution at all.
        deadline = self.limit.training() if self.best else self.limit.overtime()
        is_last = deadline.attempt(lambda: self._begun().step(deadline))
        self.progress.steps += 1
        if is_last and self.question and (failure := self.question.failure()):
            self._start_afresh(failure)
        elif is_last and self.question and (answer := self.question.answer()):
            known = self.best.metrics["error_estimate"] if self.best else math.nan
            if answer.limit and math.isfinite(known) and not answer.error < known:
                self.question, self.progress.reason = None, answer.limit  # The last was better.
                return answer.limit
            with self.clock.on("estimate"):
                self._take(self.question, answer)
            self.progress.reason = answer.limit or self._refine()
            return self.progress.reason
        return "time" if is_last is None or deadline.passed else None

    def _start_afresh(self, failure: Failure) -> None:
        """On a finer lattice. A coarser one may have had a solution only through its errors."""
        progress = self.progress
        ratio = min(HALVING, progress.spacing / self.formulation.finest()[0])
        is_seen = progress.spacing <= self.formulation.sufficient_spacing
        is_final = ratio < LEAST_RATIO or self.limit.training().passed
        if is_final or (failure.is_certain and is_seen):
            doubt = f". No finer grid than {progress.spacing:.2g} could be tried, to confirm this"
            raise InputError(
                f"{self.plan.case.label}: {failure.message}{doubt * (not failure.is_certain)}"
            )
        self.progress = Progress(
            progress.spacing / ratio,
            progress.steps,
            self.clock.elapsed,
            carried={**failure.carried},
        )
        self.question = self.best = None

    def _take(self, question: Question, answer: Answer) -> None:
        """Measure a lattice's answer against the one before, and keep it in its place."""
        plan, grid, fine = self.plan, question.model.grid, answer.solution
        spacing = grid.lattice.cell_volume ** (1 / plan.case.dim)
        spacings, differences = [*self.progress.spacings, spacing], [*self.progress.differences]
        functions = [reconstructed(fine, member).values for member in question.members(fine)]
        sample = sample_for(
            grid, question.model.problem.shape, functions, plan.random.fork("sample")
        )
        peak = self.formulation.unseen_peak(self.progress.spacing)
        floor = math.hypot(answer.error, self._fit_error, peak.share if peak else 0.0)
        tail, factor, error = grid.reconstruction.tail(functions), math.nan, math.nan
        # A kink in u aliases into the long waves, an error that u's own spectrum does not show.
        is_smooth = not any(source.has_kinks for source in plan.case.nonlinear)
        spectral = lattices.spectral_order(*tail, plan.target) if tail and is_smooth else None
        carried = {**answer.carried}
        if self.best:
            differences.append(difference := question.difference(self.best, fine, sample))
            carried["difference"] = difference
            order = min(lattices.order_of(spacings, differences), question.most_order)
            if spectral:  # In proportion to the band, the order was lower on the way.
                order = spectral * math.sqrt(spacings[-1] / spacings[-2])
            factor = lattices.error_per_difference(spacings, order)
            grown = question.comparison(difference) if tail else None
            if grown and grown.worst > factor * difference:
                factor = grown.worst / difference
                carried["comparison"] = grown._asdict() if grown.worst > plan.target else None
            error = math.hypot(max(factor * difference, tail.share if tail else 0), floor)
        figures = {"error_estimate": error, "rank": 0, "width": max(grid.lattice.sizes)}
        figures |= {"nodes": len(grid.points), "spacing": spacing}
        figures |= self._at_points(fine, sample, spacings, factor, floor)
        if exact := plan.case.exact:
            exact = exact.at_time(fine.metrics.get("t", 0.0), plan.case.dim)
            groups = question.model.floating if plan.case.is_steady else []
            figures |= exact_errors(
                question.model.problem, exact, reconstructed(fine), sample, groups
            )
        warnings = [*self.formulation.lattice_warnings(self.progress.spacing), *grid.warnings()]
        fine.metrics |= figures
        self._answered = (question, answer) if plan.case.parameters else None
        self.best, self.question, self.progress.ending = fine, None, answer.ending
        self.progress.spacings, self.progress.differences = spacings, differences
        if tail:  # The FFT's sizes are rounded up, and each axis must still gain nodes.
            self.progress.tail, self.progress.spectral_order = tail.share, spectral
            self.progress.spacing = min(self.progress.spacing, spacing)
        self.progress.carried = carried
        self.progress.warnings = list(dict.fromkeys([*warnings, *answer.warnings]))

    def _at_points(
        self, fine: GridSolution, sample: Sample, spacings: list[float], factor: float, floor: float
    ) -> Metrics:
        """The probes, and the error at the centre.

        Two lattices may agree around a probe by chance, so the two before them count as well.
        """
        u, shape = reconstructed(fine), self.formulation.problem.stated_shape
        coarse = reconstructed(self.best) if self.best else u
        reader = GridReader(shape, coarse, u, factor, floor, self.plan.random.fork("points"))
        figures = {"centre_error_estimate": reader.at_the_centre(sample, function_of(fine).norm())}
        if probes := self.plan.case.probes:
            points, progress = sample.points.new_tensor(probes), self.progress
            least = points.new_tensor(progress.at_probes or 0.0)
            if progress.at_probes:
                order = max(progress.order, lattices.USUAL_ORDER)
                least *= lattices.error_per_earlier_difference(spacings, order)
            figures |= reader.read(points, least).metrics()
            progress.at_probes = reader.compare(points)[1].tolist() if self.best else []
        return figures

    def _refine(self) -> str | None:
        """Choose the next spacing, or return why there is none."""
        progress, is_measured = self.progress, self.progress.is_measured
        excess, unseen = self._excess(), progress.spacing / self.formulation.sufficient_spacing
        order = progress.order if is_measured or progress.spectral_order else lattices.USUAL_ORDER
        room, limit = self._room(order)
        if is_measured and excess <= 1 and unseen <= 1:
            if self.best and self.best.metrics["error_estimate"] <= self.plan.target:
                return "tolerance"
            return "data" if self._fit_error > self.formulation.unresolved_share else limit
        if room < progress.ratios[0] * (1 - 1e-9):
            return limit
        if (left := self.limit.training().remaining) <= 0:
            return "time"
        excess = progress.tail / self.plan.target if math.isnan(excess) else excess
        wanted = progress.wanted_ratio(excess, unseen, order, room)
        if wanted * progress.ratios[0] > room * (1 + 1e-9) and not self.plan.settings.tolerance:
            wanted /= AIM ** (1 / order)  # The default limit would allow no lattice after it.
        seconds, progress.begun = self.clock.elapsed - progress.begun, self.clock.elapsed
        affordable = (TIME_SHARE * left / seconds) ** (1 / self.plan.case.dim)
        progress.spacing /= lattices.next_ratio(min(wanted, room, affordable), *progress.ratios)
        return None

    def _room(self, order: float) -> tuple[float, str]:
        """How many times smaller the spacing may become, and what limits that.

        A lattice may have more nodes than usual if they may avert a warning.
        """
        assert self.best
        progress, least = self.progress, self.progress.ratios[0]
        excess = self.best.metrics["error_estimate"] / self.plan.acceptable
        finest, limit = self.formulation.finest()
        very_finest, last_limit = self.formulation.finest(is_patient=True)
        usual, most = progress.spacing / finest, progress.spacing / very_finest
        if not excess > 1 or (usual >= least and usual**order > excess / AIM):
            return usual, limit
        # A measured order is erratic at corners and jumps, so a low one is no reason to give up.
        if excess <= most ** max(order, progress.latest_order, lattices.USUAL_ORDER):
            return most, last_limit
        # The run ends on the lattice that is nearer to the usual limit, on either side of it.
        return min(max(usual, least), most) if usual**2 > least else usual, limit

    def _excess(self) -> float:
        """How many times the errors must still fall, as far as finer lattices can lower them."""
        assert self.best
        plan, metrics = self.plan, self.best.metrics
        least = math.sqrt(2) * math.hypot(self._fit_error, self.formulation.unresolved_share)
        errors = (metrics[f"probe_{k + 1}_error"] for k in range(len(plan.case.probes)))
        probes = (error / max(plan.probe_target, least) for error in errors)
        return float(max([metrics["error_estimate"] / max(plan.target, least), *probes]))

    def _solution(self, reason: str) -> Solution | None:
        if not self.best and self.question and (answer := self.question.answer()):
            self.limit.closing().attempt(partial(self._take, self.question, answer))
        if not self.best:
            return None
        if self._answered and isinstance(self.start, GridRun) and self.start._answered:
            question, answer = self._answered
            answer = question.like(answer, *self.start._answered)
            self._answered, self.best = (question, answer), answer.solution
        figures = self.best.metrics
        is_met = figures["error_estimate"] <= self.plan.target
        limited_by = None if is_met else "data fit" if reason == "data" else reason
        self.best.metrics = self._report().metrics(
            figures, limited_by, reason, self.progress.warnings
        )
        if ending := self.progress.ending:
            self.best.metrics |= {"tolerance_met": False, "limited_by": ending}
        return self.best

    def _no_solution(self) -> Solution:
        """There was no time for a first lattice, so a line of one node stands in."""
        problem, metrics = self.formulation.problem, self._report().without_a_solution()
        one = torch.ones(1, dtype=torch.float64, device=problem.device)
        lattice = Lattice.covering(
            problem.case.domain.bounds, (), max(problem.case.domain.extents), 0, problem.device
        )
        setting = Setting(
            problem.stated_shape, Zero(lattice), Given(one[None]), 1.0, metrics.get("delta")
        )
        kind = question_for(problem.case)
        return kind.placeholder(self.plan, setting, Line.of(one).function(0 * one), metrics)
