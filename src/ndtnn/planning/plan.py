"""A run's method, chosen once from its problem and its settings.

The choices are tables: `combinations.py`, `formats.py` and `tolerances.py`. What depends on the
model is the `Formulation`'s.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch

from ndtnn.adaptivity import budget
from ndtnn.adaptivity.schedules import Descent, Refinement, Schedule, Sizes, TrainSweeps
from ndtnn.equations.balance import leaves_the_mean_free
from ndtnn.equations.cells import on_cells
from ndtnn.equations.equation import Equation
from ndtnn.equations.forcing import typical
from ndtnn.equations.frozen import FrozenSources, fitted_imbalance
from ndtnn.equations.growth import Resonance
from ndtnn.equations.jumps.mean_field import density_guesses
from ndtnn.equations.jumps.model import JumpModel
from ndtnn.equations.right_hand_side import Load, RightHandSide, in_unit_coordinates
from ndtnn.equations.terms.term import Term
from ndtnn.errors import InputError
from ndtnn.formats.base import Format
from ndtnn.formats.catalogue import FormatChoice, FormatName
from ndtnn.models.features import Mesh
from ndtnn.models.networks import TNN, Network, TensorTrainNetwork
from ndtnn.planning import refusals
from ndtnn.planning.earlier import Snapshot, initial_data
from ndtnn.planning.feature_kinds import FeatureKind, GradedPolynomials
from ndtnn.planning.formats import FORMATS, MAX_JOINT_PATCHES, MAX_PATCHES, ON_THE_GRID
from ndtnn.planning.formulation import Formulation
from ndtnn.planning.grid_formulation import GridFormulation
from ndtnn.planning.inseparable import trial_formulation
from ndtnn.planning.jump_formulation import JumpFormulation
from ndtnn.planning.paper_formulation import PaperFormulation
from ndtnn.planning.placed_data import PlacedDatum, in_boxes
from ndtnn.planning.rules import CHECKPOINT_FORMAT, first_match
from ndtnn.planning.settings import ModelSettings, QuadratureSettings, Settings
from ndtnn.planning.source_details import details_of
from ndtnn.planning.tolerances import MAX_TNN_DIM, PROBE_TOLERANCES, TOLERANCES
from ndtnn.problem.between_walls import between_walls
from ndtnn.problem.case import Case
from ndtnn.problem.data import Datum, Samples
from ndtnn.problem.domain import Box
from ndtnn.problem.largest_boxes import largest_boxes
from ndtnn.problem.roles import Role
from ndtnn.solvers.density import DensitySolver
from ndtnn.solvers.nonlinear_steady import NonlinearSteadySolver
from ndtnn.solvers.nonlinear_union import NonlinearUnionSolver, may_alternate
from ndtnn.solvers.steady import SteadySolver, weighted_towards
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.random import Random

ACCEPTABLE = 1e-3  # With no tolerance given, an error below this draws no warning.
CLOSEST_FIT = 1e-11  # A resonance asks for no closer fits, since float64 would not give them.
TRAIN_SINCE = 6  # Before this checkpoint format, `model=auto` took the TNN in any dimension.
FOCUSED_MAX_RANK = 64  # Past it, a probe gains too little for the time.

TermBuilder = Callable[[Equation], Term]


@dataclass(frozen=True, eq=False)
class Plan:
    """Each of the `extra_terms` is given the model's equation, and makes a term to add to it."""

    case: Case
    settings: Settings
    extra_terms: Sequence[TermBuilder] = ()
    loads: Sequence[Load] = ()  # Empty until the data have been fitted.
    resonance: Resonance = field(default_factory=Resonance)  # It is measured after that.
    spent: dict[str, float] = field(default_factory=dict)  # Seconds, on `check`.
    keeps_boxes: bool = False  # Unless `inside` needs the grid. Only boxes fit a source.
    begun_in: int = CHECKPOINT_FORMAT  # The checkpoint format in which the run began.
    tightening: float = 1.0  # How many times closer the fits are, since errors are magnified.
    found: Piecewise | None = None  # A steady solution, on whose branch later solves stay.

    # The data and the equation.

    @cached_property
    def formulation(self) -> Formulation:
        kind: type[Formulation] = JumpFormulation if self.case.operator else PaperFormulation
        kind = GridFormulation if self.is_on_grid else kind
        # A fitted material may change the format, and with it the default tolerance.
        target = (replace(self, loads=()) if self.loads else self).target
        magnification = self.resonance.magnification * self.tightening
        target = max(target / magnification, min(target, CLOSEST_FIT))
        if self.is_on_grid and not self.loads and target == self.on_a_grid.target:
            return self.on_a_grid  # It may have surveyed the shape and the data already.
        given = self.case, self.settings, self.loads, target, self.is_tnn
        return kind(*given, self.random, self.resonance)

    @cached_property
    def data(self) -> list[PlacedDatum]:
        """All that must be fitted, with the source first."""
        initial = self.initial
        if self.is_on_grid or not initial or (isinstance(initial, Snapshot) and initial.function):
            return self.formulation.data
        return self.formulation.data + in_boxes(self.case, initial, Role.INITIAL)

    @cached_property
    def initial(self) -> Datum | Samples | None:
        """The initial value, or a steady problem's first guess."""
        given = self.case.evolving.initial if self.case.evolving else self.case.guess
        return initial_data(given, self.case.domain) if given else None

    def fitted_initial(self, loads: Sequence[Load]) -> tuple[Piecewise, float]:
        """`initial` on the cells, and the relative error of its fit."""
        equation, data = self.equation, self.initial
        if isinstance(data, Snapshot) and data.function:
            whole = data.function.to(self.device)
            if whole.cells != equation.cells:
                joined = whole.joined(budget.LOAD * self.target / self.tightening)
                whole = on_cells(
                    [joined] * len(equation.domain.boxes), equation.cells, equation.domain
                )
            return whole, 0.0
        fits = [load.fit for load in loads if load.role is Role.INITIAL]
        functions = [in_unit_coordinates(equation.domain, fit.surrogate) for fit in fits]
        size = math.hypot(*(fit.size for fit in fits))
        error = math.hypot(*(fit.size * fit.error for fit in fits)) / (size or 1)
        return on_cells(functions, equation.cells, equation.domain), error

    def with_loads(self, loads: Sequence[Load]) -> "Plan":
        """The plan once the data are fitted. Those that depend on time are frozen."""
        return replace(self, loads=tuple(typical(loads, self.case.dim)))

    @cached_property
    def equation(self) -> Equation:
        """The equation, with as much as the loads tell of it."""
        equation = self.formulation.model.equation
        is_open = self.case.nonlinear and self.case.is_steady and equation.growth
        if is_open or not self.resonance.is_definite:  # Only the Jacobian's spectrum matters then.
            equation = replace(equation, is_definite=False)
        if self.case.nonlinear:
            equation = replace(equation, sources=self.case.nonlinear)
        if self.case.nonlinear and self.loads and not self.is_on_grid:
            random = self.random.fork("details")
            details = details_of(self.case, self.loads, self.formulation.target, random)
            equation = replace(equation, details=details)
        return self.with_extra_terms(equation)

    def with_extra_terms(self, equation: Equation) -> Equation:
        added = [build(equation) for build in self.extra_terms]
        return replace(equation, terms=(*equation.terms, *added)) if added else equation

    def right_hand_side(self, loads: Sequence[Load], share: float = 1.0) -> RightHandSide:
        """b, rounded to this `share` of what the target allows."""
        return self.formulation.right_hand_side(loads, share)

    def steady_figures(
        self, u: Piecewise, loads: Sequence[Load], b: RightHandSide
    ) -> dict[str, float]:
        """The fluxes and the imbalances, with any source that depends on u taken at u."""
        if self.case.nonlinear and self.case.has_fluxes:
            loads = FrozenSources(self.equation, u, budget.DATA * self.target).added_to(loads)
            b = self.right_hand_side(loads)
        return self.formulation.figures(u, loads, b)

    # The tolerances.

    @cached_property
    def target(self) -> float:
        default = first_match(TOLERANCES, self)
        return self.settings.tolerance or (default(self.case.dim) if callable(default) else default)

    @property
    def probe_target(self) -> float:
        return self.settings.tolerance or max(self.target, first_match(PROBE_TOLERANCES, self))

    @property
    def acceptable(self) -> float:
        """The error, of the solution or of a fit, past which the user is warned."""
        return self.settings.tolerance or max(self.target, ACCEPTABLE)

    # The format, and the solvers that use it.

    @cached_property
    def format_name(self) -> FormatName:
        return first_match(FORMATS, self)

    @cached_property
    def on_a_grid(self) -> GridFormulation:
        """For the rules that ask whether a grid would serve."""
        return trial_formulation(GridFormulation, self)

    @cached_property
    def is_on_grid(self) -> bool:
        return any(rule.applies(self) for rule in ON_THE_GRID)

    @property
    def is_operator_on_union(self) -> bool:
        """Whether an `operator` needs a masked tensor or a sum of trains."""
        return bool(self.case.operator) and self.format_name not in ("train", "grid")

    @property
    def has_material_corners(self) -> bool:
        """Whether a Laplacian's material has any. That is known once it has been fitted."""
        is_fitted = bool(self.loads) and self.case.has_diffusivity
        return is_fitted and self.equation.interfaces.has_corners

    @cached_property
    def patches(self) -> list[Box]:
        """The boxes of a sum's trains, in unit coordinates; none if no sum can serve."""
        most = MAX_PATCHES if self.case.is_steady else MAX_JOINT_PATCHES
        domain, boundary = self.case.domain, self.case.boundary
        if not boundary.free:
            return largest_boxes(domain.unit_boxes, most) or []
        if boundary.borders_a_void(domain):
            return []
        return between_walls(domain, boundary, self.case.periodic, most)

    def format(self, max_rank: int | None) -> FormatChoice:
        patches = self.patches if self.format_name == "train_sum" else ()
        return FormatChoice(self.format_name, max_rank, patches)

    def refiner(
        self, b: RightHandSide, tolerance: float, max_rank: int | None = None
    ) -> SteadySolver:
        """The self-refining solver, as the model or as its reference."""
        random = self.random.fork("refiner")
        if self.case.is_density:
            model = self.equation.model
            assert isinstance(model, JumpModel)
            guesses = density_guesses(model, random.fork("guesses"))
            return DensitySolver(self.format(max_rank), self.equation, guesses, tolerance, random)
        return self._solver(self.format(max_rank), b, tolerance, random)

    def focused(self, b: RightHandSide, tolerance: float, centre: Sequence[float]) -> SteadySolver:
        """A solver for the values near a point. A sum of trains is only solved more tightly."""
        if (
            self.case.is_density
            or self.format(None).name != "train"
            or not self.resonance.is_definite
        ):
            return self.refiner(b, tolerance)
        choice = weighted_towards(
            centre, self.format(FOCUSED_MAX_RANK), self.equation, b, tolerance
        )
        return self._solver(choice, b, tolerance, self.random.fork("focused"))

    def _solver(
        self, choice: FormatChoice, b: RightHandSide, tolerance: float, random: Random
    ) -> SteadySolver:
        if not self.case.nonlinear:
            return SteadySolver(choice, self.equation, b, tolerance, random)
        guess = self.found or (self.fitted_initial(self.loads)[0] if self.initial else None)
        size = guess.norm() if guess else 1.0
        is_free = leaves_the_mean_free(
            self.equation, lambda: fitted_imbalance(self.equation, size, self.device)
        )
        kind = (
            NonlinearUnionSolver if may_alternate(choice, self.equation) else NonlinearSteadySolver
        )
        return kind(choice, self.equation, b, tolerance, random, guess, is_free)

    def new_format(
        self, equation: Equation, guide: RightHandSide, tolerance: float, count: int
    ) -> Format:
        """The format for time steps or for modes."""
        choice = self.format(self.settings.model.max_rank)
        return choice.build(equation, guide, tolerance, count, self.random.fork("block"))

    # The network, if one is trained.

    @property
    def model_name(self) -> str:
        """`model=auto` is the paper's TNN for the paper's own question, and else a train."""
        if (name := self.settings.model.name) != "auto":
            return name
        return "tnn" if self._suits_a_tnn and not self.outgrows_the_tnn else "tensor_train"

    @property
    def outgrows_the_tnn(self) -> bool:
        """Whether `model=auto` leaves the TNN for its dimension. Any TNN setting prevents that."""
        settings = self.settings
        is_open = (settings.model, settings.quadrature) == (ModelSettings(), QuadratureSettings())
        is_open = is_open and settings.optimizer.name == "als" and self.begun_in >= TRAIN_SINCE
        return self.case.dim > MAX_TNN_DIM and is_open and self._suits_a_tnn

    @property
    def _suits_a_tnn(self) -> bool:
        case = self.case
        if self.resonance.defeats_descent or self.is_on_grid or case.nonlinear:
            return False
        if self.is_fit or any(own.tensor is not None for own in case.parameters):
            return False  # A train's error is smooth in the parameters.
        return case.is_steady and not (case.operator or case.probes)

    @property
    def is_tnn(self) -> bool:
        return self.model_name == "tnn"

    @property
    def network_class(self) -> type[Network]:
        return TNN if self.is_tnn else TensorTrainNetwork

    @property
    def features(self) -> FeatureKind:
        return self.formulation.features

    def network(self, rank: int, mesh: Mesh, random: Random) -> Network:
        return self.network_class(self.features.features(mesh, random), rank, random)

    @property
    def may_refine(self) -> bool:
        """Whether the settings leave the elements and the ranks to the solver."""
        return isinstance(self.features, GradedPolynomials) and not self.settings.model.rank

    @cached_property
    def schedule(self) -> Schedule:
        """`Refinement` is for a format that refines itself. The others train a network."""
        dim, model = self.case.dim, self.settings.model
        if self.may_refine and (
            not self.is_tnn or self.format_name != "train" or self.formulation.defeats_a_tnn
        ):
            return Refinement(dim, self.target, None, model.max_rank)
        sweeps: Schedule = TrainSweeps(dim, self.target, model.rank, model.max_rank)
        if self.is_tnn:
            sweeps = self.formulation.tnn_schedule(self.target)
        if self.settings.optimizer.name == "als":
            return sweeps
        has_tolerance = bool(self.settings.tolerance)
        return Descent(dim, self.target, model.rank, model.max_rank, sweeps, has_tolerance)

    # The checks.

    def check(self) -> None:
        """Refuse a run that cannot work, as far as that is known before the data are fitted."""
        self.formulation.check()
        if self.is_on_grid:  # It reads data only where they are used, and watches its own size.
            return
        if not self.case.operator:  # An operator's terms are not known yet.
            self.check_memory(self.schedule.first_sizes)
        exact = in_boxes(self.case, self.case.exact, Role.SOURCE) if self.case.exact else []
        for data, region, *_ in self.data + exact:
            refusals.check_datum(data, region, self.case.domain, self.random)

    def check_memory(self, sizes: Sizes) -> None:
        """Refuse a network that would not fit. A format watches its own size."""
        if not isinstance(self.schedule, Refinement):
            core_rank = sizes.rank ** (1 if self.is_tnn else 2)
            refusals.check_memory(self.equation, self.features, sizes, core_rank, self.device)

    # The run.

    @property
    def is_fit(self) -> bool:
        return bool(self.case.observations) and any(own.is_free for own in self.case.parameters)

    @property
    def facts(self) -> dict[str, float]:
        """The sizes by which runs are told apart."""
        return {"dim": self.case.dim} | self.formulation.facts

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
