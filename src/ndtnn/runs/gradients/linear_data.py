"""The residual's derivative in a parameter of the source or the materials, where it is linear."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from ndtnn.clock import Deadline
from ndtnn.equations.forcing import silenced
from ndtnn.equations.right_hand_side import Load, RightHandSide
from ndtnn.equations.terms.term import Term
from ndtnn.planning.placed_data import in_boxes
from ndtnn.planning.plan import Plan
from ndtnn.problem.roles import Role
from ndtnn.problem.variations import Variation
from ndtnn.spaces.forms import form_of
from ndtnn.surrogates.separate import separate
from ndtnn.tensors.piecewise import Piecewise


@dataclass(frozen=True, eq=False)
class Derivative:
    """Of b(v) − a(u, v), for the whole solution u. Each load has its sign."""

    terms: Sequence[Term]
    loads: Sequence[tuple[float, RightHandSide]]

    def __call__(self, v: Piecewise, u: Piecewise) -> float:
        return sum(sign * b(v) for sign, b in self.loads) - form_of(self.terms, v, u)


@dataclass(frozen=True, eq=False)
class LinearData:
    """The data's derivatives are fitted to the `tolerance`, and take the data's places."""

    plan: Plan
    tolerance: float
    deadline: Deadline

    def derivative(self, variations: Sequence[Variation]) -> Derivative | None:
        """None if a datum's derivative has no close fit, or the model no term for it."""
        plan, terms, loads = self.plan, list[Term](), list[tuple[float, RightHandSide]]()
        for variation in variations:
            if variation.role is Role.REACTION and plan.equation.floating:
                return None  # A reaction would fix the level.
            fits = [
                separate(
                    variation.slope, region, self.tolerance, plan.random.fork(region), self.deadline
                )
                for _, region, *_ in in_boxes(plan.case, variation.slope, variation.role)
            ]
            if not all(fit.error <= plan.target for fit in fits):
                return None
            if variation.role is Role.SOURCE:
                sources = [Load(variation.slope.name, Role.SOURCE, fit) for fit in fits]
                others = [load for load in self._silenced if load.role is not Role.SOURCE]
                loads += [(1.0, plan.right_hand_side([*sources, *others])), (-1.0, self._pull)]
            elif varied := plan.formulation.varied(variation, fits):
                terms += varied.terms
                loads += [(1.0, varied.b)] if varied.b else []
            else:
                return None
        return Derivative(terms, loads)

    @cached_property
    def _silenced(self) -> list[Load]:
        return [silenced(load, self.plan.case.dim) for load in self.plan.loads]

    @cached_property
    def _pull(self) -> RightHandSide:
        """What b has without any data: the reaction's pull on a constant exterior."""
        return self.plan.right_hand_side(self._silenced)
