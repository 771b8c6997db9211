"""What stays fixed over a run in time: the problem, and the scheme that its tolerance selects."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from operator import attrgetter
from typing import NamedTuple

from ndtnn.adaptivity.budget import LOAD
from ndtnn.adaptivity.steps import INITIAL_LAYER, StepController, length_with_fall, order_for
from ndtnn.equations.cells import constant_on_cells
from ndtnn.equations.conserved import conserved_mean
from ndtnn.equations.equation import Equation
from ndtnn.equations.fluxes import FluxMeter
from ndtnn.equations.forcing import Forcing, combined, constant_in_time
from ndtnn.equations.forcing_term import ForcingTerm
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.solvers.transient.state import State
from ndtnn.systems.eigenproblem import ROUGHLY
from ndtnn.systems.time_step import TimeRule, time_rule
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.signs import has_one_sign

LEAK = 4e-15  # The roundoff in A's lowest eigenvalue: twice what insulated bodies show.
NEAR_THE_SLOWEST = 3  # About the factor by which `lowest_eigenvalue` may be low under a drift.
FAINTEST = 1e-6  # Of the tolerance: the least weight that the initial value has in the guide.
COSTLY_DIM = 8  # From this dimension on, a step with a source in u spares sweeps where it can.
SLOWEST_FALL = 0.7  # Of a polynomial's coefficients. A slower one gives no error to extrapolate.

Refit = Callable[[ForcingTerm, float, float, float], ForcingTerm | None]  # As `Refitter`.


class InitialValueProblem(NamedTuple):
    """M u′ + A u = b(t), with u(0) = `initial`."""

    equation: Equation
    initial: Piecewise
    initial_error: float  # Of the initial value's fit, relative.
    forcing: Forcing
    typical_load: RightHandSide  # Has all the features that b has at any time.
    lowest_eigenvalue: float  # Of A's symmetric part against M, or a lower bound.
    refit: Refit
    flux_meter: FluxMeter | None = None
    start: float = 0.0  # In the problem's own units, as the sources that depend on u read t.
    coefficients: Sequence[ForcingTerm] = ()  # The functions of time within those sources.
    layer: float = INITIAL_LAYER  # The tolerance holds after this share of the span.


class Scheme:
    """Time runs over [0, 1] here, so the equation is M u′ + speed · A u = speed · b."""

    def __init__(
        self, problem: InitialValueProblem, tolerance: float, spared_order: int = 0
    ) -> None:
        equation, forcing, device = problem.equation, problem.forcing, problem.initial.device
        self.equation, self.device = equation, device
        self.speed = equation.rate * forcing.span
        # The steps' systems are shifted until they are definite. Their preconditioners suit the
        # shifted operator, so the shift is no larger than the rough eigenvalue calls for.
        needed = 2 * max(-problem.lowest_eigenvalue, ROUGHLY * equation.growth)
        shift = min(equation.growth, needed)
        self.shifted = equation.shifted_by(shift)
        self.growth = self.speed * shift  # What that adds to every rate of decay, per span.
        self.rounding = equation.scales.rounding_error

        # Over a long span, roundoff makes an insulated body leak. As an offset, its mean cannot.
        may_leak = not forcing.offset and LEAK * self.speed >= LOAD * tolerance
        if (
            may_leak
            and not equation.sources
            and (mean := conserved_mean(equation, problem.initial))
        ):
            forcing = replace(forcing, offset=ForcingTerm(constant_in_time(mean, device), []))
            if not forcing.terms and len(equation.domain.components()) == 1:
                self.rounding = min(self.rounding, LOAD * tolerance)
        self.problem = problem._replace(forcing=forcing)

        self.tolerance = max(tolerance, self.rounding)
        terms = filter(None, (*forcing.terms, forcing.offset, *problem.coefficients))
        self.kinks = sorted({kink for term in terms for kink in term.kinks})
        # Steps grow geometrically unless a source in u, a probe's stages or kinks set their pace.
        self.is_geometric = not (equation.sources or spared_order or self.kinks)
        looser = self.tolerance * 10**spared_order
        self.order = order_for(looser, has_kinks=bool(self.kinks), is_geometric=self.is_geometric)
        slowest_rate = self.speed * problem.lowest_eigenvalue
        self.initial_state = State.initial(problem.initial, forcing, slowest_rate)
        self.guide = self._guide()

    @property
    def rule(self) -> TimeRule:
        return time_rule(self.order, self.device)

    def new_controller(self) -> StepController:
        """Smooth data allow a first step across both the layer and the step that would follow."""
        fall = min(self.tolerance ** (1 / self.order), SLOWEST_FALL) * self.is_geometric
        layer = self.problem.layer
        return StepController(self.order, layer + length_with_fall(layer, fall), layer, fall=fall)

    def mass_times(self, function: Piecewise) -> RightHandSide:
        tolerance = LOAD * self.tolerance
        return RightHandSide(self.equation.weighted(function, tolerance), tolerance)

    @cached_property
    def coefficient_edges(self) -> list[float]:
        """As `Forcing.edges`, within the sources that depend on u."""
        return Forcing(1.0, [*self.problem.coefficients]).edges

    @property
    def has_costly_sweeps(self) -> bool:
        """Whether a source in u is interpolated over many axes, so that every sweep counts."""
        return bool(self.equation.sources) and self.equation.dim >= COSTLY_DIM

    @property
    def is_timed(self) -> bool:
        return bool(self.problem.forcing.edges or self.coefficient_edges)

    @cached_property
    def one(self) -> RightHandSide:
        one = constant_on_cells(self.equation.cells, self.device)
        return RightHandSide(one, LOAD * self.tolerance)

    @cached_property
    def mass_of_one(self) -> RightHandSide:
        return self.mass_times(self.one.function)

    @cached_property
    def masses_of_lifts(self) -> dict[RightHandSide, RightHandSide]:
        """For each profile that has a lift."""
        profiles = (load for term in self.problem.forcing.terms for load in term.profiles)
        return {load: self.mass_times(load.lift) for load in profiles if load.lift}

    @cached_property
    def keeps_its_sign(self) -> bool:
        """Whether a drift carries a solution of one sign, which nothing forces."""
        problem = self.problem
        is_forced = problem.forcing.terms or problem.forcing.offset or self.equation.sources
        return not (self.equation.is_symmetric or is_forced) and has_one_sign(problem.initial)

    @cached_property
    def is_density(self) -> bool:
        """Whether the solution keeps its sign, and its integral too."""
        equation = self.equation
        return self.keeps_its_sign and equation.scales.keeps_mass and not equation.added_terms

    def error_rate(self, solution_rate: float) -> float:
        """How fast errors decay under a drift, while the solution decays at `solution_rate`.

        A drift may focus errors along with the solution, so they decay no faster than it does. A
        solution of one sign is itself near the slowest mode, so its rate is trusted up to a few
        times the estimate of the lowest eigenvalue. Any other's is trusted up to that estimate.
        """
        if self.is_density:
            return solution_rate
        lowest = self.speed * self.problem.lowest_eigenvalue
        if self.keeps_its_sign:
            lowest += (NEAR_THE_SLOWEST - 1) * (lowest + self.speed * self.equation.growth)
        return min(solution_rate, lowest)

    def surviving_detail(self, duration: float) -> float:
        """The fraction of the solution's fine detail that is left after a duration."""
        return math.exp(-self.equation.scales.smoothing * self.speed * max(duration, 0))

    def _guide(self) -> RightHandSide:
        """What the first elements must resolve: the data, and what outlasts the initial layer."""
        start, typical = self.initial_state, self.problem.typical_load
        surviving = max(self.surviving_detail(self.problem.layer), FAINTEST * self.tolerance)
        tolerance = LOAD * self.tolerance
        terms = [
            (surviving * start.amplitude, self.equation.as_guide(start.shape, tolerance)),
            (min(1.0, self.speed), typical.outline.function),
        ]
        for term in filter(attrgetter("is_lifted"), self.problem.forcing.terms):
            pairs = zip(term.peaks, term.profiles, strict=True)
            terms += [(min(1.0, self.speed) * peak, load.outline.function) for peak, load in pairs]
        guide = RightHandSide(combined(terms, typical.tolerance), typical.tolerance)
        if guide.scale:
            return guide
        return RightHandSide(self.equation.as_guide(self.one.function, tolerance), tolerance)
