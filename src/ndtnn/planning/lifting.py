"""Values that are not zero on walls: the unknown is u − lift, and the load loses A · lift."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from ndtnn.adaptivity import budget
from ndtnn.equations.cells import breaks
from ndtnn.equations.forcing import Forcing
from ndtnn.equations.images import images
from ndtnn.equations.jumps.exterior_samples import MARGIN
from ndtnn.equations.jumps.fractional_load import FractionalLoad
from ndtnn.equations.jumps.model import JumpModel
from ndtnn.equations.right_hand_side import Load, RightHandSide, in_unit_coordinates
from ndtnn.equations.terms.gaussians import layered
from ndtnn.equations.terms.laplacian import LocalDiffusion
from ndtnn.equations.terms.potential import Decay
from ndtnn.equations.terms.term import Term
from ndtnn.planning.exterior_data import ExteriorData
from ndtnn.problem.roles import Role
from ndtnn.spaces.lifts import FINEST, Lift, Lifter, restricted
from ndtnn.tensors.algebra import norm, rounded
from ndtnn.tensors.functional import Functional
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.precision import LOSSLESS
from ndtnn.tensors.quadrature import Panels
from ndtnn.tensors.separated import Separated

# The rounding of a lift is measured in the volume, and felt on the walls. That of its image is
# relative to terms that may cancel. Each gets this share of a load's usual tolerance.
ROUNDING_SHARE = 0.01
LOOSEST = 0.1  # Of the target, however faint a lift is beside others.
TRACE = 10  # About how many times a fit's largest error, as at an edge, exceeds its RMS error.


@dataclass(frozen=True, eq=False)
class Lifting:
    """Adds the walls' values, and the exterior of a fractional part, to right-hand sides."""

    model: JumpModel
    exterior: ExteriorData | None

    def __call__(self, b: RightHandSide, loads: Sequence[Load], target: float) -> RightHandSide:
        """b with the lift of these loads, which moves a solution by well below the `target`."""
        (walls, levels), target = self._given(loads), min(target, LOOSEST)
        given = [*walls, *(load for level in levels for load in level)]
        if all(load.is_zero for load in given):
            return b
        domain, rounding = self.model.domain, max(ROUNDING_SHARE * budget.LOAD * target, LOSSLESS)
        misfit, error = max(own.fit.size * own.fit.error for own in given), self.fit_error(loads)
        pieces = [
            [in_unit_coordinates(domain, load.fit.surrogate) for load in own] for own in levels
        ]
        if walls:
            model, allowed = self.model, budget.LIFT * target
            lifter = Lifter(
                domain, model.faces or model.boundary, model.periodic, rounding, allowed
            )
            lift = lifter([load.fit.surrogate for load in walls], TRACE * error)
        else:
            lift = Lift(rounded(restricted(pieces[0][0], self.model.equation.hull), rounding))
        terms, weak, left_out = self._terms, list[Functional](), 0.0
        if pieces:
            more, weak, left_out = self._fractional(lift, pieces, target, rounding)
            terms = [*terms, *more]
        weak += images(
            terms, lift.function, domain.unit_boxes, self._seeds(lift.function), rounding
        )
        inside = Piecewise([restricted(lift.function, box) for box in domain.unit_boxes])
        return replace(
            b,
            weak=(*b.weak, *(part.times(-self._unit) for part in weak)),
            lift=inside,
            error=math.hypot(b.error, error),
            shift=math.hypot(b.shift, misfit),
            dropped=math.hypot(b.dropped, lift.error, left_out, TRACE * rounding * inside.norm()),
        )

    def fit_error(self, loads: Sequence[Load]) -> float:
        """Relative to the largest of the data."""
        walls, levels = self._given(loads)
        fits = [load.fit for group in (walls, *levels) for load in group if load.fit.size]
        misfit = max((fit.size * fit.error for fit in fits), default=0.0)
        return misfit / max((fit.size for fit in fits), default=1.0)

    def _given(self, loads: Sequence[Load]) -> tuple[list[Load], list[list[Load]]]:
        """The loads on the walls, and those of each box of the far field."""
        walls, _, levels = self.exterior.grouped(loads) if self.exterior else ([], [], [])
        return [*walls, *(load for load in loads if load.role is Role.DIRICHLET)], levels

    @cached_property
    def _bounded(self) -> JumpModel:
        """The model without its fractional parts, for functions that are not zero on the walls."""
        return replace(self.model.without_fractional, faces=self.model.boundary)

    @property
    def _terms(self) -> Sequence[Term]:
        return self._bounded.equation.terms

    @property
    def _unit(self) -> float:
        """That of `_terms`, in the unit of the model's own."""
        return self._bounded.stiffness / self.model.stiffness

    def _seeds(self, lift: Separated) -> list[Panels]:
        """Edges where the lift or a coefficient has them, and in the layers that jumps leave."""
        seeds = []
        for axis, panels in enumerate(lift.grid):
            ends, whole = breaks(self.model.domain, axis), panels.interval
            for coefficient in self.model.coefficients:
                panels = panels.merged(coefficient.grid[axis], whole)
            for own in self.model.diffusivity.grids(axis) if self.model.diffusivity else ():
                panels = panels.merged(own, whole)
            for family in self._bounded.families:
                places = tuple(end + family.shifts[axis] for end in ends)
                panels = layered(panels, places, family.sigmas[axis], whole)
            seeds.append(panels)
        return seeds

    def _fractional(
        self, lift: Lift, pieces: list[list[Separated]], target: float, rounding: float
    ) -> tuple[list[Term], list[Functional], float]:
        """The fractional parts' image: local terms, the rest of it, and about the error in u."""
        assert self.exterior
        assert self.exterior.far_field
        domain, unit = self.model.domain, self._bounded.stiffness
        rule, lasts = self.exterior.far_field.rule, self.exterior.far_field.lasts
        order, shortest = max(part.order for part in rule.parts), min(domain.extents)
        starts = [1, *(last + 1 for last in lasts)]
        if is_smooth := self.exterior.is_own_lift:
            near, finest = pieces[0][0], MARGIN * shortest
            narrowest = finest * (budget.LIFT * target) ** (1 / (4 - 2 * order))
            far = [(own, range(starts[n], starts[n + 1])) for n, (own,) in enumerate(pieces) if n]
        else:
            # A Laplacian in place of the Gaussians below σ acts as if the walls had moved by σ.
            narrowest = finest = shortest * max(budget.LIFT * target, FINEST)
            inside = [restricted(lift.function, box) for box in domain.unit_boxes]
            near = Piecewise([*inside, *pieces[0]]).joined(ROUNDING_SHARE * rounding)
            far = [
                (piece, range(starts[n], lasts[-1] + 1))
                for n, level in enumerate([[near], *pieces[1:]])
                for piece in level
            ]
        first = min(rule.number(narrowest), 0)
        load = FractionalLoad(domain, self.model.periodic, rule, rounding)
        arriving, error = load.wide(far, lasts[-1])
        weak = [load.narrow(near, first, finest), Functional.of(arriving.times(-1))]
        nu = rule.laplacian(first) / unit
        terms: list[Term] = [
            LocalDiffusion([nu / side**2 for side in domain.extents]),
            Decay(rule.beyond(0) / unit),
        ]
        moved = norm(lift.function) * (rule.tolerance if is_smooth else narrowest / shortest)
        holding = self.model.stiffness * self.model.scales.softest
        return terms, [part.times(1 / unit) for part in weak], math.hypot(moved, error / holding)


def with_errors_of_lifts(forcing: Forcing) -> Forcing:
    """The forcing, with an `error` that counts what its lifts leave out, relative to their size."""
    errors = [forcing.error]
    for term in (term for term in forcing.terms if term.is_lifted):
        pairs = zip(term.peaks, term.profiles, strict=True)
        dropped = math.hypot(*(peak * profile.dropped for peak, profile in pairs))
        errors.append(dropped / (term.peak * term.gain or math.inf))
    return replace(forcing, error=math.hypot(*errors))
