"""The plan for a problem with an `operator`."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
import torch

from ndtnn.adaptivity.schedules import Estimate, Refinement, Schedule, TnnSweeps, TrainSweeps
from ndtnn.equations.cells import coupled_groups
from ndtnn.equations.coefficient_errors import Range, reaction_error
from ndtnn.equations.equation import MAX_CELL_DIM
from ndtnn.equations.forcing import Forcing, as_offset, constant_in_time, silenced
from ndtnn.equations.forcing_term import ForcingTerm
from ndtnn.equations.jumps.continuum import least_rate
from ndtnn.equations.jumps.gaussian_sums import Spectrum, as_gaussians, fractional_symbol
from ndtnn.equations.jumps.loads import SYMBOL_SHARE, assemble, with_operator
from ndtnn.equations.jumps.model import JumpModel
from ndtnn.equations.jumps.surroundings import Surroundings
from ndtnn.equations.right_hand_side import LOAD_ROUNDING, Load, RightHandSide
from ndtnn.errors import InputError
from ndtnn.formats.catalogue import FormatChoice
from ndtnn.models.networks import TNN
from ndtnn.planning import refusals
from ndtnn.planning.feature_kinds import GradedPolynomials
from ndtnn.planning.plan import LOOSE_TARGET, USUAL_DIM, USUAL_TARGET, Part, Plan
from ndtnn.planning.settings import KernelSettings, QuadratureSettings
from ndtnn.problem.data import Datum, Role
from ndtnn.problem.distances import wall_distances
from ndtnn.problem.domain import Box
from ndtnn.problem.operators import Fractional, Gaussian, JumpProblem, Laplacian, Radial
from ndtnn.problem.patches import largest_boxes
from ndtnn.surrogates.lowest import lowest
from ndtnn.surrogates.region import Region
from ndtnn.surrogates.surrogate import Fit
from ndtnn.tensors.piecewise import Piecewise

TNN_TARGET = 5e-4
ROUGH_TARGETS = (1e-3, 1e-2)  # In time and for modes on a solid union: a Laplacian's, and jumps'.
MOST_FOLDS = 100
MAX_PATCHES = 32  # Each acts on every other.
MAX_JOINT_PATCHES = 8  # In time and for modes, where all are solved for at once.
AT_A_POINT = 0.6  # Times d: the Gaussians' error at the centre over that in L², as measured.
# Times a probe's distance from a wall: a symbol fitted down to this wavelength serves the probe.
WALL_WAVE = 20
CLOSER = 1000  # Times: the fit of a kernel by which the usual one is judged.
LOCAL_ERROR = 1e-14  # Of factors that are resolved to their local size.
LOAD_SHARE = 1e-3  # Of the tolerance, for rounding the right-hand side.


@dataclass(frozen=True, eq=False)
class JumpPlan(Plan):
    problem: JumpProblem

    def check(self) -> None:
        self._check_settings()
        problem, domain = self.problem, self.problem.domain
        if self._is_patched and self._beyond_patches:
            raise InputError(
                f"with a fractional or laplacian part on a union of boxes, {self._beyond_patches} "
                f"is served only up to dimension {MAX_CELL_DIM}; use one box, or gaussian and "
                "kernel parts"
            )
        self.check_data()
        ranges = self._reactions
        if problem.exterior is None and self.is_steady:
            pieces = domain.components()
            if problem.has(Gaussian, Radial):
                groups = coupled_groups(domain.unit_boxes, [*map(max, self.built.sigmas)])
                pieces = [[domain.boxes[number] for number in group] for group in groups]
            for boxes in pieces:
                if not any(ranges[Region(box)][1] for box in boxes):
                    raise refusals.no_unique_solution(boxes[0], "is insulated", "an 'exterior: 0'")

    @cached_property
    def built(self) -> JumpModel:
        """Fractional parts wait for the data, whose details they must resolve."""
        problem = self.problem
        evolving, modes = self.case.evolving, self.case.modes
        is_apart = isinstance(problem.exterior, Datum) or (evolving and problem.exterior)
        exterior = 0.0 if is_apart else cast("float | None", problem.exterior)
        reaction = problem.reaction if isinstance(problem.reaction, float) else 0.0
        is_singular = problem.has(Fractional, Laplacian)
        pace = 1 / evolving.span if evolving else 0.0
        outline = JumpModel(problem.domain, is_singular, exterior, reaction, pace=pace)
        parts = [it for it in problem.parts if self.loads or not isinstance(it, Fractional)]
        # The k-th mode has at most k half waves along any axis.
        detail = max(problem.domain.extents) / (2 * modes) if modes else math.inf
        detail = min(detail, WALL_WAVE * self._nearest_probe)
        target = self.target / (max(1, self._magnified / 2) if self.case.probes else 1)
        outline = replace(outline, is_shifted=bool(modes))
        share = self._reaction_share
        equation = with_operator(outline, parts, self.loads, target, detail, share)
        # An error in the rate of decay grows with every e-fold.
        if evolving and self.loads and (folds := equation.stiffness * evolving.span) > 1:
            target /= min(folds, MOST_FOLDS)
            equation = with_operator(outline, parts, self.loads, target, detail, share)
        if self.loads and (around := self._surroundings):
            error = equation.gaussians.error
            if problem.has(Radial):  # A datum that grows magnifies the misfit of a kernel's tail.
                closer = with_operator(outline, parts, self.loads, target / CLOSER, detail, share)
                error = max(error, around.difference(equation.gaussians, closer.gaussians))
                if (
                    error > SYMBOL_SHARE * target
                    and closer.gaussians.error < equation.gaussians.error
                ):
                    error *= math.sqrt(closer.gaussians.error / equation.gaussians.error)
                    equation = closer
            error = math.hypot(error, around.left_out)
            equation = replace(equation, gaussians=equation.gaussians._replace(error=error))
        return self._with_potential_error(equation)

    @cached_property
    def parts(self) -> list[Part]:
        problem = self.problem
        parts = self._in_boxes(problem.source, Role.SOURCE)
        if not isinstance(problem.reaction, float):
            parts += self._in_boxes(problem.reaction, Role.REACTION)
        if isinstance(problem.exterior, Datum):
            around = self._surroundings
            region = Region(around.box, is_steep=around.is_steep) if around else None
            region = region or Region(problem.domain.bounds)
            parts.append(self._part(problem.exterior, region, Role.EXTERIOR))
        return parts + self._initial_parts

    def right_hand_side(self, loads: Sequence[Load], share: float = 1.0) -> RightHandSide:
        return self._assembled(self.built, loads, share)

    def forcing(self, loads: Sequence[Load]) -> Forcing:
        """An exterior that is uniform in space is an offset, which only the reaction acts on."""
        exterior, forcing = self.problem.exterior, super().forcing(loads)
        if self.problem.surroundings or not exterior:
            return forcing
        if isinstance(exterior, Datum):
            load = next(it for it in loads if it.role is Role.EXTERIOR)
            offset, error = as_offset(load), math.hypot(forcing.error, load.fit.error)
        else:
            offset, error = ForcingTerm(constant_in_time(exterior, self.device), []), forcing.error
        nothing = [silenced(it, self.built.domain.dim) for it in loads]
        pull = self._assembled(
            self.built if self.built.exterior is None else replace(self.built, exterior=1.0),
            nothing,
        )
        pulls = [replace(offset, profiles=[replace(pull, offset=0.0)])] if pull.scale else []
        return Forcing(forcing.span, forcing.terms + pulls, offset, error)

    def format(self, max_rank: int | None) -> FormatChoice:
        if self._is_patched:
            return FormatChoice("train_sum", max_rank, self._patches)
        return FormatChoice("masked" if self._is_masked else "train", max_rank)

    def continuum(self) -> float:
        domain, reaction, random = self.problem.domain, self.problem.reaction, self.random
        wells = torch.zeros(0, domain.dim, dtype=torch.float64, device=self.device)
        if isinstance(reaction, Datum):
            regions = map(Region, domain.boxes)
            lowest_points = [lowest(reaction, it, random.fork(it))[1] for it in regions]
            wells = domain.to_unit(torch.stack(lowest_points))
        return least_rate(self.built, wells, random.fork("continuum"))

    @cached_property
    def features(self) -> GradedPolynomials:
        return GradedPolynomials(self.device)

    @cached_property
    def schedule(self) -> Schedule:
        model, dim, tolerance = (
            self.settings.model,
            self.problem.domain.dim,
            self.settings.tolerance,
        )
        is_union = self._is_masked or self._is_patched
        if not self.is_steady:
            default = LOOSE_TARGET if is_union else self._block_target
            if is_union and dim >= MAX_CELL_DIM and self.problem.has(Fractional, Laplacian):
                default = ROUGH_TARGETS[self.problem.has(Fractional)]
            return Refinement(dim, tolerance or default, None, model.max_rank)
        if is_union or (self.model is not TNN and not model.rank):
            default = LOOSE_TARGET if is_union or dim > USUAL_DIM else USUAL_TARGET
            return Refinement(dim, tolerance or default, None, model.max_rank)
        if self.model is TNN:
            return TnnSweeps(dim, tolerance or TNN_TARGET, model.rank, model.max_rank, terms=3)
        return TrainSweeps(dim, tolerance or USUAL_TARGET, model.rank, model.max_rank)

    def warnings(self, u: Piecewise, estimate: Estimate) -> Iterator[str]:
        if self.problem.has(Radial) and (error := self.built.gaussians.error) > self.target:
            yield (
                "Gaussians fit the kernel poorly, as they do any with a sharp cut-off: the symbol "
                f"of the operator that was solved is off by up to {error:.1e}"
            )

    def fit_share(self, role: Role) -> float:
        """The solution may feel these most where they are small."""
        usual = 0.1 if role in (Role.REACTION, Role.EXTERIOR) else 1.0
        return min(usual, self._reaction_share) if role in (Role.REACTION, Role.SOURCE) else usual

    def preferred(self, part: Part, fit: Fit) -> Fit:
        """A steep exterior's error counts against its size where the jumps land, not its peak."""
        if not (part.region.is_steep and (around := self._surroundings)):
            return fit
        is_product = all(core.numel() == 1 for core in fit.surrogate.cores)
        if fit.method == "exact" and (self.is_steady or is_product):
            return fit._replace(error=max(fit.error, LOCAL_ERROR), size=around.size)
        error = max(fit.error, LOAD_ROUNDING) * fit.size / around.size
        return fit._replace(error=error, size=around.size)

    @property
    def fit_error_at_a_point(self) -> float:
        return self.built.scales.fit_error * self._magnified

    @property
    def has_slopes(self) -> bool:
        orders = [part.order for part in self.problem.parts if isinstance(part, Fractional)]
        return self.problem.has(Laplacian) or not orders or max(orders) > 0.5

    @property
    def rounding_remedies(self) -> dict[str, object]:
        return {"raise reaction": self.problem.exterior is None}

    @property
    def _magnified(self) -> float:
        """In many dimensions each Gaussian is a thin shell, and a point feels the gaps between."""
        dim, is_fitted = self.problem.domain.dim, self.problem.has(Fractional, Radial)
        return AT_A_POINT * dim if is_fitted and dim > MAX_CELL_DIM else 1.0

    @cached_property
    def _surroundings(self) -> Surroundings | None:
        problem, evolving = self.problem, self.case.evolving
        if not problem.surroundings:
            return None
        span, tolerance = evolving.span if evolving else None, LOAD_SHARE * self.target
        given = problem.surroundings, problem.domain, problem.parts, span
        return Surroundings(*given, self._floor, tolerance, self.random.fork("surroundings"))

    @cached_property
    def _reactions(self) -> dict[Region, tuple[float, float]]:
        """The reaction's least and largest value in each box."""
        regions = [*map(Region, self.problem.domain.boxes)]
        return refusals.check_sign(self.problem.reaction, regions, self.random)

    @cached_property
    def _floor(self) -> float:
        """The rate at which the operator, or the end of the run, damps the longest wave."""
        problem, evolving = self.problem, self.case.evolving
        extents, target = problem.domain.extents, SYMBOL_SHARE * self.target
        s = np.array(sum((math.pi / extent) ** 2 for extent in extents))
        fractional = [part for part in problem.parts if isinstance(part, Fractional)]
        others = [part for part in problem.parts if part not in fractional]
        rate = as_gaussians(others, Spectrum(extents, 1), target)(s)
        return float(rate + fractional_symbol(fractional, s)) + (
            1 / evolving.span if evolving else 0
        )

    @cached_property
    def _reaction_share(self) -> float:
        """Of the usual tolerances, for a reaction of a wide range and the source that meets it."""
        if isinstance(self.problem.reaction, float):
            return 1.0
        return Range.of(self._reactions.values(), self._floor).fit_share

    def _with_potential_error(self, equation: JumpModel) -> JumpModel:
        if not equation.potential:
            return equation
        least = max(0.0, min(low for low, _ in self._reactions.values()))
        equation, domain = replace(equation, least_potential=least), equation.domain
        assert equation.potential
        fitted = Piecewise([equation.potential])
        fits = [load.fit for load in self.loads if load.role is Role.REACTION]
        rates = self._floor, equation.scales.softest * equation.stiffness
        error = reaction_error(domain, fitted, self.problem.reaction, fits, rates, self.random)
        return replace(equation, potential_error=error)

    @property
    def _nearest_probe(self) -> float:
        """The least distance from the boundary of a probe that is not on it."""
        if not (self.case.probes and self.problem.has(Fractional)):
            return math.inf
        domain = self.problem.domain
        points = torch.tensor(self.case.probes, dtype=torch.float64, device=self.device)
        distances = wall_distances(domain, domain.locate(points)[0]).tolist()
        return min(filter(None, distances), default=math.inf)

    @property
    def _is_masked(self) -> bool:
        domain = self.problem.domain
        return len(domain.boxes) > 1 and domain.dim <= MAX_CELL_DIM and not self._is_patched

    @cached_property
    def _is_patched(self) -> bool:
        """At d = 3 a masked tensor serves too, but takes several times as long."""
        problem, dim = self.problem, self.problem.domain.dim
        if len(problem.domain.boxes) == 1 or not problem.has(Fractional, Laplacian):
            return False
        return dim > MAX_CELL_DIM or (dim == MAX_CELL_DIM and not self._beyond_patches)

    @cached_property
    def _patches(self) -> list[Box]:
        return largest_boxes(self.problem.domain.unit_boxes, self._most_patches) or []

    @property
    def _most_patches(self) -> int:
        return MAX_PATCHES if self.is_steady else MAX_JOINT_PATCHES

    @property
    def _beyond_patches(self) -> str | None:
        """What the problem has that a sum of trains does not serve."""
        unserved = {
            "'exterior: insulated'": self.problem.exterior is None,
            f"a shape with more than {self._most_patches} largest boxes": not self._patches,
        }
        return next((what for what, applies in unserved.items() if applies), None)

    def _assembled(
        self, equation: JumpModel, loads: Sequence[Load], share: float = 1.0
    ) -> RightHandSide:
        felt = [it for it in loads if it.role is not Role.EXTERIOR or self.problem.surroundings]
        tolerance = share * self._reaction_share * LOAD_SHARE * self.target
        tolerance /= self._surroundings.amplification if self._surroundings else 1
        return assemble(equation, felt, max(tolerance, 1e-15))

    def _check_settings(self) -> None:
        settings, model = self.settings, self.settings.model
        own_widths, own_elements = "its parts have their own widths", "it needs graded elements"
        unserved = {
            "delta": (settings.delta, own_widths),
            "kernel.s": (settings.kernel != KernelSettings(), own_widths),
            "optimizer=adam_lbfgs": (settings.optimizer.name != "als", "only als can train it"),
            "model.features=sine": (model.features == "sine", own_elements),
            "model.width": (model.width, own_elements),
            "model.depth": (model.depth, own_elements),
            "quadrature": (settings.quadrature != QuadratureSettings(), "it is integrated exactly"),
            "model.rank": (
                model.rank and (self._is_masked or self._is_patched),
                "on a union the ranks follow from tolerance",
            ),
            "model.max_rank": (model.max_rank and self._is_masked, "a union takes one full tensor"),
        }
        refusals.check_served(unserved, "an 'operator'")
