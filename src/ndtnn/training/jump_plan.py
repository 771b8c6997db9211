"""The plan for a problem with an `operator`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from ndtnn.adaptivity.schedules import Estimate, Refinement, Schedule, TnnSweeps, TrainSweeps
from ndtnn.equations.equation import MAX_CELL_DIM
from ndtnn.equations.jump_equation import JumpEquation
from ndtnn.equations.jump_loads import assemble, surroundings, with_operator
from ndtnn.equations.right_hand_side import Load, RightHandSide
from ndtnn.errors import InputError
from ndtnn.models.networks import TNN
from ndtnn.problem.data import Datum, Role
from ndtnn.problem.operators import Fractional, Gaussian, JumpProblem, Laplacian, Radial
from ndtnn.solvers.growing_train import GrowingTrain
from ndtnn.solvers.masked_tensor import MaskedTensor
from ndtnn.solvers.probing_mesher import ProbingMesher
from ndtnn.solvers.refiner import Refiner
from ndtnn.surrogates.region import Region
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.training import refusals
from ndtnn.training.feature_kinds import GradedPolynomials
from ndtnn.training.plan import Part, Plan
from ndtnn.training.settings import KernelSettings, QuadratureSettings

# The default tolerances: for a train on one box, and for what costs more.
USUAL_TARGET = 1e-5
LOOSE_TARGET = 1e-4
TNN_TARGET = 5e-4
USUAL_DIM = 20
LOAD_SHARE = 1e-3  # Of the tolerance, for rounding the right-hand side.


@dataclass(frozen=True, eq=False)
class JumpPlan(Plan):
    problem: JumpProblem

    def check(self) -> None:
        self._check_settings()
        problem, domain = self.problem, self.problem.domain
        if self.equation.is_singular and len(domain.boxes) > 1 and domain.dim > MAX_CELL_DIM:
            raise InputError(
                "a fractional or laplacian part is served on a union of boxes only up to "
                f"dimension {MAX_CELL_DIM}; use one box, or gaussian and kernel parts"
            )
        self.check_data()
        ranges = refusals.check_sign(problem.reaction, [*map(Region, domain.boxes)], self.random)
        if problem.exterior is None:
            is_joined = problem.has(Gaussian, Radial)
            for boxes in [domain.boxes] if is_joined else domain.components():
                if not any(ranges[Region(box)][1] for box in boxes):
                    raise refusals.no_unique_solution(boxes[0], "is insulated", "an 'exterior: 0'")

    @cached_property
    def equation(self) -> JumpEquation:
        """Fractional parts wait for the data, whose details they must resolve."""
        problem = self.problem
        exterior = 0.0 if isinstance(problem.exterior, Datum) else problem.exterior
        reaction = problem.reaction if isinstance(problem.reaction, float) else 0.0
        is_singular = problem.has(Fractional, Laplacian)
        outline = JumpEquation(problem.domain, is_singular, exterior, reaction)
        parts = [it for it in problem.parts if self.loads or not isinstance(it, Fractional)]
        return with_operator(outline, parts, self.loads, self.target)

    @cached_property
    def parts(self) -> list[Part]:
        problem = self.problem
        parts = self._in_boxes(problem.source, Role.SOURCE)
        if not isinstance(problem.reaction, float):
            parts += self._in_boxes(problem.reaction, Role.REACTION)
        if isinstance(problem.exterior, Datum):
            box = surroundings(problem.domain, self.equation.jumps, LOAD_SHARE * self.target)
            parts.append(Part(problem.exterior, Region(box), Role.EXTERIOR))
        return parts

    def right_hand_side(self, loads: Sequence[Load]) -> RightHandSide:
        return assemble(self.equation, loads, max(LOAD_SHARE * self.target, 1e-15))

    @cached_property
    def features(self) -> GradedPolynomials:
        return GradedPolynomials(self.device)

    @cached_property
    def schedule(self) -> Schedule:
        model, dim, tolerance = (
            self.settings.model,
            self.problem.domain.dim,
            self.settings.tolerance,
        )
        if self._is_masked or (self.model is not TNN and not model.rank):
            default = LOOSE_TARGET if self._is_masked or dim > USUAL_DIM else USUAL_TARGET
            return Refinement(dim, tolerance or default, None, model.max_rank)
        if self.model is TNN:
            return TnnSweeps(dim, tolerance or TNN_TARGET, model.rank, model.max_rank, terms=3)
        return TrainSweeps(dim, tolerance or USUAL_TARGET, model.rank, model.max_rank)

    def refiner(
        self,
        right_hand_side: RightHandSide,
        tolerance: float,
        max_rank: int | None = None,
    ) -> Refiner:
        given = (self.equation, right_hand_side, tolerance, self.random.fork("refiner"))
        if self._is_masked:
            return MaskedTensor(*given)
        return GrowingTrain(*given, ProbingMesher, max_rank)

    def warnings(self, u: Piecewise, estimate: Estimate) -> Iterator[str]:
        if self.problem.has(Radial) and (error := self.equation.jumps.error) > self.target:
            yield (
                "Gaussians fit the kernel poorly, as they do any with a sharp cut-off: the symbol "
                f"of the operator that was solved is off by up to {error:.1e}"
            )

    def fit_share(self, role: Role) -> float:
        """The solution may feel these most where they are small."""
        return 0.1 if role in (Role.REACTION, Role.EXTERIOR) else 1.0

    @property
    def has_slopes(self) -> bool:
        orders = [part.order for part in self.problem.parts if isinstance(part, Fractional)]
        return self.problem.has(Laplacian) or not orders or max(orders) > 0.5

    @property
    def rounding_remedies(self) -> dict[str, object]:
        return {"raise reaction": self.problem.exterior is None}

    @property
    def _is_masked(self) -> bool:
        return len(self.problem.domain.boxes) > 1 and self.problem.domain.dim <= MAX_CELL_DIM

    def _check_settings(self) -> None:
        settings, model = self.settings, self.settings.model
        own_widths, own_elements = "its parts have their own widths", "it needs graded elements"
        unserved = {
            "delta": (settings.delta, own_widths),
            "kernel.s": (settings.kernel != KernelSettings(), own_widths),
            "optimizer=adam_lbfgs": (settings.optimizer.name != "als", "only als can train it"),
            "model.features=sine": (model.features == "sine", own_elements),
            "model.width": (model.width, own_elements),
            "model.depth": (model.depth, own_elements),
            "quadrature": (settings.quadrature != QuadratureSettings(), "it is integrated exactly"),
            "model.rank": (model.rank and self._is_masked, "a union takes one full tensor"),
            "model.max_rank": (model.max_rank and self._is_masked, "a union takes one full tensor"),
        }
        for key, (is_given, reason) in unserved.items():
            if is_given:
                raise InputError(f"{key} is not served with an 'operator': {reason}; leave it out")
