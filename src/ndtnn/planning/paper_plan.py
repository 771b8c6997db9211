"""The plan for the paper's model."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from ndtnn.adaptivity.schedules import (
    Descent,
    Estimate,
    Refinement,
    Schedule,
    TnnSweeps,
    TrainSweeps,
)
from ndtnn.equations.coefficient_errors import Range, reaction_error
from ndtnn.equations.equation import MAX_CELL_DIM
from ndtnn.equations.paper.fluxes import fluxes
from ndtnn.equations.paper.levels import check_balance, offsets
from ndtnn.equations.paper.loads import assemble
from ndtnn.equations.paper.materials import conductivity_error, held_boxes, with_materials
from ndtnn.equations.paper.model import PaperModel
from ndtnn.equations.right_hand_side import Load, RightHandSide
from ndtnn.formats.catalogue import FormatChoice
from ndtnn.formats.full.cells import first_mesh, unknowns
from ndtnn.models.networks import TNN
from ndtnn.planning import refusals
from ndtnn.planning.feature_kinds import (
    FeatureKind,
    GradedPolynomials,
    OnUniformQuadrature,
    Polynomials,
    Sines,
)
from ndtnn.planning.plan import Part, Plan
from ndtnn.planning.settings import QuadratureSettings
from ndtnn.problem.boundary_value import LocalProblem
from ndtnn.problem.data import Role, Samples
from ndtnn.problem.kernel import Kernel
from ndtnn.surrogates.pixels import pixels_if_better
from ndtnn.surrogates.region import Region
from ndtnn.surrogates.surrogate import Fit
from ndtnn.tensors.piecewise import Piecewise

DEFAULT_DELTA = 0.05
MAX_SINE_WIDTH = 320  # Past it, polynomials need far fewer features than sines.
FEW_BOXES = 4  # A train serves so many better than full tensors, once those are large.
MANY_UNKNOWNS = 1_000_000
CROWDED = 10
STARK = 20  # A ratio of conductivities.
# The model's own H¹ error is at least about 2.3 times these, times δ or, with Dirichlet faces, √δ.
NEUMANN_GAP = 0.0145
DIRICHLET_GAP = 0.04
WIDE_DELTA = 0.1  # Of the bounding box's shortest side.
LARGE_OFFSET = 0.5  # Of the solution's size without it.


@dataclass(frozen=True, eq=False)
class PaperPlan(Plan):
    problem: LocalProblem

    def check(self) -> None:
        refusals.check_kernel(self.built, self.features.max_extent)
        self.check_memory(self.schedule.first_sizes)
        self.check_data()
        _ = self._robins  # A negative one is refused.
        refusals.check_reaction(self.problem, self.built.kernel, self._conductivities, self.random)
        if isinstance(self.features, OnUniformQuadrature):
            refusals.check_quadrature(self.features)

    @cached_property
    def built(self) -> PaperModel:
        problem = self.problem
        kernel = Kernel(
            self.settings.delta or self.case.delta or DEFAULT_DELTA, self.settings.kernel.s
        )
        outline = PaperModel(
            problem.domain,
            kernel,
            problem.reaction if isinstance(problem.reaction, float) else 0.0,
            tuple(Region.of_faces(problem.dirichlet_faces)),
            problem.conductivity if isinstance(problem.conductivity, float) else 1.0,
            problem.periodic,
            self._ends_of_rules(),
        )
        if self.case.evolving:
            outline = replace(outline, pace=1 / self.case.evolving.span)
        elif self.case.modes:
            outline = replace(outline, pace=outline.scales.gap * outline.stiffness)
        if not self.loads:
            return outline
        target, roles = self.with_loads(()).target, (Role.CONDUCTIVITY, Role.REACTION)
        tolerances = {role: max(target * self.fit_share(role) / 100, 1e-13) for role in roles}
        equation = with_materials(outline, self.loads, tolerances)
        check_balance(equation, self.loads, held_boxes(equation, self.loads))
        robins = (load.fit for load in self.loads if load.role is Role.ROBIN)
        errors = [
            fit.error * max(1, fit.size / (self._robins.least + self._robins.floor))
            for fit in robins
        ]
        if equation.conductivities:
            errors.append(
                conductivity_error(equation, problem.conductivity, self.loads, self.random)
            )
            equation = replace(equation, contrast=equation.conductivity / self._conductivities[0])
        if equation.reactions:
            fits = [load.fit for load in self.loads if load.role is Role.REACTION]
            given = equation.domain, equation.reactions, problem.reaction, fits
            rates = self._reactions.floor, equation.scales.softest * equation.stiffness
            errors.append(reaction_error(*given, rates, self.random))
        return replace(equation, coefficient_error=max(errors, default=0.0))

    @cached_property
    def parts(self) -> list[Part]:
        problem = self.problem
        parts = self._in_boxes(problem.source, Role.SOURCE)
        for rule, it in enumerate(problem.conditions):
            regions = Region.of_faces(it.faces)
            if it.transfer:  # The two are multiplied region by region, and a TNN fits one face.
                has_table = isinstance(it.data, Samples) or isinstance(it.transfer, Samples)
                if has_table or self.settings.surrogate.name == "tnn":
                    regions = [face for region in regions for face in region.each_face()]
                parts += [Part(it.transfer, region, Role.ROBIN, rule) for region in regions]
            parts += [self._part(it.data, region, it.role, rule) for region in regions]
        for data, role in (
            (problem.conductivity, Role.CONDUCTIVITY),
            (problem.reaction, Role.REACTION),
        ):
            parts += [] if isinstance(data, float) else self._in_boxes(data, role)
        return parts + self._initial_parts

    def fit_share(self, role: Role) -> float:
        """Rank in a conductivity is dear. But any coefficient's error counts where it is least."""
        if role is Role.REACTION:
            return self._reactions.fit_share
        if role is Role.ROBIN:
            return self._robins.fit_share
        if role is not Role.CONDUCTIVITY:
            return 1.0
        least, largest = self._conductivities
        return 20 * least / largest

    def preferred(self, part: Part, fit: Fit) -> Fit:
        if part.role not in (Role.CONDUCTIVITY, Role.REACTION):
            return fit
        return pixels_if_better(fit, part.data, self.problem.domain, self.target)

    def figures(self, u: Piecewise, loads: Sequence[Load], b: RightHandSide) -> dict[str, float]:
        balance = b.function if self.is_steady else None
        leaving = fluxes(self.built, loads, u, len(self.problem.conditions), balance)
        figures = {f"flux_{count}": it for count, it in enumerate(leaving, 1)}
        return figures | {f"imbalance_{count}": it for count, it in enumerate(b.imbalances, 1)}

    def right_hand_side(self, loads: Sequence[Load], share: float = 1.0) -> RightHandSide:
        equation = self.built
        # Beside the boundary terms, the source is only about σ^1.5 of the norm that is rounded.
        tolerance = self.target * min(3e-4, min(equation.sigmas) ** 1.5 / 10) / equation.contrast
        # Fitted TNNs add up to a high rank, most of which would hold only their own errors.
        noise = min((it.fit.error for it in loads if it.fit.method == "tnn"), default=0)
        return assemble(equation, loads, max(share * tolerance, min(noise / 300, 3e-6), 1e-15))

    @cached_property
    def features(self) -> FeatureKind:
        model, quadrature = self.settings.model, self.settings.quadrature
        descends = self.settings.optimizer.name != "als"
        uniform = (self.equation, self.device, quadrature, model.width, descends)
        # ALS leaves the hidden layers as they are drawn, and then one serves best.
        sines = Sines(*uniform, model.depth or (2 if descends else 1))
        if model.features == "sine" or (model.features == "auto" and (model.depth or descends)):
            return sines
        if model.features == "auto" and self.model is TNN and not self._has_inclusions:
            needed = Sines(self.equation, self.device, quadrature, None, False).mesh(6)
            if max(sum(piece.width for piece in axis) for axis in needed) <= MAX_SINE_WIDTH:
                return sines
        if descends or model.width or quadrature != QuadratureSettings():
            return Polynomials(*uniform)
        return GradedPolynomials(self.device)

    @cached_property
    def schedule(self) -> Schedule:
        model, equation = self.settings.model, self.built
        chosen = (equation.domain.dim, self.settings.tolerance, model.rank, model.max_rank)
        if not self.is_steady:
            target = self.settings.tolerance or self._block_target
            return Refinement(equation.domain.dim, target, None, model.max_rank)
        sweeps: Schedule = TrainSweeps(*chosen)
        if self.model is TNN:
            delta = equation.kernel.delta / max(equation.domain.extents)
            gap = DIRICHLET_GAP * math.sqrt(delta) if equation.walls else NEUMANN_GAP * delta
            sweeps = TnnSweeps(*chosen, gap)
        if self.settings.optimizer.name != "als":
            return Descent(*chosen, sweeps)
        graded = isinstance(self.features, GradedPolynomials) and not model.rank
        gives_way = model.features == "auto" and (self._has_inclusions or self._suits_cells)
        if graded and (self.model is not TNN or gives_way):
            return Refinement(equation.domain.dim, sweeps.target, None, model.max_rank)
        return sweeps

    def format(self, max_rank: int | None) -> FormatChoice:
        # A network on graded elements takes the reference's, which must then span the domain.
        lends_elements = isinstance(self.features, GradedPolynomials) and not isinstance(
            self.schedule, Refinement
        )
        is_full = self._suits_cells and not lends_elements
        return FormatChoice("cells" if is_full else "train", max_rank)

    def continuum(self) -> float:
        return self.built.stiffness / self.built.contrast

    def warnings(self, u: Piecewise, estimate: Estimate) -> Iterator[str]:
        equation = self.built
        delta, shortest = equation.kernel.delta, min(equation.domain.extents)
        if not (self.settings.delta or self.case.delta) and delta > WIDE_DELTA * shortest * (
            1 + 1e-9
        ):
            yield (
                f"delta was left out, and its default, {delta:g}, is {delta / shortest:.2g} times "
                f"the domain's shortest side, so the answer may be far from the local one; "
                f"try delta={shortest / 20:.2g}"
            )
        for level in offsets(equation, self.loads, u) if self.is_steady else ():
            if abs(level.mean - level.local) > LARGE_OFFSET * math.hypot(level.local, level.spread):
                lost = estimate.total * abs(level.mean) > level.spread / 100
                yield (
                    f"the solution's mean is {level.mean:.5g}, where the data's balance gives "
                    f"{level.local:.5g}: the model divides its O(delta) imbalance by the small "
                    f"reaction, {equation.reaction:g}"
                    f"{', and the offset drowns the variation of u' if lost else ''}; "
                    "give a face a Dirichlet value, raise reaction, or use only differences of u"
                )
                return

    @property
    def prefers_train(self) -> bool:
        return bool(self.case.probes) or not self.is_steady

    @property
    def facts(self) -> dict[str, float]:
        return super().facts | {"delta": self.built.kernel.delta}

    @property
    def rounding_remedies(self) -> dict[str, object]:
        return {
            "raise reaction": not self.built.walls,
            "raise delta": self.target > self.built.scales.rounding_error / 1e4 > 1e-16,
        }

    def _ends_of_rules(self) -> tuple[tuple[float, ...], ...]:
        """Where a rule takes only a part of a face."""
        domain = self.problem.domain
        whole = set(map(id, domain.faces))  # Hashing a face costs O(d).
        faces = (it for rule in self.problem.conditions for it in rule.faces)
        axes = zip(*(domain.unit_box(it.host) for it in faces if id(it) not in whole), strict=True)
        return tuple(tuple(sorted({end for it in axis for end in it})) for axis in axes)

    @cached_property
    def _conductivities(self) -> tuple[float, float]:
        """The least and the largest."""
        regions = [Region(box) for box in self.problem.domain.boxes]
        found = refusals.check_sign(self.problem.conductivity, regions, self.random, strictly=True)
        return min(it[0] for it in found.values()), max(it[1] for it in found.values())

    @cached_property
    def _reactions(self) -> Range:
        domain = self.problem.domain
        found = refusals.check_sign(
            self.problem.reaction, [*map(Region, domain.boxes)], self.random
        )
        floor = self._conductivities[0] * (math.pi / max(domain.extents)) ** 2
        return Range.of(found.values(), floor)

    @cached_property
    def _robins(self) -> Range:
        parts = (part for part in self.parts if part.role is Role.ROBIN)
        found = [refusals.check_sign(it.data, [it.region], self.random)[it.region] for it in parts]
        return Range.of(found, self._conductivities[0] / max(self.problem.domain.extents))

    @property
    def _has_inclusions(self) -> bool:
        """Whether the model is left open, and the material has corners that a TNN learns slowly."""
        model, (least, largest) = self.settings.model, self._conductivities
        has_corners = sum(map(bool, self.built.interfaces)) > 1 and largest > STARK * least
        return has_corners and model.name == "auto" and not model.rank

    @cached_property
    def _suits_cells(self) -> bool:
        equation, boxes = self.built, len(self.built.domain.boxes)
        if (
            len(equation.cells) == 1
            or equation.domain.dim > MAX_CELL_DIM
            or self.settings.model.max_rank
        ):
            return False
        mesh = first_mesh(equation.equation, self.settings.tolerance or 1e-6)
        # Cells that a material cuts have neighbours on all sides, and each costs a product.
        many = MANY_UNKNOWNS / (
            CROWDED if any(equation.interfaces) and equation.domain.dim == 3 else 1
        )
        if (
            self.case.evolving and equation.domain.dim == 3
        ):  # A train's steps are several times as fast.
            many = 0
        return boxes > FEW_BOXES or unknowns(mesh, equation.domain.dim) < many
