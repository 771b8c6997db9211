"""How a problem without an `operator` becomes the paper's model."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import chain

from ndtnn.adaptivity import budget
from ndtnn.adaptivity.schedules import Estimate, TnnSweeps
from ndtnn.equations.balance import check_balance
from ndtnn.equations.coefficient_errors import Range, reaction_error
from ndtnn.equations.materials import CHECKED_POINTS
from ndtnn.equations.paper.flux_meter import SmoothedFluxes, inflows
from ndtnn.equations.paper.fluxes import fluxes
from ndtnn.equations.paper.levels import free_levels
from ndtnn.equations.paper.loads import assemble, smoothed
from ndtnn.equations.paper.materials import conductivity_error, held_boxes, with_materials
from ndtnn.equations.paper.model import PaperModel
from ndtnn.equations.regularity import Places
from ndtnn.equations.right_hand_side import Load, RightHandSide, fits_of, in_unit_coordinates
from ndtnn.equations.scales import LEAST_ERROR, ROUNDING
from ndtnn.planning import refusals
from ndtnn.planning.feature_kinds import (
    FeatureKind,
    GradedPolynomials,
    OnUniformQuadrature,
    Polynomials,
    Sines,
)
from ndtnn.planning.formulation import Formulation, Varied
from ndtnn.planning.placed_data import PlacedDatum
from ndtnn.planning.settings import QuadratureSettings, Settings
from ndtnn.problem.case import Case
from ndtnn.problem.kernel import Kernel
from ndtnn.problem.roles import MATERIALS, Role
from ndtnn.problem.variations import Variation
from ndtnn.surrogates.pixels import pixels_if_better
from ndtnn.surrogates.region import Region
from ndtnn.surrogates.surrogate import Fit
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.precision import NOISE

DEFAULT_DELTA = 0.05
MAX_SINE_WIDTH = 320  # Past it, polynomials need far fewer features than sines.
STARK = 20  # Above this ratio of conductivities, a TNN learns a material's corners slowly.
# The model's own H¹ error is at least about 2.3 times these, times δ or, with Dirichlet faces, √δ.
NEUMANN_GAP = 0.0145
DIRICHLET_GAP = 0.04
WIDE_DELTA = 0.1  # Of the bounding box's shortest side: a default δ above it draws a warning,
LARGE_OFFSET = 0.5  # and so does a mean that is off by this share of the solution's size.


def wide_default_delta(case: Case, settings: Settings) -> Iterator[str]:
    is_default = not (case.operator or settings.delta or case.delta)
    if is_default and (share := DEFAULT_DELTA / min(case.domain.extents)) > WIDE_DELTA * (1 + 1e-9):
        yield (
            f"delta was left out, and its default, {DEFAULT_DELTA:g}, is {share:.2g} times "
            f"the domain's shortest side, so the answer may be far from the local one; "
            f"try delta={min(case.domain.extents) / 20:.2g}"
        )


class PaperFormulation(Formulation):
    def check(self) -> None:
        refusals.check_kernel(self.model, self.features.max_extent)
        highest = max(high for _, high in self.bounds[Role.REACTION].values())
        ratio = highest / self._conductivities.least
        refusals.check_reaction(self.case, self.model.kernel, ratio, self.random)
        if isinstance(self.features, OnUniformQuadrature):
            refusals.check_quadrature(self.features)

    def fit_share(self, role: Role) -> float:
        """A coefficient's error counts where it is least. But rank in a conductivity is dear."""
        least, largest, _ = self._conductivities
        shares = {
            Role.CONDUCTIVITY: 20 * least / largest,
            Role.REACTION: self._reactions.fit_share,
            Role.CAPACITY: 1 / self.uniform_capacity.contrast,
            Role.ROBIN: self._robins.fit_share,
        }
        return shares.get(role, 1.0)

    def preferred(self, datum: PlacedDatum, fit: Fit) -> Fit:
        if datum.role not in MATERIALS:
            return fit
        return pixels_if_better(fit, datum.data, self.case.domain, self.target)

    @cached_property
    def model(self) -> PaperModel:
        if not self.loads:
            return self._outline()
        usual = budget.DATA * self.target
        tolerances = {role: max(usual * self.fit_share(role), LEAST_ERROR) for role in MATERIALS}
        # A steady solution has none of its guess's jumps.
        felt = [own for own in self.loads if self.case.evolving or own.role is not Role.INITIAL]
        model, capacities = with_materials(self._outline(), felt, tolerances)
        model = replace(model, capacity=self.capacity(capacities))
        held = {self.case.domain.boxes[number] for number in held_boxes(model, self.loads)}
        check_balance(model.domain, self.loads, filter(held.isdisjoint, model.domain.components()))
        if model.conductivities:
            model = replace(model, contrast=model.conductivity / self._conductivities.least)
        return replace(model, coefficient_error=max(self._coefficient_errors(model), default=0.0))

    def right_hand_side(self, loads: Sequence[Load], share: float = 1.0) -> RightHandSide:
        model = self.model
        # Beside the boundary terms, the source is only about σ^1.5 of the norm that is rounded.
        tolerance = self.target * min(3e-4, min(model.sigmas) ** 1.5 / 10) / model.contrast
        # Fitted TNNs add up to a high rank, most of which would hold only their own errors.
        noise = min((load.fit.error for load in loads if load.fit.method == "tnn"), default=0)
        b = assemble(model, loads, max(share * tolerance, min(noise / 300, 3e-6), ROUNDING))
        rules = len(self.case.conditions)
        return replace(b, inflows=inflows(model, loads, rules)) if self.case.evolving else b

    def varied(self, variation: Variation, fits: Sequence[Fit]) -> Varied:
        """The conductivity also weighs the walls, and their values in b."""
        model = self.model
        slope = Piecewise([in_unit_coordinates(model.domain, fit.surrogate) for fit in fits])
        if variation.role is Role.REACTION:
            return Varied([replace(model, reactions=slope).reaction_term])
        changed = replace(model, conductivities=slope.times(1 / model.conductivity))
        walls = [
            changed.on_walls(fit.surrogate)
            for fit in fits_of(self.loads, Role.DIRICHLET)
            if fit.size
        ]
        pulls = smoothed(changed, walls, NOISE, self.random.device)
        return Varied(changed.diffusion_terms, RightHandSide(pulls, NOISE))

    def flux_meter(self) -> SmoothedFluxes | None:
        rules = len(self.case.conditions)
        return SmoothedFluxes(self.model, self.loads, rules) if rules else None

    def continuum(self) -> float:
        """Fine details decay at a rate that follows the conductivity over the capacity."""
        model, shape = self.model, self.model.capacity.shape
        if not (shape and model.conductivities):
            return model.equation.rate / model.contrast
        points = model.domain.sample(CHECKED_POINTS, self.random.fork("continuum"))
        return model.equation.rate * float((model.conductivities(points) / shape(points)).min())

    @cached_property
    def features(self) -> FeatureKind:
        chosen, quadrature = self.settings.model, self.settings.quadrature
        equation, device = self.model.equation, self.random.device
        descends = self.settings.optimizer.name != "als"
        uniform = (equation, device, quadrature, chosen.width, descends)
        # ALS leaves the hidden layers as they are drawn, and then one layer serves best.
        sines = Sines(*uniform, chosen.depth or (2 if descends else 1))
        if chosen.features == "sine" or (chosen.features == "auto" and (chosen.depth or descends)):
            return sines
        if chosen.features == "auto" and self.is_tnn and not self.defeats_a_tnn:
            needed = Sines(equation, device, quadrature, None, False).mesh(digits=6)
            if max(sum(width for _, width in axis) for axis in needed) <= MAX_SINE_WIDTH:
                return sines
        if descends or chosen.width or quadrature != QuadratureSettings():
            return Polynomials(*uniform)
        return GradedPolynomials(device)

    def tnn_schedule(self, target: float) -> TnnSweeps:
        chosen, delta = self.settings.model, self.model.delta / max(self.case.domain.extents)
        gap = DIRICHLET_GAP * math.sqrt(delta) if self.model.walls else NEUMANN_GAP * delta
        gap = math.inf if self.settings.tolerance else gap  # A tolerance is for the L² error alone.
        return TnnSweeps(self.case.dim, target, chosen.rank, chosen.max_rank, gap)

    @property
    def defeats_a_tnn(self) -> bool:
        chosen, (least, largest, _) = self.settings.model, self._conductivities
        is_open = chosen.name == chosen.features == "auto" and not chosen.rank
        return is_open and self.model.has_corners and largest > STARK * least

    @property
    def facts(self) -> dict[str, float]:
        return {"delta": self.model.delta}

    def figures(self, u: Piecewise, loads: Sequence[Load], b: RightHandSide) -> dict[str, float]:
        leaving = fluxes(self.model, loads, u, len(self.case.conditions), b.function)
        figures = {f"flux_{k}": flux for k, flux in enumerate(leaving, 1)}
        return figures | {f"imbalance_{k}": value for k, value in enumerate(b.imbalances, 1)}

    def warnings(self, u: Piecewise, estimate: Estimate) -> Iterator[str]:
        yield from wide_default_delta(self.case, self.settings)
        for level in free_levels(self.model, self.loads, u) if self.case.is_steady else ():
            if abs(level.mean - level.local) > LARGE_OFFSET * math.hypot(level.local, level.spread):
                lost = estimate.total * abs(level.mean) > level.spread / 100
                yield (
                    f"the solution's mean is {level.mean:.5g}, where the data's balance gives "
                    f"{level.local:.5g}: the model divides its O(delta) imbalance by the small "
                    f"reaction, {self.model.reaction:g}"
                    f"{', and the offset drowns the variation of u' if lost else ''}; "
                    "give a face a Dirichlet value, raise reaction, or use only differences of u"
                )
                return

    @property
    def rounding_remedies(self) -> dict[str, object]:
        return {
            "raise reaction": not self.model.walls,
            "raise delta": self.target > self.model.scales.rounding_error / 1e4 > 1e-16,
        }

    def _outline(self) -> PaperModel:
        """The model without the coefficients that vary."""
        case = self.case
        outline = PaperModel(
            case.domain,
            Kernel(self.settings.delta or case.delta or DEFAULT_DELTA, self.settings.kernel.s),
            case.constant(Role.REACTION),
            tuple(Region.of_faces(case.dirichlet_faces)),
            case.constant(Role.CONDUCTIVITY),
            case.periodic,
            self._ends_of_rules(),
            pace=self.pace,
            growth=self.growth,
            resonance=self.resonance,
            capacity=self.uniform_capacity,
        )
        if self.is_shifted:
            return replace(outline, pace=outline.scales.gap * outline.stiffness)
        return outline

    def _ends_of_rules(self) -> Places:
        """Where a rule takes only a part of a face."""
        domain = self.case.domain
        whole = set(map(id, domain.faces))  # Hashing a face costs O(d).
        faces = (face for rule in self.case.conditions for face in rule.faces)
        hosts = (domain.unit_box(face.host) for face in faces if id(face) not in whole)
        return tuple(tuple(sorted(set(chain(*axis)))) for axis in zip(*hosts, strict=True))

    def _coefficient_errors(self, model: PaperModel) -> Iterator[float]:
        """The relative error that each coefficient's fit leaves in a solution."""
        materials, loads = self.case.materials, self.loads
        for fit in fits_of(loads, Role.ROBIN):
            yield fit.error * max(1, fit.size / (self._robins.least + self._robins.floor))
        if model.conductivities:
            yield conductivity_error(model, materials[Role.CONDUCTIVITY], loads, self.random)
        if model.reactions:
            given = model.reactions, materials[Role.REACTION], fits_of(loads, Role.REACTION)
            rates = self._reactions.floor, model.scales.softest * model.stiffness
            yield reaction_error(model.domain, *given, rates, self.random)

    @cached_property
    def _conductivities(self) -> Range:
        return Range.of(self.bounds[Role.CONDUCTIVITY].values(), 0.0)

    @cached_property
    def _reactions(self) -> Range:
        floor = self._conductivities.least * (math.pi / max(self.case.domain.extents)) ** 2
        return Range.of(self.bounds[Role.REACTION].values(), floor)

    @cached_property
    def _robins(self) -> Range:
        floor = self._conductivities.least / max(self.case.domain.extents)
        return Range.of(self.bounds[Role.ROBIN].values(), floor)
