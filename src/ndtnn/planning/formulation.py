"""What only one model knows of a run: how fitted data become its equation and right-hand side."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from ndtnn.adaptivity.schedules import Estimate, TnnSweeps
from ndtnn.equations.coefficient_errors import Range
from ndtnn.equations.equation import Model
from ndtnn.equations.fluxes import FluxMeter
from ndtnn.equations.forcing import Forcing, forcing_terms
from ndtnn.equations.growth import Resonance
from ndtnn.equations.materials import relative_misfit
from ndtnn.equations.right_hand_side import Load, RightHandSide
from ndtnn.equations.terms.capacity import Capacity
from ndtnn.equations.terms.term import Term
from ndtnn.planning import refusals
from ndtnn.planning.feature_kinds import FeatureKind
from ndtnn.planning.placed_data import PlacedDatum, in_the_domain
from ndtnn.planning.settings import Settings
from ndtnn.problem.case import Case
from ndtnn.problem.roles import Role
from ndtnn.problem.variations import Variation
from ndtnn.surrogates.region import Region
from ndtnn.surrogates.surrogate import Fit
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.random import Random

Bounds = tuple[float, float]  # A coefficient's least and largest value.


class Varied(NamedTuple):
    """What a change of a material adds to A and to b. The terms act on the whole solution."""

    terms: Sequence[Term]
    b: RightHandSide | None = None


@dataclass(frozen=True, eq=False)
class Formulation(ABC):
    """`loads` are empty until the data have been fitted.

    `target` is the run's tolerance, over the magnification of any `resonance`.
    """

    case: Case
    settings: Settings
    loads: Sequence[Load]
    target: float
    is_tnn: bool
    random: Random
    resonance: Resonance

    # Before the data are fitted.

    @abstractmethod
    def check(self) -> None:
        """Refuse parameters and coefficients that cannot work."""

    @property
    def data(self) -> list[PlacedDatum]:
        """All that must be fitted, but for the initial value."""
        return list(in_the_domain(self.case, fits_tnns=self.settings.surrogate.name == "tnn"))

    @abstractmethod
    def fit_share(self, role: Role) -> float:
        """Of the usual tolerance of a fit, for data that the solution feels more or less."""

    @abstractmethod
    def preferred(self, datum: PlacedDatum, fit: Fit) -> Fit:
        """The usual fit, or one that suits the model better."""

    @cached_property
    def bounds(self) -> dict[Role, dict[Region, Bounds]]:
        """Each coefficient's bounds on each of its regions. One of the wrong sign is refused."""
        bounds: dict[Role, dict[Region, Bounds]] = {role: {} for role in Role}
        for role, value in self.case.materials.items():
            if isinstance(value, float):
                bounds[role] = dict.fromkeys(map(Region, self.case.domain.boxes), (value, value))
        for data, region, role, _ in in_the_domain(self.case, fits_tnns=False):
            if role.is_coefficient:
                bounds[role][region] = refusals.check_sign(data, region, role.sign, self.random)
        return bounds

    @cached_property
    def uniform_capacity(self) -> Capacity:
        """The capacity without its shape, which is known only once it has been fitted."""
        least, peak, _ = Range.of(self.bounds[Role.CAPACITY].values(), 0.0)
        return Capacity(peak, contrast=peak / least)

    @property
    def pace(self) -> float:
        """The reaction that would take one e-folding over the span of a run in time."""
        return self.uniform_capacity.peak / self.case.span if self.case.span else 0.0

    @property
    def is_shifted(self) -> bool:
        """Whether A may be singular, and is shifted by about its gap, or by a source's slope."""
        return bool(self.case.modes or (self.case.nonlinear and self.case.is_steady))

    @cached_property
    def growth(self) -> float:
        """How far the reaction falls below zero, beyond the rounding of its values."""
        lows, highs = zip(*self.bounds[Role.REACTION].values(), strict=True)
        return -min(lows) if -min(lows) > max(refusals.ZERO * max(highs), 0) else 0.0

    def capacity(self, fitted: Piecewise | None) -> Capacity:
        """With the fit of one that varies, in unit coordinates."""
        uniform, given = self.uniform_capacity, self.case.materials[Role.CAPACITY]
        if not fitted:
            return uniform
        loads = [load for load in self.loads if load.role is Role.CAPACITY]
        error = relative_misfit(
            self.case.domain, fitted, given, loads, self.random.fork("capacity")
        )
        return replace(uniform, shape=fitted.times(1 / uniform.peak), error=error)

    # The equation.

    @property
    @abstractmethod
    def model(self) -> Model:
        """The model, with as much as the loads tell of it."""

    @abstractmethod
    def right_hand_side(self, loads: Sequence[Load], share: float = 1.0) -> RightHandSide:
        """b, rounded to this `share` of what the target allows."""

    @cached_property
    def typical_right_hand_side(self) -> RightHandSide:
        return self.right_hand_side(self.loads)

    @property
    def lifted(self) -> Role | None:
        """The role of the data that a right-hand side's lift takes on the walls."""
        return None

    def forcing(self, loads: Sequence[Load]) -> Forcing:
        """b(t), from the fitted data of a run in time."""
        assert self.case.span
        terms = forcing_terms(loads, self.case.dim, self.right_hand_side, self.lifted)
        return Forcing(self.case.span, terms, error=self.typical_right_hand_side.error)

    def varied(self, variation: Variation, fits: Sequence[Fit]) -> Varied | None:
        """For a material's derivative, as fitted on each box. None if that is not served."""
        return None

    def flux_meter(self) -> FluxMeter | None:
        """For a run in time, if the model has fluxes."""
        return None

    @abstractmethod
    def continuum(self) -> float:
        """The least value of the continuous spectrum, in the problem's own units."""

    # A network that is trained on it.

    @property
    @abstractmethod
    def features(self) -> FeatureKind: ...

    @abstractmethod
    def tnn_schedule(self, target: float) -> TnnSweeps: ...

    @property
    def defeats_a_tnn(self) -> bool:
        """Whether a TNN that the user did not ask for should give way to a train."""
        return False

    # The report.

    @property
    def facts(self) -> dict[str, float]:
        """The model's parameters by which runs are told apart."""
        return {}

    def figures(self, u: Piecewise, loads: Sequence[Load], b: RightHandSide) -> dict[str, float]:
        """The metrics of a steady solution that only this model has."""
        return {}

    @abstractmethod
    def warnings(self, u: Piecewise, estimate: Estimate) -> Iterator[str]:
        """Where the equation is solved well, but may not be the one that was meant."""

    @property
    def fit_error_at_a_point(self) -> float:
        return self.model.equation.scales.fit_error

    @property
    @abstractmethod
    def rounding_remedies(self) -> dict[str, object]:
        """What might lower the rounding error, and whether each applies."""
