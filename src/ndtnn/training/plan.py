"""From a problem and its settings to a run's method, chosen once and refused if it cannot work."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch

from ndtnn.adaptivity.schedules import (
    Descent,
    Refinement,
    Schedule,
    Sizes,
    TnnSweeps,
    TrainSweeps,
)
from ndtnn.equations.equation import MAX_CELL_DIM, Equation
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.errors import InputError
from ndtnn.models.features import Layout
from ndtnn.models.networks import TNN, Network, TensorTrainNetwork
from ndtnn.problem.description import Case
from ndtnn.problem.kernel import Kernel
from ndtnn.solvers.cell_tensors import CellTensors, first_layout, unknowns
from ndtnn.solvers.growing_train import GrowingTrain
from ndtnn.solvers.refiner import Refiner
from ndtnn.surrogates.region import Region
from ndtnn.tensors.random import Random
from ndtnn.training import refusals
from ndtnn.training.feature_kinds import (
    FeatureKind,
    GradedPolynomials,
    OnUniformQuadrature,
    Polynomials,
    Sines,
)
from ndtnn.training.settings import QuadratureSettings, Settings

DEFAULT_DELTA = 0.05
MAX_SINE_WIDTH = 320  # Past it, polynomials need far fewer features than sines.
FEW_BOXES = 4  # A train serves so many better than full tensors, once those are large.
MANY_UNKNOWNS = 1_000_000
# The model's own H¹ error is at least about 2.3 times these, times δ or, with Dirichlet faces, √δ.
NEUMANN_GAP = 0.0145
DIRICHLET_GAP = 0.04


@dataclass(frozen=True, eq=False)
class Plan:
    case: Case
    settings: Settings

    def __post_init__(self) -> None:
        refusals.check_kernel(self.equation, self.features.max_extent)
        self.check_memory(self.schedule.first_sizes)
        refusals.check_data(self.case, self.random)
        if isinstance(self.features, OnUniformQuadrature):
            refusals.check_quadrature(self.features)

    @cached_property
    def equation(self) -> Equation:
        problem = self.case.problem
        kernel = Kernel(
            self.settings.delta or self.case.delta or DEFAULT_DELTA, self.settings.kernel.s
        )
        walls = tuple(Region.of_faces(problem.dirichlet_faces))
        return Equation(problem.domain, kernel, problem.reaction, walls)

    @cached_property
    def device(self) -> torch.device:
        """CUDA or the CPU: Apple's MPS has no float64."""
        if self.settings.device == "cuda" and not torch.cuda.is_available():
            raise InputError("device=cuda, but torch finds no GPU; use device=auto")
        if self.settings.device == "cpu" or not torch.cuda.is_available():
            return torch.device("cpu")
        return torch.device("cuda", torch.cuda.current_device())

    @cached_property
    def random(self) -> Random:
        return Random(self.settings.seed, self.device)

    @cached_property
    def model(self) -> type[Network]:
        return TensorTrainNetwork if self.settings.model.name == "tensor_train" else TNN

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
        return GradedPolynomials(self.equation, self.device)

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

    @property
    def target(self) -> float:
        return self.schedule.target

    @property
    def acceptable(self) -> float:
        """The error, of the solution or of a fit, past which the user is warned."""
        return self.settings.tolerance or max(self.target, 1e-3)

    def refiner(
        self, right_hand_side: RightHandSide, tolerance: float, max_rank: int | None = None
    ) -> Refiner:
        """The self-refining solver that suits the domain, as the model or as its reference."""
        given = (self.equation, right_hand_side, tolerance, self.random.fork("refiner"))
        # A network on graded elements takes the reference's, which must then span the domain.
        lends_elements = isinstance(self.features, GradedPolynomials) and not isinstance(
            self.schedule, Refinement
        )
        if self._suits_cells and not lends_elements:
            return CellTensors(*given)
        return GrowingTrain(*given, max_rank)

    def network(self, rank: int, layout: Layout, random: Random) -> Network:
        return self.model(self.features.features(layout, random), rank, random)

    def check_memory(self, sizes: Sizes) -> None:
        """Refuse a network that would not fit. A refiner watches its own size."""
        if not isinstance(self.schedule, Refinement):
            core_rank = sizes.rank ** (1 if self.model is TNN else 2)
            refusals.check_memory(self.equation, self.features, sizes, core_rank, self.device)

    @cached_property
    def _suits_cells(self) -> bool:
        equation, boxes = self.equation, len(self.equation.domain.boxes)
        if boxes == 1 or equation.dim > MAX_CELL_DIM or self.settings.model.max_rank:
            return False
        layout = first_layout(equation, self.settings.tolerance or 1e-6)
        return boxes > FEW_BOXES or unknowns(layout, equation.dim) < MANY_UNKNOWNS
