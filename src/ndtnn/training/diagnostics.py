"""The figures that are logged during training and reported after it."""

from ndtnn.equations.norms import ExactErrors
from ndtnn.equations.pointwise import residual
from ndtnn.tensors.separated import Separated
from ndtnn.training.plan import Plan

RESIDUAL_POINTS = 1000
EXACT_TOLERANCE = 1e-7
ROUGH = 1e-4


class Diagnostics:
    """Nothing here feeds back into training, which therefore never sees the exact solution."""

    def __init__(self, plan: Plan) -> None:
        self.equation = plan.equation
        self.points = plan.equation.domain.sample(RESIDUAL_POINTS, plan.random.fork("residual"))
        self.errors = None
        if exact := plan.case.exact:
            self.errors = ExactErrors(
                plan.equation, plan.grid, exact, EXACT_TOLERANCE, plan.random.fork("exact")
            )

    def __call__(self, u: Separated, right_hand_side: Separated) -> dict[str, float]:
        mean = float(residual(self.equation, u, right_hand_side, self.points).abs().mean())
        return {"residual_mean": mean, **(self.errors(u) if self.errors else {})}

    def warnings(self) -> list[str]:
        if not self.errors or self.errors.fit_error <= ROUGH:
            return []
        return [
            f"the exact solution is rough: errors against it hold to {self.errors.fit_error:.0e}"
        ]

    def final(self, u: Separated, right_hand_side: Separated) -> dict[str, float]:
        metrics = self(u, right_hand_side)
        if self.errors and not self.equation.dirichlet_faces:
            metrics |= self.errors.smoothed(u)
        return metrics
