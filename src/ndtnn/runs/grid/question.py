"""What the run over ever finer lattices asks of a question on one of them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

from ndtnn.clock import Deadline, OutOfTimeError
from ndtnn.grids.model import GridModel
from ndtnn.grids.sampling import Sample
from ndtnn.planning.plan import Plan
from ndtnn.results.grid_solution import GridSolution, Setting, reconstructed
from ndtnn.results.solution import Metrics
from ndtnn.runs.comparisons import Comparison
from ndtnn.tensors.piecewise import Piecewise

# Of the tolerance, for the iteration and the time steps. The rest is the lattice's.
OWN_SHARE = 0.3


class Answer(NamedTuple):
    """The solution's metrics are the question's own figures, such as its energy and fluxes."""

    solution: GridSolution
    error: float  # What the solver has left on this lattice. It is NaN if that is not known.
    limit: str | None = None  # What kept it from its tolerance. No finer lattice is tried then.
    warnings: Sequence[str] = ()
    carried: Mapping[str, Any] = {}  # For the next lattice's question: numbers and tensors.
    ending: str | None = None  # Why the solution itself ends early. A finer lattice may disagree.


class Failure(NamedTuple):
    """A lattice has no solution. Unless that `is_certain`, a finer one may have."""

    message: str
    is_certain: bool
    carried: Mapping[str, Any]


class Question(ABC):
    """`coarser` is the solution on the lattice before, to start from.

    `carried` is what that lattice's answer has handed on, and is empty on the first.
    """

    share_done = 0.0  # Of the span, in time.
    most_order = math.inf  # The highest order of convergence that the estimate believes.

    def __init__(
        self,
        plan: Plan,
        model: GridModel,
        coarser: GridSolution | None,
        carried: Mapping[str, Any],
        tolerance: float = math.inf,
    ) -> None:
        self.plan, self.model, self.coarser, self.carried = plan, model, coarser, carried
        self.tolerance = min(OWN_SHARE * plan.target, tolerance)

    @abstractmethod
    def step(self, deadline: Deadline) -> bool:
        """Take one step of the solver, and return whether it was the last."""

    @abstractmethod
    def answer(self) -> Answer | None:
        """What the steps so far have left, if anything."""

    @abstractmethod
    def state(self) -> dict[str, Any]: ...

    @abstractmethod
    def restore(self, state: dict[str, Any]) -> None: ...

    @classmethod
    def placeholder(
        cls, plan: Plan, setting: Setting, zero: Piecewise, metrics: Metrics
    ) -> GridSolution:
        """The function zero, as the kind of solution that was asked for."""
        return GridSolution(setting, zero, metrics)

    def replay(
        self, plan: Plan, model: GridModel, answer: Answer, noise: float, deadline: Deadline
    ) -> GridSolution | None:
        """The same question for a nearby problem, from this one's `answer`. None if that fails.

        Its `error_estimate` is what the solver leaves, which aims at `noise`.
        """
        question = type(self)(plan, model, answer.solution, self._for_a_replay(answer), noise)
        for _ in range(plan.settings.optimizer.max_steps):
            is_last = question.step(deadline)
            if deadline.passed:
                raise OutOfTimeError
            if is_last:
                break
        if not (found := question.answer()) or math.isnan(found.error):
            return None
        found.solution.metrics["error_estimate"] = found.error
        return question.like(found, self, answer).solution

    def like(self, answer: Answer, nearby: Self, theirs: Answer) -> Answer:
        """Among equally good answers, the one nearest to that of a nearby problem."""
        return answer

    def _for_a_replay(self, answer: Answer) -> Mapping[str, Any]:
        """What is carried to it. The checks that compare lattices must not see the same twice."""
        return self.carried

    def failure(self) -> Failure | None:
        """After the last step."""
        return None

    def comparison(self, difference: float) -> Comparison | None:
        """What the difference from the last lattice shows of errors that have grown in time."""
        return None

    def figures(self) -> Metrics:
        """For the history, after a step that is not the last."""
        return {}

    def members(self, solution: GridSolution) -> Sequence[float | None]:
        """The times or the modes at which two lattices are compared."""
        return [None]

    def least_norm(self, solution: GridSolution, member: float | None) -> float:
        """A member's error is relative to this, if its own norm is smaller."""
        return 0.0

    def difference(self, coarse: GridSolution, fine: GridSolution, sample: Sample) -> float:
        """The largest relative distance in L² of any of the `members`."""
        new, old = (reconstructed(own).reconstruction for own in (fine, coarse))
        comparison = new.compared_with(old, *sample)
        worst, sample = 0.0, sample._replace(weights=comparison.weights)
        for member in self.members(fine):
            f, c = reconstructed(fine, member), reconstructed(coarse, member)
            u, v = comparison.fine(f.values, f.given), comparison.coarse(c.values, c.given)
            gap, size = sample.norm(u - v), max(sample.norm(u), self.least_norm(fine, member))
            worst = max(worst, gap / (size or gap or math.inf))
        return worst
