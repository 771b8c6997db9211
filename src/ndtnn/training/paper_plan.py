"""The plan for the paper's model."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from ndtnn.adaptivity.schedules import (
    Descent,
    Estimate,
    Refinement,
    Schedule,
    TnnSweeps,
    TrainSweeps,
)
from ndtnn.equations.equation import MAX_CELL_DIM, Equation
from ndtnn.equations.levels import offsets
from ndtnn.equations.paper import PaperEquation
from ndtnn.equations.right_hand_side import Load, RightHandSide
from ndtnn.equations.smoothed_loads import assemble
from ndtnn.models.networks import TNN
from ndtnn.problem.boundary_value import LocalProblem
from ndtnn.problem.data import Role
from ndtnn.problem.kernel import Kernel
from ndtnn.solvers.cell_tensors import CellTensors, first_layout, unknowns
from ndtnn.solvers.growing_train import GrowingTrain
from ndtnn.solvers.meshers import LayerMesher
from ndtnn.solvers.refiner import Refiner
from ndtnn.surrogates.region import Region
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.training import refusals
from ndtnn.training.feature_kinds import (
    FeatureKind,
    GradedPolynomials,
    OnUniformQuadrature,
    Polynomials,
    Sines,
)
from ndtnn.training.plan import Part, Plan
from ndtnn.training.settings import QuadratureSettings

DEFAULT_DELTA = 0.05
MAX_SINE_WIDTH = 320  # Past it, polynomials need far fewer features than sines.
FEW_BOXES = 4  # A train serves so many better than full tensors, once those are large.
MANY_UNKNOWNS = 1_000_000
# The model's own H¹ error is at least about 2.3 times these, times δ or, with Dirichlet faces, √δ.
NEUMANN_GAP = 0.0145
DIRICHLET_GAP = 0.04
WIDE_DELTA = 0.1  # Of the bounding box's shortest side.
LARGE_OFFSET = 0.5  # Of the solution's size without it.


@dataclass(frozen=True, eq=False)
class PaperPlan(Plan):
    problem: LocalProblem

    def __post_init__(self) -> None:
        refusals.check_kernel(self.equation, self.features.max_extent)
        self.check_memory(self.equation, self.schedule.first_sizes)
        self.check_data()
        if isinstance(self.features, OnUniformQuadrature):
            refusals.check_quadrature(self.features)

    @cached_property
    def equation(self) -> PaperEquation:
        problem = self.problem
        kernel = Kernel(
            self.settings.delta or self.case.delta or DEFAULT_DELTA, self.settings.kernel.s
        )
        walls = tuple(Region.of_faces(problem.dirichlet_faces))
        return PaperEquation(problem.domain, kernel, problem.reaction, walls)

    @cached_property
    def parts(self) -> list[Part]:
        parts = self._in_boxes(self.problem.source, Role.SOURCE)
        for condition in self.problem.conditions:
            role = Role.DIRICHLET if condition.dirichlet else Role.NEUMANN
            parts += [Part(condition.data, it, role) for it in Region.of_faces(condition.faces)]
        return parts

    def fitted_equation(self, loads: Sequence[Load]) -> PaperEquation:
        return self.equation

    def right_hand_side(self, equation: Equation, loads: Sequence[Load]) -> RightHandSide:
        assert isinstance(equation, PaperEquation)
        # Beside the boundary terms, the source is only about σ^1.5 of the norm that is rounded.
        tolerance = self.target * min(3e-4, min(equation.sigmas) ** 1.5 / 10)
        # Fitted TNNs add up to a high rank, most of which would hold only their own errors.
        noise = min((it.fit.error for it in loads if it.fit.method == "tnn"), default=0)
        return assemble(equation, loads, max(tolerance, min(noise / 300, 3e-6), 1e-15))

    @cached_property
    def features(self) -> FeatureKind:
        model, quadrature = self.settings.model, self.settings.quadrature
        descends = self.settings.optimizer.name != "als"
        uniform = (self.equation, self.device, quadrature, model.width, descends)
        # ALS leaves the hidden layers as they are drawn, and then one serves best.
        sines = Sines(*uniform, model.depth or (2 if descends else 1))
        if model.features == "sine" or (model.features == "auto" and (model.depth or descends)):
            return sines
        if model.features == "auto" and self.model is TNN:
            needed = Sines(self.equation, self.device, quadrature, None, False).layout(6)
            if max(sum(piece.width for piece in axis) for axis in needed) <= MAX_SINE_WIDTH:
                return sines
        if descends or model.width or quadrature != QuadratureSettings():
            return Polynomials(*uniform)
        return GradedPolynomials(self.device)

    @cached_property
    def schedule(self) -> Schedule:
        model, equation = self.settings.model, self.equation
        chosen = (equation.dim, self.settings.tolerance, model.rank, model.max_rank)
        sweeps: Schedule = TrainSweeps(*chosen)
        if self.model is TNN:
            delta = equation.kernel.delta / max(equation.domain.extents)
            gap = DIRICHLET_GAP * math.sqrt(delta) if equation.walls else NEUMANN_GAP * delta
            sweeps = TnnSweeps(*chosen, gap)
        if self.settings.optimizer.name != "als":
            return Descent(*chosen, sweeps)
        graded = isinstance(self.features, GradedPolynomials) and not model.rank
        if graded and (self.model is not TNN or (model.features == "auto" and self._suits_cells)):
            return Refinement(equation.dim, sweeps.target, None, model.max_rank)
        return sweeps

    def refiner(
        self,
        equation: Equation,
        right_hand_side: RightHandSide,
        tolerance: float,
        max_rank: int | None = None,
    ) -> Refiner:
        given = (equation, right_hand_side, tolerance, self.random.fork("refiner"))
        # A network on graded elements takes the reference's, which must then span the domain.
        lends_elements = isinstance(self.features, GradedPolynomials) and not isinstance(
            self.schedule, Refinement
        )
        if self._suits_cells and not lends_elements:
            return CellTensors(*given)
        return GrowingTrain(*given, LayerMesher, max_rank)

    def warnings(
        self, equation: Equation, loads: Sequence[Load], u: Piecewise, estimate: Estimate
    ) -> Iterator[str]:
        assert isinstance(equation, PaperEquation)
        delta, shortest = equation.kernel.delta, min(equation.domain.extents)
        if not (self.settings.delta or self.case.delta) and delta > WIDE_DELTA * shortest * (
            1 + 1e-9
        ):
            yield (
                f"delta was left out, and its default, {delta:g}, is {delta / shortest:.2g} times "
                f"the domain's shortest side, so the answer may be far from the local one; "
                f"try delta={shortest / 20:.2g}"
            )
        for level in offsets(equation, loads, u):
            if abs(level.mean - level.local) > LARGE_OFFSET * math.hypot(level.local, level.spread):
                lost = estimate.total * abs(level.mean) > level.spread / 100
                yield (
                    f"the solution's mean is {level.mean:.5g}, where the data's balance gives "
                    f"{level.local:.5g}: the model divides its O(delta) imbalance by the small "
                    f"reaction, {equation.reaction:g}"
                    f"{', and the offset drowns the variation of u' if lost else ''}; "
                    "give a face a Dirichlet value, raise reaction, or use only differences of u"
                )
                return

    @property
    def prefers_train(self) -> bool:
        return False

    @property
    def facts(self) -> dict[str, float]:
        return super().facts | {"delta": self.equation.kernel.delta}

    @property
    def rounding_remedies(self) -> dict[str, object]:
        return {
            "raise reaction": not self.equation.walls,
            "raise delta": self.target > self.equation.rounding_error / 1e4 > 1e-16,
        }

    @cached_property
    def _suits_cells(self) -> bool:
        equation, boxes = self.equation, len(self.equation.domain.boxes)
        if boxes == 1 or equation.dim > MAX_CELL_DIM or self.settings.model.max_rank:
            return False
        layout = first_layout(equation, self.settings.tolerance or 1e-6)
        return boxes > FEW_BOXES or unknowns(layout, equation.dim) < MANY_UNKNOWNS
