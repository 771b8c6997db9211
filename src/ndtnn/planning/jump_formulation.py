"""How a problem with an `operator` becomes a model of jumps."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch

from ndtnn.adaptivity import budget
from ndtnn.adaptivity.schedules import Estimate, TnnSweeps
from ndtnn.equations.balance import BALANCED, check_balance, unbalanced
from ndtnn.equations.coefficient_errors import Range, reaction_error
from ndtnn.equations.equation import MAX_CELL_DIM
from ndtnn.equations.forcing import Forcing, as_offset, constant_in_time, silenced
from ndtnn.equations.forcing_term import ForcingTerm
from ndtnn.equations.jumps.continuum import least_rate
from ndtnn.equations.jumps.drainage import trapped_rate
from ndtnn.equations.jumps.face_loads import balanced, imbalances_of, with_face_data
from ndtnn.equations.jumps.fluxes import FaceFluxes
from ndtnn.equations.jumps.gaussian_sums import WaveRange, as_gaussians, fractional_symbol
from ndtnn.equations.jumps.horizons import line_horizon
from ndtnn.equations.jumps.loads import Allowances, assemble, with_operator
from ndtnn.equations.jumps.model import JumpModel
from ndtnn.equations.jumps.surroundings import Surroundings
from ndtnn.equations.jumps.transfers import Transfers
from ndtnn.equations.jumps.velocity import Velocity
from ndtnn.equations.materials import on_the_hull
from ndtnn.equations.right_hand_side import LOAD_ROUNDING, Load, RightHandSide, fits_of
from ndtnn.equations.scales import LEAST_ERROR, ROUNDING
from ndtnn.equations.terms.capacity import Capacity
from ndtnn.errors import InputError
from ndtnn.planning.drift_fits import check_steady_drift, drift_data, fitted_velocity
from ndtnn.planning.exterior_data import ExteriorData
from ndtnn.planning.feature_kinds import GradedPolynomials
from ndtnn.planning.formulation import Formulation
from ndtnn.planning.lifting import Lifting, with_errors_of_lifts
from ndtnn.planning.local_diffusion import DiffusionData
from ndtnn.planning.placed_data import PlacedDatum, placed
from ndtnn.problem.data import Datum
from ndtnn.problem.distances import wall_distances
from ndtnn.problem.operators import Fractional, Gaussian, Laplacian, OperatorPart, Radial
from ndtnn.problem.roles import Role
from ndtnn.surrogates.lowest import lowest
from ndtnn.surrogates.pixels import pixels_if_better
from ndtnn.surrogates.region import Region
from ndtnn.surrogates.surrogate import Fit
from ndtnn.tensors.piecewise import Piecewise

MOST_E_FOLDINGS = (
    100  # Of decay over a run's span, for which the Gaussians are fitted more closely.
)
NARROW_SHARE = 0.05  # Of the tolerance, for Gaussians that act on each axis alone.
AT_A_POINT = 0.6  # Times d: the Gaussians' error at the centre over that in L², as measured.
# Times a probe's distance from a wall: a symbol fitted down to this wavelength serves the probe.
WALL_WAVE = 20
CLOSER = 1000  # The fit of a kernel is judged against one that is so many times closer.
LOCAL_ERROR = 1e-14  # Of factors that are resolved to their local size.


class JumpFormulation(Formulation):
    def check(self) -> None:
        """Both refuse as they are made: a coefficient's wrong sign, and a kernel with no fit."""
        reactions, model = self.bounds[Role.REACTION], self.model
        is_undamped = self.case.is_steady and not any(map(any, reactions.values()))
        if is_undamped and self.case.is_hyperbolic and not self.case.has(Gaussian, Radial):
            check_steady_drift(self.case)
        if self.case.is_density and (pieces := len(model.floating)) > 1:
            raise InputError(
                f"no unique stationary density: the domain has {pieces} pieces that exchange no "
                "mass; solve each by itself, or give 'initial' and 'time'"
            )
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
            *(self._diffusion.data if self._diffusion else ()),
        ]
        if self._exterior:
            return [*inside, *self._exterior.data]
        if not isinstance(case.exterior, Datum):
            return inside
        return [*inside, placed(case, case.exterior, Region(case.domain.bounds), Role.EXTERIOR)]

    def fit_share(self, role: Role) -> float:
        """The solution may feel a reaction and an exterior most where they are small."""
        shares = {
            Role.SOURCE: self._reaction_share,
            Role.REACTION: min(0.1, self._reaction_share),
            Role.EXTERIOR: 0.1,
            Role.DIRICHLET: 0.1,
            Role.ROBIN: self._robins.fit_share,
            Role.DRIFT: 0.01,  # The Péclet number magnifies its misfit.
            Role.CAPACITY: 1 / self.uniform_capacity.contrast,
        }
        if self._diffusion and role in (Role.CONDUCTIVITY, Role.LAPLACIAN):
            return self._diffusion.fit_share
        return shares.get(role, 1.0)

    def preferred(self, datum: PlacedDatum, fit: Fit) -> Fit:
        """A steep exterior's error counts against its size where the jumps land, not its peak."""
        if datum.role is Role.CONDUCTIVITY and self._diffusion:
            return self._diffusion.preferred(datum, fit)
        if datum.role is Role.CAPACITY:
            return pixels_if_better(fit, datum.data, self.case.domain, self.target)
        if self._exterior and (measured := self._exterior.measured(datum, fit)):
            return measured
        if not (datum.region.is_steep and (around := self._surroundings)):
            return fit
        is_product = all(core.numel() == 1 for core in fit.surrogate.cores)
        if fit.method == "exact" and (self.case.is_steady or is_product):
            return fit._replace(error=max(fit.error, LOCAL_ERROR), size=around.size)
        error = max(fit.error, LOAD_ROUNDING) * fit.size / around.size
        return fit._replace(error=error, size=around.size)

    @cached_property
    def model(self) -> JumpModel:
        model = self._fitted(self._symbol_target)
        if self.loads and self._surroundings:
            model = self._felt_from(self._surroundings, model)
        if self.loads and model.keeps_integrals:
            boxes = self.case.domain.boxes
            check_balance(model.domain, self.loads, ([boxes[i] for i in g] for g in model.floating))
        return self._with_potential_error(model)

    def right_hand_side(self, loads: Sequence[Load], share: float = 1.0) -> RightHandSide:
        b = self._without_lift(loads, share)
        return self._lifting(b, loads, share * self.target) if self.lifted else b

    @cached_property
    def typical_right_hand_side(self) -> RightHandSide:
        """The typical values of two walls need not agree, so the forcing's own lifts stand in."""
        b = self._without_lift(self.loads, 1.0)
        return replace(b, error=math.hypot(b.error, self._lifting.fit_error(self.loads)))

    @cached_property
    def lifted(self) -> Role | None:
        if self.case.dirichlet_faces:
            return Role.DIRICHLET
        return Role.EXTERIOR if self._exterior and self._exterior.walls else None

    @cached_property
    def _lifting(self) -> Lifting:
        return Lifting(self.model, self._exterior)

    def _without_lift(self, loads: Sequence[Load], share: float) -> RightHandSide:
        b = self._assembled(self.model, loads, share)
        b = with_face_data(b, self.model, loads, len(self.case.conditions))
        return balanced(b, self.model) if self.model.keeps_integrals else b

    def flux_meter(self) -> FaceFluxes | None:
        rules = self.case.conditions
        return FaceFluxes(self.model.equation, rules, self.loads, self._firm) if rules else None

    def figures(self, u: Piecewise, loads: Sequence[Load], b: RightHandSide) -> dict[str, float]:
        leaving = meter.steady(u, b) if (meter := self.flux_meter()) else []
        figures = {f"flux_{k}": flux for k, flux in enumerate(leaving, 1)}
        excesses = b.imbalances or self._imbalances(u, b)
        return figures | {f"imbalance_{k}": value for k, value in enumerate(excesses, 1)}

    def _imbalances(self, u: Piecewise, b: RightHandSide) -> list[float]:
        """Those that only the solution shows. Data that do not balance are refused only now."""
        model = self.model
        if not (model.floating and b.scale) or model.keeps_integrals:
            return []
        excesses = imbalances_of(u, model.equation, b)
        doubt = b.scale * max(BALANCED, 3 * b.error) + self.target * u.norm()
        for group, excess in zip(model.floating, excesses, strict=True):
            if abs(excess) > doubt * model.stiffness:
                cause = f"under this advection they would with the source less {excess:.6g}"
                raise unbalanced(model.domain.boxes[group[0]], cause)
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
        error = self.model.gaussians.error
        if not self._fits_a_kernel or error <= self.target:
            return
        if self._fitted(self._symbol_target).gaussians.error > self.target:
            yield (
                "Gaussians fit the kernel poorly, as they do any with a sharp cut-off: the symbol "
                f"of the operator that was solved is off by up to {error:.1e}"
            )
        else:
            yield (
                "the exterior grows so steeply that it magnifies the misfit of the Gaussians to "
                f"the kernel's tail: what jumps in from outside is off by up to {error:.1e}"
            )

    @property
    def fit_error_at_a_point(self) -> float:
        return self.model.scales.fit_error * self._point_factor

    @property
    def rounding_remedies(self) -> dict[str, object]:
        if self.case.is_density:
            return {"raise the diffusion, since mass hardly crosses between the wells": True}
        return {"raise reaction": self.model.is_insulated}

    def _fitted(self, target: float) -> JumpModel:
        """The model with its Gaussians. Fractional parts wait for the details of the data."""
        if target in self._fits:
            return self._fits[target]
        case, exterior = self.case, self.case.exterior
        if self._exterior or (exterior and case.evolving):
            exterior = 0.0  # It is part of the right-hand side, or of the forcing.
        horizons = (line_horizon(part, case.domain.extents) for part in case.operator)
        outline = JumpModel(
            case.domain,
            case.is_singular,
            exterior,
            case.constant(Role.REACTION),
            faces=case.boundary if case.conditions or case.is_hyperbolic else None,
            is_hyperbolic=case.is_hyperbolic,
            periodic=case.periodic,
            is_shifted=bool(case.modes),
            pace=self.pace,
            growth=self.growth,
            resonance=self.resonance,
            capacity=self._capacity,
            diffusivity=self._diffusion.diffusivity if self._diffusion else None,
            velocity=self._velocity,
            horizons=tuple(horizon.to(self.random.device) for horizon in horizons if horizon),
        )
        outline = replace(outline, transfers=Transfers.of(case.domain, self.loads, self._robins))
        parts = [part for part in self._parts if self.loads or not isinstance(part, Fractional)]
        # The k-th mode has at most k half waves along any axis.
        detail = max(case.domain.extents) / (2 * case.modes) if case.modes else math.inf
        detail = min(detail, WALL_WAVE * self._nearest_probe)
        if self._exterior and self.loads:
            detail = min(detail, self._exterior.finest_detail(self.loads))
        shares = budget.SYMBOL, budget.LOAD * self._reaction_share, NARROW_SHARE
        allowed = Allowances(*(share * target for share in shares))
        model = with_operator(outline, parts, self.loads, detail, allowed)
        return self._fits.setdefault(target, model)

    @cached_property
    def _robins(self) -> Range:
        return Range.of(self.bounds[Role.ROBIN].values(), self._firm)

    @property
    def _firm(self) -> float:
        """The β above which a Robin face holds u more firmly than diffusion across the domain."""
        nu = sum(part.weight for part in self._parts if isinstance(part, Laplacian))
        return nu / max(self.case.domain.extents)

    @cached_property
    def _velocity(self) -> Velocity:
        return fitted_velocity(self.case, self.loads)

    @cached_property
    def _diffusion(self) -> DiffusionData | None:
        if not self.case.has_diffusivity:
            return None
        conductivities = Range.of(self.bounds[Role.CONDUCTIVITY].values(), 0.0)[:2]
        return DiffusionData(self.case, self.loads, conductivities, self.target, self.random)

    @property
    def _parts(self) -> Sequence[OperatorPart]:
        return self._diffusion.parts if self._diffusion else self.case.operator

    @cached_property
    def _capacity(self) -> Capacity:
        fits = fits_of(self.loads, Role.CAPACITY)
        tolerance = max(budget.DATA * self.target * self.fit_share(Role.CAPACITY), LEAST_ERROR)
        return self.capacity(on_the_hull(self.case.domain, fits, tolerance) if fits else None)

    @property
    def _slowest_pace(self) -> float:
        return self.pace / self.uniform_capacity.contrast

    @cached_property
    def _fits(self) -> dict[float, JumpModel]:
        return {}

    @cached_property
    def _symbol_target(self) -> float:
        """The run's target, less what a probe or a long decay will magnify."""
        target = self.target / (max(1, self._point_factor / 2) if self.case.probes else 1)
        if not (self.case.span and self.loads):
            return target
        # An error in the rate of decay grows with every e-folding.
        e_foldings = (self._fitted(target).stiffness + self.growth) / self._slowest_pace
        return target / min(max(e_foldings, 1), MOST_E_FOLDINGS)

    @property
    def _fits_a_kernel(self) -> bool:
        kernels = (part for part in self.case.operator if isinstance(part, Radial))
        return not all(line_horizon(part, self.case.domain.extents) for part in kernels)

    def _felt_from(self, around: Surroundings, model: JumpModel) -> JumpModel:
        """The model with the error that an exterior makes of its fit, or with a closer fit."""
        error, target = model.gaussians.error, self._symbol_target
        if self._fits_a_kernel:  # An exterior that grows magnifies the misfit of a kernel's tail.
            closer = self._fitted(target / CLOSER)
            error = max(error, around.difference(model.others, closer.others))
            if error > budget.SYMBOL * target and closer.others.error < model.others.error:
                error *= math.sqrt(closer.others.error / model.others.error)
                model = closer
            # No closer fit shows the misfit that the best one has left in its widths.
            best = closer.others
            wider = best._replace(times=tuple(t * (1 + math.e * best.error) for t in best.times))
            error = max(error, around.difference(wider, best))
        error = math.hypot(error, around.left_out)
        return replace(model, gaussians=model.gaussians._replace(error=error))

    def _with_potential_error(self, model: JumpModel) -> JumpModel:
        if not (potential := model.potential):
            return model
        model = replace(model, least_potential=self._reactions.least)
        given = self.case.materials[Role.REACTION], fits_of(self.loads, Role.REACTION)
        rates = self._floor, model.scales.softest * model.stiffness
        error = reaction_error(model.domain, Piecewise([potential]), *given, rates, self.random)
        return replace(model, potential_error=error)

    def _assembled(
        self, model: JumpModel, loads: Sequence[Load], share: float = 1.0
    ) -> RightHandSide:
        felt = [load for load in loads if load.role is not Role.EXTERIOR]
        felt += self._exterior.sorted(loads).bounded if self._exterior else []
        tolerance = share * self._reaction_share * budget.LOAD * self.target
        tolerance /= self._surroundings.amplification if self._surroundings else 1
        return assemble(model, felt, max(tolerance, ROUNDING))

    @cached_property
    def _exterior(self) -> ExteriorData | None:
        case, random = self.case, self.random.fork("exterior")
        if not (datum := case.surroundings):
            return None
        walls = () if case.conditions else case.boundary.walls
        return ExteriorData(
            case, datum, walls, self._surroundings, self._floor, self.target, random
        )

    @cached_property
    def _surroundings(self) -> Surroundings | None:
        case, tolerance = self.case, budget.LOAD * self.target
        if not (case.surroundings and case.has(Gaussian, Radial)):
            return None
        given = case.surroundings, case.domain, case.periodic, self._parts, case.interval
        return Surroundings(*given, self._floor, tolerance, self.random.fork("surroundings"))

    @cached_property
    def _floor(self) -> float:
        """The rate at which the operator, or the end of the run, damps the longest wave."""
        case, waves = self.case, WaveRange(self.case.domain.extents, 1, self.case.periodic)
        s = np.array(waves.longest_wave)
        fractional = [part for part in case.operator if isinstance(part, Fractional)]
        others = [part for part in self._parts if part not in fractional]
        rate = as_gaussians(others, waves, budget.SYMBOL * self.target)(s)
        return float(rate + fractional_symbol(fractional, s)) + self._slowest_pace

    @cached_property
    def _reactions(self) -> Range:
        return Range.of(self.bounds[Role.REACTION].values(), self._floor)

    @property
    def _reaction_share(self) -> float:
        """Of the usual tolerances, for a reaction of a wide range and the source that meets it."""
        is_constant = isinstance(self.case.materials[Role.REACTION], float)
        return 1.0 if is_constant else self._reactions.fit_share

    @property
    def _point_factor(self) -> float:
        """In many dimensions each Gaussian is a thin shell, and a point feels the gaps between."""
        dim, is_fitted = self.case.dim, self.case.has(Fractional, Radial)
        return AT_A_POINT * dim if is_fitted and dim > MAX_CELL_DIM else 1.0

    @property
    def _nearest_probe(self) -> float:
        """The least distance from the boundary of a probe that is not on it."""
        if not (self.case.probes and self.case.has(Fractional)):
            return math.inf
        domain = self.case.domain
        points = torch.tensor(self.case.probes, dtype=torch.float64, device=self.random.device)
        distances = wall_distances(domain, self.case.periodic, domain.locate(points)[0]).tolist()
        return min(filter(None, distances), default=math.inf)
