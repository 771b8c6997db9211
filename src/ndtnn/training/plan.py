"""A run's method, chosen once from its problem and its settings."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import torch

from ndtnn.adaptivity.schedules import Estimate, Refinement, Schedule, Sizes
from ndtnn.equations.equation import Equation
from ndtnn.equations.right_hand_side import Load, RightHandSide
from ndtnn.errors import InputError
from ndtnn.models.features import Layout
from ndtnn.models.networks import TNN, Network, TensorTrainNetwork
from ndtnn.problem.data import Datum, Role, Samples
from ndtnn.problem.description import Case
from ndtnn.solvers.refiner import Refiner
from ndtnn.surrogates.region import Region
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.random import Random
from ndtnn.training import refusals
from ndtnn.training.feature_kinds import FeatureKind
from ndtnn.training.settings import Settings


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

    @abstractmethod
    def check(self) -> None:
        """Refuse a run that cannot work, as far as that is known."""

    @property
    @abstractmethod
    def equation(self) -> Equation:
        """The equation, as far as it is known."""

    @property
    @abstractmethod
    def parts(self) -> list[Part]:
        """All the data, with the source first."""

    @abstractmethod
    def right_hand_side(self, loads: Sequence[Load]) -> RightHandSide: ...

    @property
    @abstractmethod
    def features(self) -> FeatureKind: ...

    @property
    @abstractmethod
    def schedule(self) -> Schedule: ...

    @abstractmethod
    def refiner(
        self,
        right_hand_side: RightHandSide,
        tolerance: float,
        max_rank: int | None = None,
    ) -> Refiner:
        """The self-refining solver that suits the domain, as the model or as its reference."""

    @abstractmethod
    def warnings(self, u: Piecewise, estimate: Estimate) -> Iterator[str]:
        """Where the equation is solved well, but may not be the one that was meant."""

    def figures(self, u: Piecewise, b: RightHandSide) -> dict[str, float]:
        """The metrics that only this family has."""
        return {}

    def fit_share(self, role: Role) -> float:
        """Of the usual tolerance of a fit, for data that the solution feels more or less."""
        return 1.0

    def with_loads(self, loads: Sequence[Load]) -> Self:
        """The plan once the data are fitted."""
        return replace(self, loads=tuple(loads))

    @property
    def prefers_train(self) -> bool:
        """What `model=auto` stands for."""
        return True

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
    def acceptable(self) -> float:
        """The error, of the solution or of a fit, past which the user is warned."""
        return self.settings.tolerance or max(self.target, 1e-3)

    def network(self, rank: int, layout: Layout, random: Random) -> Network:
        return self.model(self.features.features(layout, random), rank, random)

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
        if self.case.exact:
            for box in domain.boxes:
                refusals.check_datum(self.case.exact, Region(box), domain, self.random)

    def _in_boxes(self, data: Datum | Samples, role: Role) -> list[Part]:
        return [Part(data, Region(box), role) for box in self.case.problem.domain.boxes]
