"""The model of an `operator`: its Gaussians and coefficients, as closely as a run needs them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch

from ndtnn.adaptivity import budget
from ndtnn.equations.coefficient_errors import Range, reaction_error
from ndtnn.equations.equation import MAX_CELL_DIM
from ndtnn.equations.jumps.fitting import Allowances, with_operator
from ndtnn.equations.jumps.gaussian_sums import WaveRange, as_gaussians, fractional_symbol
from ndtnn.equations.jumps.horizons import line_horizon
from ndtnn.equations.jumps.model import JumpModel
from ndtnn.equations.jumps.surroundings import Surroundings
from ndtnn.equations.jumps.transfers import Transfers
from ndtnn.equations.jumps.velocity import Velocity
from ndtnn.equations.materials import on_the_hull
from ndtnn.equations.right_hand_side import fits_of
from ndtnn.equations.scales import LEAST_ERROR
from ndtnn.equations.terms.capacity import Capacity
from ndtnn.planning.drift_fits import fitted_velocity
from ndtnn.planning.exterior_data import ExteriorData
from ndtnn.planning.formulation import Formulation
from ndtnn.planning.local_diffusion import DiffusionData
from ndtnn.problem.data import Datum
from ndtnn.problem.distances import wall_distances
from ndtnn.problem.operators import Fractional, Gaussian, Laplacian, OperatorPart, Radial
from ndtnn.problem.roles import Role
from ndtnn.tensors.piecewise import Piecewise

MOST_E_FOLDINGS = 100  # Over a run's span, for which the Gaussians are fitted more closely.
NARROW_SHARE = 0.05  # Of the tolerance, for Gaussians that act on each axis alone.
AT_A_POINT = 0.6  # Times d: the Gaussians' error at the centre over that in L², as measured.
# Times a probe's distance from a wall: a symbol fitted down to this wavelength serves the probe.
WALL_WAVE = 20
CLOSER = 1000  # The fit of a kernel is judged against one that is so many times closer.


class OperatorFit:
    """`model` holds as much as the formulation's loads tell of it."""

    def __init__(self, given: Formulation) -> None:
        self.given, self.case, self.loads = given, given.case, given.loads
        self.target, self.random = given.target, given.random
        self._fits: dict[float, JumpModel] = {}

    @cached_property
    def model(self) -> JumpModel:
        model = self._fitted(self._symbol_target)
        if self.loads and self.surroundings:
            model = self._felt_from(self.surroundings, model)
        return self._with_potential_error(model)

    def warnings(self) -> Iterator[str]:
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

    def _fitted(self, target: float) -> JumpModel:
        """The model with its Gaussians. Fractional parts wait for the details of the data."""
        if target in self._fits:
            return self._fits[target]
        case, exterior = self.case, self.case.exterior
        if isinstance(exterior, Datum) or self.exterior or (exterior and case.evolving):
            exterior = 0.0  # It is part of the right-hand side, or of the forcing.
        horizons = (line_horizon(part, case.domain.extents) for part in case.operator)
        outline = JumpModel(
            case.domain,
            case.is_singular,
            exterior,
            case.constant(Role.REACTION),
            faces=case.boundary if case.conditions or case.is_hyperbolic else None,
            transfers=Transfers.of(case.domain, self.loads, self.robins),
            is_hyperbolic=case.is_hyperbolic,
            periodic=case.periodic,
            is_shifted=self.given.is_shifted,
            pace=self.given.pace,
            growth=self.given.growth,
            resonance=self.given.resonance,
            capacity=self._capacity,
            diffusivity=self.diffusion.diffusivity if self.diffusion else None,
            velocity=self._velocity,
            horizons=tuple(horizon.to(self.random.device) for horizon in horizons if horizon),
        )
        parts = [part for part in self._parts if self.loads or not isinstance(part, Fractional)]
        # The k-th mode has at most k half waves along any axis.
        detail = max(case.domain.extents) / (2 * case.modes) if case.modes else math.inf
        detail = min(detail, WALL_WAVE * self._nearest_probe)
        if self.exterior and self.loads:
            detail = min(detail, self.exterior.finest_detail(self.loads))
        shares = budget.SYMBOL, budget.LOAD * self.reaction_share, NARROW_SHARE
        allowed = Allowances(*(share * target for share in shares))
        model = with_operator(outline, parts, self.loads, detail, allowed)
        return self._fits.setdefault(target, model)

    @cached_property
    def robins(self) -> Range:
        return Range.of(self.given.bounds[Role.ROBIN].values(), self.firm)

    @property
    def firm(self) -> float:
        """The β above which a Robin face holds u more firmly than diffusion across the domain."""
        nu = sum(part.weight for part in self._parts if isinstance(part, Laplacian))
        return nu / max(self.case.domain.extents)

    @cached_property
    def _velocity(self) -> Velocity:
        return fitted_velocity(self.case, self.loads)

    @cached_property
    def diffusion(self) -> DiffusionData | None:
        if not self.case.has_diffusivity:
            return None
        conductivities = Range.of(self.given.bounds[Role.CONDUCTIVITY].values(), 0.0)[:2]
        return DiffusionData(self.case, self.loads, conductivities, self.target, self.random)

    @property
    def _parts(self) -> Sequence[OperatorPart]:
        return self.diffusion.parts if self.diffusion else self.case.operator

    @cached_property
    def _capacity(self) -> Capacity:
        fits = fits_of(self.loads, Role.CAPACITY)
        tolerance = max(
            budget.DATA * self.target * self.given.fit_share(Role.CAPACITY), LEAST_ERROR
        )
        return self.given.capacity(on_the_hull(self.case.domain, fits, tolerance) if fits else None)

    @property
    def _slowest_pace(self) -> float:
        return self.given.pace / self.given.uniform_capacity.contrast

    @cached_property
    def _symbol_target(self) -> float:
        """The run's target, less what a probe or a long decay will magnify."""
        target = self.target / (max(1, self.point_factor / 2) if self.case.probes else 1)
        if not (self.case.span and self.loads):
            return target
        # An error in the rate of decay grows with every e-folding.
        e_foldings = (self._fitted(target).stiffness + self.given.growth) / self._slowest_pace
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

    @cached_property
    def exterior(self) -> ExteriorData | None:
        case, random = self.case, self.random.fork("exterior")
        if not (datum := case.surroundings):
            return None
        walls = () if case.conditions else case.boundary.walls
        return ExteriorData(case, datum, walls, self.surroundings, self._floor, self.target, random)

    @cached_property
    def surroundings(self) -> Surroundings | None:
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
        return Range.of(self.given.bounds[Role.REACTION].values(), self._floor)

    @property
    def reaction_share(self) -> float:
        """Of the usual tolerances, for a reaction of a wide range and the source that meets it."""
        is_constant = isinstance(self.case.materials[Role.REACTION], float)
        return 1.0 if is_constant else self._reactions.fit_share

    @property
    def point_factor(self) -> float:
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
