"""How a problem with an `operator` becomes an equation and its right-hand side."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import torch

from ndtnn.adaptivity import budget
from ndtnn.adaptivity.schedules import Estimate, TnnSweeps
from ndtnn.equations.balance import BALANCED, check_balance, many_densities, unbalanced
from ndtnn.equations.forcing import Forcing, as_offset, constant_in_time, silenced
from ndtnn.equations.forcing_term import ForcingTerm
from ndtnn.equations.jumps.continuum import least_rate
from ndtnn.equations.jumps.diffusivity import diffusion_term
from ndtnn.equations.jumps.drainage import trapped_rate
from ndtnn.equations.jumps.face_loads import balanced, imbalances_of, with_face_data
from ndtnn.equations.jumps.fluxes import FaceFluxes
from ndtnn.equations.jumps.loads import assemble
from ndtnn.equations.jumps.model import JumpModel
from ndtnn.equations.right_hand_side import LOAD_ROUNDING, Load, RightHandSide, in_unit_coordinates
from ndtnn.equations.scales import LEAST_ERROR, ROUNDING
from ndtnn.equations.terms.potential import Potential
from ndtnn.errors import InputError
from ndtnn.planning.drift_fits import check_steady_drift, drift_data
from ndtnn.planning.feature_kinds import GradedPolynomials
from ndtnn.planning.formulation import Formulation, Varied
from ndtnn.planning.lifting import Lifting, with_errors_of_lifts
from ndtnn.planning.operator_fit import OperatorFit
from ndtnn.planning.placed_data import PlacedDatum, placed
from ndtnn.problem.data import Datum
from ndtnn.problem.domain import describe_box
from ndtnn.problem.operators import Entry, Gaussian, Laplacian, Radial
from ndtnn.problem.roles import Role
from ndtnn.problem.variations import Variation
from ndtnn.surrogates.lowest import lowest
from ndtnn.surrogates.pixels import pixels_if_better
from ndtnn.surrogates.region import Region
from ndtnn.surrogates.surrogate import Fit
from ndtnn.tensors.multiplier import Multiplier
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.precision import LOSSLESS, NOISE

LOCAL_ERROR = 1e-14  # Of factors that are resolved to their local size.


class JumpFormulation(Formulation):
    def check(self) -> None:
        # Making these two refuses a coefficient of the wrong sign, and a kernel that has no fit.
        reactions, model = self.bounds[Role.REACTION], self.model
        is_undamped = self.case.is_steady and not any(map(any, reactions.values()))
        if is_undamped and self.case.is_hyperbolic and not self.case.has(Gaussian, Radial):
            check_steady_drift(self.case)
        if self.case.is_density and (pieces := len(model.floating)) > 1:
            raise many_densities(pieces)
        if is_undamped and trapped_rate(model) < LEAST_ERROR * model.jump_rate:
            raise InputError(
                "no steady solution: the shift carries mass to an insulated face from which no "
                "jump lands in the domain; give a reaction above 0, a laplacian, or 'exterior: 0'"
            )

    @property
    def data(self) -> list[PlacedDatum]:
        case = self.case
        inside = [
            *super().data,
            *drift_data(case),
            *(self._fit.diffusion.data if self._fit.diffusion else ()),
        ]
        if self._fit.exterior:
            return [*inside, *self._fit.exterior.data]
        if not isinstance(case.exterior, Datum):
            return inside
        return [*inside, placed(case, case.exterior, Region(case.domain.bounds), Role.EXTERIOR)]

    def fit_share(self, role: Role) -> float:
        """The solution may feel a reaction and an exterior most where they are small."""
        shares = {
            Role.SOURCE: self._fit.reaction_share,
            Role.REACTION: min(0.1, self._fit.reaction_share),
            Role.EXTERIOR: 0.1,
            Role.DIRICHLET: 0.1,
            Role.ROBIN: self._fit.robins.fit_share,
            Role.DRIFT: 0.01,  # The Péclet number magnifies its misfit.
            Role.CAPACITY: 1 / self.uniform_capacity.contrast,
        }
        if self._fit.diffusion and role in (Role.CONDUCTIVITY, Role.LAPLACIAN):
            return self._fit.diffusion.fit_share
        return shares.get(role, 1.0)

    def preferred(self, datum: PlacedDatum, fit: Fit) -> Fit:
        """A steep exterior's error counts against its size where the jumps land, not its peak."""
        if datum.role is Role.CONDUCTIVITY and self._fit.diffusion:
            return self._fit.diffusion.preferred(datum, fit)
        if datum.role is Role.CAPACITY:
            return pixels_if_better(fit, datum.data, self.case.domain, self.target)
        if self._fit.exterior and (measured := self._fit.exterior.measured(datum, fit)):
            return measured
        if not (datum.region.is_steep and (around := self._fit.surroundings)):
            return fit
        is_product = all(core.numel() == 1 for core in fit.surrogate.cores)
        if fit.method == "exact" and (self.case.is_steady or is_product):
            return fit._replace(error=max(fit.error, LOCAL_ERROR), size=around.size)
        error = max(fit.error, LOAD_ROUNDING) * fit.size / around.size
        return fit._replace(error=error, size=around.size)

    @cached_property
    def model(self) -> JumpModel:
        model = self._fit.model
        if self.loads and model.keeps_integrals:
            boxes = self.case.domain.boxes
            check_balance(model.domain, self.loads, ([boxes[i] for i in g] for g in model.floating))
        return model

    def right_hand_side(self, loads: Sequence[Load], share: float = 1.0) -> RightHandSide:
        b = self._without_lift(loads, share)
        return self._lifting(b, loads, share * self.target) if self.lifted else b

    @cached_property
    def typical_right_hand_side(self) -> RightHandSide:
        """It has no lift, since two walls' typical values need not agree. The forcing has them."""
        b = self._without_lift(self.loads, 1.0)
        return replace(b, error=math.hypot(b.error, self._lifting.fit_error(self.loads)))

    @cached_property
    def lifted(self) -> Role | None:
        if self.case.dirichlet_faces:
            return Role.DIRICHLET
        return Role.EXTERIOR if self._fit.exterior and self._fit.exterior.walls else None

    @cached_property
    def _lifting(self) -> Lifting:
        return Lifting(self.model, self._fit.exterior)

    def _without_lift(self, loads: Sequence[Load], share: float) -> RightHandSide:
        b = self._assembled(self.model, loads, share)
        b = with_face_data(b, self.model, loads, len(self.case.conditions))
        return balanced(b, self.model) if self.model.keeps_integrals else b

    def varied(self, variation: Variation, fits: Sequence[Fit]) -> Varied | None:
        """A uniform conductivity is in the Laplacians' weights, and is taken out of them."""
        model, axes = self.model, range(self.case.dim)
        parts = [in_unit_coordinates(model.domain, fit.surrogate) for fit in fits]
        slope = Piecewise(parts).joined(LOSSLESS)
        if variation.role is Role.REACTION:
            return Varied([Potential(slope.times(1 / model.stiffness))])
        identity = [Entry(axis, axis, 1.0) for axis in axes]
        laplacians = [part for part in self.case.operator if isinstance(part, Laplacian)]
        entries, a = [], Multiplier.rounded(axes, slope.times(1 / variation.uniform), NOISE)
        for part in laplacians:
            for row, column, value in part.entries or identity:
                if isinstance(value, Datum):
                    return None
                entries.append((row, column, a.times(part.weight * value)))
        return Varied([diffusion_term(entries, model.domain.extents, model.stiffness)])

    def flux_meter(self) -> FaceFluxes | None:
        rules = self.case.conditions
        return FaceFluxes(self.model.equation, rules, self.loads, self._fit.firm) if rules else None

    def figures(self, u: Piecewise, loads: Sequence[Load], b: RightHandSide) -> dict[str, float]:
        leaving = meter.steady(u, b) if (meter := self.flux_meter()) else []
        figures = {f"flux_{k}": flux for k, flux in enumerate(leaving, 1)}
        excesses = b.imbalances or self._imbalances(u, b)
        return figures | {f"imbalance_{k}": value for k, value in enumerate(excesses, 1)}

    def _imbalances(self, u: Piecewise, b: RightHandSide) -> list[float]:
        """The λ under advection, which only u shows. Data that do not balance are refused here."""
        model = self.model
        if not (model.floating and b.scale) or model.keeps_integrals:
            return []
        excesses = imbalances_of(u, model.equation, b)
        doubt = b.scale * max(BALANCED, 3 * b.error) + self.target * u.norm()
        for group, excess in zip(model.floating, excesses, strict=True):
            if abs(excess) > doubt * model.stiffness:
                cause = f"under this advection they would with the source less {excess:.6g}"
                raise unbalanced(describe_box(model.domain.boxes[group[0]]), cause)
        return excesses

    def forcing(self, loads: Sequence[Load]) -> Forcing:
        """An exterior that is uniform in space is an offset, which only the reaction acts on."""
        exterior, forcing = self.case.exterior, super().forcing(loads)
        if self.case.surroundings or not exterior:
            return with_errors_of_lifts(forcing)
        if isinstance(exterior, Datum):
            load = next(load for load in loads if load.role is Role.EXTERIOR)
            offset, error = as_offset(load), math.hypot(forcing.error, load.fit.error)
        else:
            offset = ForcingTerm(constant_in_time(exterior, self.random.device), [])
            error = forcing.error
        nothing = [silenced(load, self.case.dim) for load in loads]
        pull = self._assembled(replace(self.model, exterior=1.0), nothing)
        pulls = [replace(offset, profiles=[replace(pull, offset=0.0)])] if pull.scale else []
        return Forcing(forcing.span, forcing.terms + pulls, offset, error)

    def continuum(self) -> float:
        domain, reaction, random = self.case.domain, self.case.materials[Role.REACTION], self.random
        wells = torch.zeros(0, domain.dim, dtype=torch.float64, device=random.device)
        if isinstance(reaction, Datum):
            regions = map(Region, domain.boxes)
            points = [lowest(reaction, region, random.fork(region))[1] for region in regions]
            wells = domain.to_unit(torch.stack(points))
        return least_rate(self.model, wells, random.fork("continuum"))

    @cached_property
    def features(self) -> GradedPolynomials:
        return GradedPolynomials(self.random.device)

    def tnn_schedule(self, target: float) -> TnnSweeps:
        chosen = self.settings.model
        return TnnSweeps(self.case.dim, target, chosen.rank, chosen.max_rank, terms=3)

    @property
    def facts(self) -> dict[str, float]:
        return {"delta": 0.0} if self.case.delta == 0 else {}

    def warnings(self, u: Piecewise, estimate: Estimate) -> Iterator[str]:
        if (interfaces := self.model.interfaces).least_error > self.target:
            yield (
                f"where materials meet at a corner, u is like r^{interfaces.exponent:.2g}, "
                "which float64 cannot resolve, and fluxes may be far off; let good conductors "
                "overlap, or keep them apart, where they now touch in a point"
            )
        yield from self._fit.warnings()

    @property
    def fit_error_at_a_point(self) -> float:
        return self.model.scales.fit_error * self._fit.point_factor

    @property
    def rounding_remedies(self) -> dict[str, object]:
        if self.case.is_density:
            return {"raise the diffusion, since mass hardly crosses between the wells": True}
        return {"raise reaction": self.model.is_insulated}

    def _assembled(
        self, model: JumpModel, loads: Sequence[Load], share: float = 1.0
    ) -> RightHandSide:
        felt = [load for load in loads if load.role is not Role.EXTERIOR]
        felt += self._fit.exterior.grouped(loads).bounded if self._fit.exterior else []
        tolerance = share * self._fit.reaction_share * budget.LOAD * self.target
        tolerance /= self._fit.surroundings.amplification if self._fit.surroundings else 1
        return assemble(model, felt, max(tolerance, ROUNDING))

    @cached_property
    def _fit(self) -> OperatorFit:
        return OperatorFit(self)
