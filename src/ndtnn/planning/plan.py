"""A run's method, chosen once from its problem and its settings."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import torch

from ndtnn.adaptivity.schedules import Estimate, Refinement, Schedule, Sizes
from ndtnn.equations.equation import MAX_CELL_DIM, Equation, Model
from ndtnn.equations.forcing import Forcing, forcing_terms, typical
from ndtnn.equations.right_hand_side import Load, RightHandSide
from ndtnn.equations.terms.term import Term
from ndtnn.errors import InputError
from ndtnn.formats.base import Format
from ndtnn.formats.catalogue import FormatChoice
from ndtnn.models.features import Mesh
from ndtnn.models.networks import TNN, Network, TensorTrainNetwork
from ndtnn.planning import refusals
from ndtnn.planning.earlier import Snapshot, initial_data
from ndtnn.planning.feature_kinds import FeatureKind
from ndtnn.planning.settings import QuadratureSettings, Settings
from ndtnn.problem.boundary_value import LocalProblem
from ndtnn.problem.data import Datum, Role, Samples
from ndtnn.problem.description import Case
from ndtnn.solvers.steady import SteadySolver, steady_solver
from ndtnn.surrogates.region import Region
from ndtnn.surrogates.surrogate import Fit
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.random import Random

# Default tolerances: for a train on one box, for what costs more, and for modes on a line.
USUAL_TARGET = 1e-5
LOOSE_TARGET = 1e-4
LINE_TARGET = 1e-7
USUAL_DIM = 20
FOCUSED_MAX_RANK = 64  # Past it, a probe gains too little for the time.


class Part(NamedTuple):
    """A datum on one region."""

    data: Datum | Samples
    region: Region
    role: Role = Role.SOURCE
    rule: int | None = None

    @property
    def name(self) -> str:
        return self.data.name if self.region.is_volume else f"{self.data.name} on {self.region}"


@dataclass(frozen=True, eq=False)
class Plan(ABC):
    """Each family of equations has its own kind."""

    case: Case
    settings: Settings
    loads: Sequence[Load] = field(default=(), kw_only=True)  # None, until the data are fitted.
    extra_terms: Sequence[Callable[[Equation], Term]] = field(default=(), kw_only=True)
    spent: dict[str, float] = field(default_factory=dict, kw_only=True)  # Seconds, on `check`.

    @abstractmethod
    def check(self) -> None:
        """Refuse a run that cannot work, as far as that is known."""

    @property
    @abstractmethod
    def built(self) -> Model: ...

    @cached_property
    def equation(self) -> Equation:
        """The equation, as far as it is known."""
        equation = self.built.equation
        added = [build(equation) for build in self.extra_terms]
        return replace(equation, terms=(*equation.terms, *added))

    @property
    @abstractmethod
    def parts(self) -> list[Part]:
        """All the data, with the source first."""

    @abstractmethod
    def right_hand_side(self, loads: Sequence[Load], share: float = 1.0) -> RightHandSide:
        """It is rounded to this `share` of what the target allows."""

    @property
    @abstractmethod
    def features(self) -> FeatureKind: ...

    @property
    @abstractmethod
    def schedule(self) -> Schedule: ...

    @abstractmethod
    def format(self, max_rank: int | None) -> FormatChoice:
        """The format that suits the domain and the question."""

    def refiner(
        self, b: RightHandSide, tolerance: float, max_rank: int | None = None
    ) -> SteadySolver:
        """The self-refining solver, as the model or as its reference."""
        random = self.random.fork("refiner")
        return steady_solver(self.format(max_rank), self.equation, b, tolerance, random)

    def focused(self, b: RightHandSide, tolerance: float, centre: Sequence[float]) -> SteadySolver:
        """A solver for the values near a point. A sum of trains is only solved more tightly."""
        if self.format(None).name != "train":
            return self.refiner(b, tolerance)
        choice, random = self.format(FOCUSED_MAX_RANK), self.random.fork("focused")
        return steady_solver(choice, self.equation, b, tolerance, random, centre)

    def block(self, guide: RightHandSide, aim: float, count: int) -> Format:
        """The format for time steps or for modes."""
        choice = self.format(self.settings.model.max_rank)
        return choice.build(self.equation, guide, aim, count, self.random.fork("block"))

    @abstractmethod
    def continuum(self) -> float:
        """The least value of the continuous spectrum, in the problem's own units."""

    def forcing(self, loads: Sequence[Load]) -> Forcing:
        """The fitted data of a run in time."""
        assert self.case.evolving
        found = forcing_terms(loads, self.equation.dim, self.right_hand_side)
        return Forcing(self.case.evolving.span, found, error=self.typical_right_hand_side.error)

    @cached_property
    def typical_right_hand_side(self) -> RightHandSide:
        return self.right_hand_side(self.loads)

    @abstractmethod
    def warnings(self, u: Piecewise, estimate: Estimate) -> Iterator[str]:
        """Where the equation is solved well, but may not be the one that was meant."""

    def figures(self, u: Piecewise, loads: Sequence[Load], b: RightHandSide) -> dict[str, float]:
        """The metrics that only this family has, for the loads of one time."""
        return {}

    def fit_share(self, role: Role) -> float:
        """Of the usual tolerance of a fit, for data that the solution feels more or less."""
        return 1.0

    def preferred(self, part: Part, fit: Fit) -> Fit:
        """The usual fit, or one that suits the equation better."""
        return fit

    def with_loads(self, loads: Sequence[Load]) -> Self:
        """The plan once the data are fitted. Those that depend on time are frozen."""
        return replace(self, loads=tuple(typical(loads, self.case.problem.domain.dim)))

    @property
    def is_steady(self) -> bool:
        return not (self.case.evolving or self.case.modes)

    @property
    def prefers_train(self) -> bool:
        """What `model=auto` stands for."""
        return True

    @property
    def fit_error_at_a_point(self) -> float:
        return self.equation.fit_error

    @property
    def has_fluxes(self) -> bool:
        problem = self.case.problem
        return isinstance(problem, LocalProblem) and not self.case.modes

    @property
    def has_slopes(self) -> bool:
        """Whether the solution's H¹ norm is finite."""
        return True

    @property
    def facts(self) -> dict[str, float]:
        """The sizes by which runs are told apart."""
        return {"dim": self.equation.dim}

    @property
    def rounding_remedies(self) -> dict[str, object]:
        """What might lower the rounding error, and whether each applies."""
        return {}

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
    def model_name(self) -> str:
        if (name := self.settings.model.name) != "auto":
            return name
        return "tensor_train" if self.prefers_train else "tnn"

    @property
    def model(self) -> type[Network]:
        return TNN if self.model_name == "tnn" else TensorTrainNetwork

    @property
    def target(self) -> float:
        return self.schedule.target

    @property
    def probe_target(self) -> float:
        """By default a point gets fewer digits in many dimensions, where each is dear."""
        dim = self.equation.dim
        default = 0 if dim <= MAX_CELL_DIM else LOOSE_TARGET * (1 if dim <= USUAL_DIM else 10)
        return self.settings.tolerance or max(self.target, default)

    @property
    def acceptable(self) -> float:
        """The error, of the solution or of a fit, past which the user is warned."""
        return self.settings.tolerance or max(self.target, 1e-3)

    def network(self, rank: int, mesh: Mesh, random: Random) -> Network:
        return self.model(self.features.features(mesh, random), rank, random)

    def check_memory(self, sizes: Sizes) -> None:
        """Refuse a network that would not fit. A refiner watches its own size."""
        if not isinstance(self.schedule, Refinement):
            core_rank = sizes.rank ** (1 if self.model is TNN else 2)
            refusals.check_memory(self.equation, self.features, sizes, core_rank, self.device)

    def check_data(self) -> None:
        """Refuse data that are not finite, and tables that miss their region."""
        domain = self.equation.domain
        for part in self.parts:
            refusals.check_datum(part.data, part.region, domain, self.random)
        for part in self._in_boxes(self.case.exact, Role.SOURCE) if self.case.exact else ():
            refusals.check_datum(part.data, part.region, domain, self.random)

    def check_blocks(self) -> None:
        """Refuse the settings that time and modes cannot have."""
        if self.is_steady:
            return
        settings, model = self.settings, self.settings.model
        chosen = "ranks and elements follow from tolerance"
        unserved = {
            "model=tnn": (model.name == "tnn", "only the tensor train can serve"),
            "optimizer=adam_lbfgs": (settings.optimizer.name != "als", "only als can serve"),
            "model.features=sine": (model.features == "sine", chosen),
            "model.rank": (model.rank, f"{chosen}, up to model.max_rank"),
            "model.width": (model.width, chosen),
            "model.depth": (model.depth, chosen),
            "quadrature": (settings.quadrature != QuadratureSettings(), chosen),
        }
        refusals.check_served(unserved, "'time'" if self.case.evolving else "'modes'")

    @property
    def _block_target(self) -> float:
        """The default tolerance in time and for modes."""
        dim = self.case.problem.domain.dim
        if self.case.modes and dim == 1:
            return LINE_TARGET
        return USUAL_TARGET if dim <= USUAL_DIM else LOOSE_TARGET

    @cached_property
    def initial(self) -> Datum | Samples | None:
        evolving = self.case.evolving
        return initial_data(evolving.initial, self.case.problem.domain) if evolving else None

    @property
    def _initial_parts(self) -> list[Part]:
        if not (data := self.initial) or (isinstance(data, Snapshot) and data.function):
            return []
        return self._in_boxes(data, Role.INITIAL)

    def _part(
        self, data: Datum | Samples, region: Region, role: Role, rule: int | None = None
    ) -> Part:
        """A datum that depends on time has it as one more axis."""
        if self.case.evolving and isinstance(data, Datum) and data.is_timed(region.dim):
            box = (*region.box, (0.0, self.case.evolving.span))
            region = replace(region, box=box, is_timed=True)
        return Part(data, region, role, rule)

    def _in_boxes(self, data: Datum | Samples, role: Role) -> list[Part]:
        return [self._part(data, Region(box), role) for box in self.case.problem.domain.boxes]
