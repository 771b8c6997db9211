"""A steady sum of trains with sources that depend on u: all together first, then one at a time.

The branch, its folds and its stability need the whole Jacobian. But a solve for all the trains
gains its later digits slowly, so those come from Schwarz's method.
"""

from typing import Any, Self

from ndtnn.adaptivity.budget import Budget
from ndtnn.adaptivity.stopping import REMAINDERS, Convergence, Sweep
from ndtnn.clock import NEVER, Deadline
from ndtnn.equations.equation import Equation
from ndtnn.formats.catalogue import FormatChoice
from ndtnn.formats.train.cross.regions import regions_of
from ndtnn.formats.train_sum.joint import JointSum
from ndtnn.formats.train_sum.schwarz import SchwarzSum
from ndtnn.solvers.nonlinear_steady import NonlinearSteadySolver

HANDOVER = 3e-3  # Over the response: an iterate so near the solution has the solution's Jacobian.


def may_alternate(choice: FormatChoice, equation: Equation) -> bool:
    """Whether each train of a sum meets every source, and needs u only on its own patch."""
    return len(choice.patches) > 1 and all(
        all(high <= 1 for _, high in patch)
        and not source.forms
        and regions_of(equation, [source], patch)
        for patch in choice.patches
        for source in equation.sources
    )


class NonlinearUnionSolver(NonlinearSteadySolver):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        joint = self.format
        assert isinstance(joint, JointSum)
        given = self.equation, joint.guide, self.aim, 1, self.random.fork("schwarz")
        self._joint = joint
        self._schwarz = SchwarzSum(*given, max_rank=joint.max_rank, patches=joint.patches)

    def follow(self, solved: Self, is_checked: bool, deadline: Deadline = NEVER) -> bool:
        self.format = self._schwarz if solved._alternates else self._joint
        return super().follow(solved, is_checked, deadline)

    def step(self, deadline: Deadline = NEVER) -> None:
        self._schwarz.floor = self.system.linear.floor
        super().step(deadline)
        left = self.convergence.iteration * min(self.magnification, 1)
        is_done = self.limit or left * self.sensitivity < HANDOVER
        if self._is_rough and is_done and not self.failure and self.function().norm():
            self.limit = None
            self._schwarz.take_over(self._joint)
            self.format = self._schwarz
            self.convergence = Convergence(least_remainder=REMAINDERS[1])

    def state(self) -> dict[str, Any]:
        return super().state() | {"joint": self._joint.state() if self._alternates else None}

    def restore(self, state: dict[str, Any]) -> None:
        if joint := state.get("joint"):
            self._joint.restore(joint)
        self.format = self._schwarz if joint else self._joint
        super().restore(state)

    @property
    def _alternates(self) -> bool:
        return self.format is self._schwarz

    @property
    def _is_rough(self) -> bool:
        """Whether Schwarz's method will follow. In a search for the branch it does not."""
        return self.system.may_relax and not self._alternates

    def _budget(self) -> Budget:
        budget = super()._budget()
        least = self._is_rough * HANDOVER / (10 * self.sensitivity)
        return budget._replace(truncation=max(budget.truncation, least))

    def _wants_indicator(self, budget: Budget, deadline: Deadline) -> bool:
        return not self._is_rough and super()._wants_indicator(budget, deadline)

    def _reviewed(self, sweep: Sweep, deadline: Deadline) -> Sweep:
        """One patch's response says nothing of the whole's."""
        return sweep if self._alternates else super()._reviewed(sweep, deadline)

    def _search(self, deadline: Deadline) -> None:
        self.format = self._joint
        super()._search(deadline)

    def _growth_rate(self, deadline: Deadline) -> float:
        present, self.format = self.format, self._joint
        try:
            return super()._growth_rate(deadline)
        finally:
            self.format = present
