"""The domain of a problem on a grid: its boxes, cut by `inside`, in its own coordinates."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor

from ndtnn.clock import check_time
from ndtnn.errors import InputError
from ndtnn.grids.clipping import Clipper, Pieces
from ndtnn.grids.facets import Facets
from ndtnn.grids.lattice import Lattice
from ndtnn.grids.levels import level_values, own_values, roots, unit_gradients
from ndtnn.grids.outline import Outline
from ndtnn.grids.projection import Projection
from ndtnn.grids.rules import Rules
from ndtnn.grids.survey import Survey
from ndtnn.grids.thin_features import ThinFeatures, thin_features
from ndtnn.grids.tiling import ROUNDING, Tiling, corners, touching
from ndtnn.problem.case import Case, Inside
from ndtnn.problem.data import POINTS_AT_ONCE, Datum, TensorFunction
from ndtnn.problem.domain import Domain, describe_point
from ndtnn.problem.entries import about
from ndtnn.problem.formula.tree import Node
from ndtnn.problem.predicates import Predicate
from ndtnn.tensors.memory import ENTRIES_BETWEEN_CHECKS
from ndtnn.tensors.random import Random

# The survey's cells an axis, in 1, 2 and 3 dimensions. A formula's own bounds lead to its small
# features. A Python function shows only what its samples meet, so it has more.
SURVEY_CELLS, SAMPLED_CELLS = (128, 128, 16), (2**14, 512, 48)
SAG = 1 / 8  # Of the box that a facet was cut from: the true boundary is no further from it.
OUTLINE_ERROR = 1e-2  # Of that bound: how far a Python function's outline may be off.
UPRIGHT = 0.8  # The least cosine between a facet's normal and the way to it, except at a corner.
SHARP = 1 / 5  # Boxes that were halved three times may hold a feature as small as a survey's cell.
CELLS_ACROSS = 2  # With so many across a slit, no node's hat function reaches both of its sides.


class Nearest(NamedTuple):
    """The nearest point of the boundary. Beyond the reach: the point itself, and no normal."""

    distances: Tensor  # (P,): positive inside.
    points: Tensor
    normals: Tensor  # (P, d): the direction in which the distance falls.
    rules: Tensor  # (P,): the number of the rule in `Case.conditions`, or −1.


@dataclass(frozen=True, eq=False)
class Shape:
    domain: Domain
    periodic: tuple[int, ...]
    inside: Inside | None
    wheres: tuple[str | None, ...]  # Of each boundary rule.
    device: torch.device = field(repr=False)

    @classmethod
    def of(cls, case: Case, device: torch.device) -> "Shape":
        """Refuses a shape that is empty, rules that do not share out its boundary, and the like."""
        wheres = tuple(rule.where for rule in case.conditions)
        shape = cls(case.domain, case.periodic, case.inside, wheres, device)
        facets = shape.survey.facets  # A function's own refusals have the label already.
        with about(case.label):
            with about("inside"):
                shape._check_inside()
            if any(wheres):
                shape._rules.check(facets, shape._lifted(facets.vertices.mean(1), facets))
            shape._check_probes(case.probes)
            if case.observations and not case.modes:
                with about("observations"):
                    case.observations.check_points(case.domain, case.periodic, shape._holds)
        return shape

    @classmethod
    def from_state(cls, state: Mapping[str, Any], device: torch.device) -> "Shape":
        inside = apply_to_collection(state["inside"], Tensor, lambda tensor: tensor.to(device))
        if isinstance(inside, Mapping):
            inside = Outline("inside", Survey.from_state(inside["survey"]), inside["bulges"])
        return cls(Domain(state["boxes"]), state["periodic"], inside, state["wheres"], device)

    def state(self) -> dict[str, Any]:
        """Comparisons are stored as their text, and a Python function as its outline."""
        inside: Any = self.inside
        if outline := self._outline:
            inside = {"survey": outline.survey.state(), "bulges": outline.bulges}
        kept = {"periodic": self.periodic, "wheres": self.wheres}
        return kept | {"boxes": self.domain.boxes, "inside": inside}

    @property
    def dim(self) -> int:
        return self.domain.dim

    @property
    def volume(self) -> float:
        return self.survey.volume

    @cached_property
    def survey(self) -> Survey:
        if isinstance(self.inside, Outline):
            return self.inside.survey
        cells = SAMPLED_CELLS if isinstance(self.inside, Datum) else SURVEY_CELLS
        count = 1 if self._is_a_torus else cells[self.dim - 1]
        survey = Survey.of(self._clipper, self.periodic, count)
        return replace(survey, facets=self._with_rules(survey.facets))

    # Points.

    def covers(self, points: Tensor) -> Tensor:
        """Which points are inside. One on the boundary may count either way."""
        # The nudge leaves a seam between two parts, on which neither comparison holds.
        points = self.domain.wrapped(points, self.periodic) + self._clipper.tiling.nudge / 10
        found = self._clipper.tiling.covers(points) & points.isfinite().all(1)
        if isinstance(self.inside, str | Datum):
            sides = self.survey.side(points)
            found, rows = found & (sides >= 0), (found & (sides == 0)).nonzero()[:, 0]
            near = points[rows]
            truth = self._clipper.region.truth(lambda own: level_values(own.level, near).sign())
            found[rows] = truth > 0
        return found

    def contains(self, points: Tensor, slack: float = 0.0) -> Tensor:
        """Which of (P, d) points lie inside, or within rounding and `slack` of the boundary."""
        found = self.covers(points.detach())
        slack += self._rounding + (OUTLINE_ERROR * self._sag if self._outline else 0)
        if len(rows := (~found).nonzero()[:, 0]):
            found[rows] = self.nearest(points[rows], 2 * slack).distances >= -slack
        return found

    def _holds(self, points: Tensor, slack: Tensor) -> Tensor:
        return self.contains(points.to(self.device), float(slack.norm()))

    def distance(self, points: Tensor, reach: float = math.inf) -> Tensor:
        """(P,) distances to the boundary, positive inside and clamped to ±`reach`.

        Only points within the reach cost much. It can be differentiated in the points, once.
        """
        found = self.nearest(points, reach)
        return found.distances - ((points - points.detach()) * found.normals).sum(1)

    def nearest(self, points: Tensor, reach: float = math.inf) -> Nearest:
        points = self.domain.wrapped(points.detach(), self.periodic)
        signs = self.covers(points).to(points.dtype) * 2 - 1
        rules = torch.full_like(signs, -1, dtype=torch.int64)
        found = Nearest(signs * reach, points.clone(), torch.zeros_like(points), rules)

        def keep(rows: Tensor, own: Nearest) -> None:
            is_near = own.distances.abs() < reach
            for whole, part in zip(found, own, strict=True):
                whole[rows[is_near]] = part[is_near]

        band = self.survey.is_near(points, reach).nonzero()[:, 0]
        # A search within the facets' own sag costs less than setting up the projection.
        if len(band) and reach > self._sag and self._projection:
            left = []
            for rows in band.split(POINTS_AT_ONCE):
                is_served, own = self._projected(self._projection, points[rows])
                keep(rows[is_served], own)
                left.append(rows[~is_served])
            band = torch.cat(left)
        rows, own = self._searched(points[band], signs[band], reach)
        keep(band[rows], own)
        return found

    def _searched(self, points: Tensor, signs: Tensor, reach: float) -> tuple[Tensor, Nearest]:
        """For the rows that may be within reach. A facet gives the way to the true boundary."""
        rows, numbers, feet = self.survey.search(points, reach + self._sag)
        points, signs, facets = points[rows], signs[rows], self.survey.images.take(numbers)
        if self._outline:  # So that a stored solution has the same values.
            feet = self._outline.lifted(feet, numbers)
        else:
            ways = self._along(feet - points, facets)
            # From a corner, a slanting way would lead along the surface, and past its end.
            is_slanting = (ways * facets.normals).sum(1, keepdim=True).abs() < UPRIGHT
            feet = self._lifted(
                feet, facets._replace(normals=facets.normals.where(is_slanting, ways))
            )
        gaps = (feet - points) * signs[:, None]
        normals = self._true_normals(feet, self._along(gaps, facets), facets)
        return rows, Nearest((gaps * normals).sum(1).abs() * signs, feet, normals, facets.rules)

    def _projected(self, projection: Projection, points: Tensor) -> tuple[Tensor, Nearest]:
        is_served, feet, normals = projection(points)
        points, feet, normals = points[is_served], feet[is_served], normals[is_served]
        distances = ((feet - points) * normals).sum(1)
        return is_served, Nearest(distances, feet, normals, self._rules.first(feet, normals))

    @cached_property
    def _projection(self) -> Projection | None:
        """For the formula that has most of a surface, unless the survey met a sharp bend."""
        facets = self.survey.facets
        if self.dim < 3 or not isinstance(self.inside, str) or self.periodic or not self._sag:
            return None
        level = self._clipper.levels[int(facets.levels[facets.levels >= 0].mode()[0])]
        if facets.sizes.min() < SHARP * facets.sizes.max() or not isinstance(level, Node):
            return None
        spacing = max(self.domain.extents) / SURVEY_CELLS[2]
        lattice = Lattice.covering(self.domain.bounds, (), spacing, 1, self.device)
        signs = self.covers(nodes := lattice.points()).to(nodes.dtype) * 2 - 1
        rows, own = self._searched(nodes, signs, math.inf)
        order = rows.argsort()
        return Projection.of(level, lattice, own.points[order], own.normals[order])

    def sample(self, count: int, random: Random) -> Tensor:
        """(count, d) uniform points of the shape."""
        low, high = self.survey.cover()
        totals, found = (high - low).prod(1).cumsum(0), low[:0]
        while len(found) < count:
            check_time()
            wanted = 1.1 * (count - len(found)) * float(totals[-1]) / self.volume
            draws = random.uniform(min(math.ceil(wanted), ENTRIES_BETWEEN_CHECKS), self.dim + 1)
            rows = torch.searchsorted(totals[:-1], draws[:, -1] * totals[-1])
            points = torch.lerp(low[rows], high[rows], draws[:, :-1])
            found = torch.cat([found, points[self.covers(points)]])
        return found[:count]

    # Lattices.

    def clip(self, edges: Sequence[Tensor]) -> tuple[Tensor, Tensor, Pieces]:
        """Cut the cells between each axis's edges, which cover the shape.

        Returns the cells that lie inside and away from the boundary, the flat numbers of those
        beside it, and the pieces of the latter.
        """
        survey = self.survey
        is_near = touching(survey.sides == 0, survey.edges, edges)
        pieces = self._clipper(*corners(edges, is_near))
        is_inner = touching(survey.sides > 0, survey.edges, edges) & ~is_near
        pieces = pieces._replace(facets=self._with_rules(pieces.facets))
        return is_inner.contiguous(), is_near.flatten().nonzero()[:, 0], pieces

    def spacing(self, finest: float) -> float:
        """The coarsest spacing that resolves every feature which the `finest` one does."""
        spacings = self._thin_features.widths / CELLS_ACROSS
        return min(spacings[spacings >= finest].tolist(), default=math.inf)

    def warnings(self, spacing: float) -> list[str]:
        """Of what a lattice does not resolve."""
        (widths, points), found = self._thin_features, []
        if len(widths) and (width := float(widths.min())) < CELLS_ACROSS * spacing:
            where = describe_point(points[widths.argmin()])
            found.append(
                f"the shape has a slit, neck, spike, hole or island about {width:.1e} wide at "
                f"{where}, which the grid's spacing of {spacing:.1e} does not resolve, so the "
                "error may pass its estimate; widen or remove it"
                if width
                else f"two parts of the shape touch at {where}, and any grid joins them there, so "
                "the error may pass its estimate; overlap them, or move them apart"
            )
        if len(boxes := self.survey.unresolved):
            low, high = boxes[0]
            found.append(
                f"inside: near {describe_point((low + high) / 2)} it may have features under "
                f"{float((high - low).max()):.1e} wide, which are left out; widen them, or write "
                "each side of a slit as a comparison of its own"
            )
        return found

    @cached_property
    def _thin_features(self) -> ThinFeatures:
        return thin_features(self.survey.facets, self.covers, max(self.domain.extents))

    # The parts of its description.

    @property
    def _is_a_torus(self) -> bool:
        """Whether it has no boundary to survey."""
        is_a_box = self.inside is None and len(self.domain.boxes) == 1
        return is_a_box and len(self.periodic) == self.dim

    @property
    def _mask(self) -> Tensor | None:
        return self.inside if isinstance(self.inside, Tensor) else None

    @cached_property
    def _outline(self) -> Outline | None:
        if isinstance(self.inside, Outline):
            return self.inside
        return Outline.of(self.survey, self._lifted) if isinstance(self.inside, Datum) else None

    @cached_property
    def _rules(self) -> Rules:
        return Rules(self.wheres, self.domain, self._mask)

    @cached_property
    def _clipper(self) -> Clipper:
        region = (
            Predicate.parse(self.inside, self.dim) if isinstance(self.inside, str) else Predicate()
        )
        if isinstance(self.inside, Datum):
            region = Predicate(level=self._in_bounds(self.inside))
        tiling = Tiling.of(self.domain, self.periodic, self._mask, self.device)
        return Clipper(tiling, region, self._rules.dividers)

    def _in_bounds(self, function: Datum) -> Datum:
        """The same, but never asked on the bounding box's faces or past them."""
        low, high = torch.tensor(self.domain.bounds, dtype=torch.float64, device=self.device).T
        low, high = low + ROUNDING * (high - low), high - ROUNDING * (high - low)

        def values(points: Tensor) -> Tensor:
            chunks = points.clamp(low, high).split(POINTS_AT_ONCE)
            with np.errstate(all="ignore"):  # It need have no value outside.
                return torch.cat([function.values(x, x.new_zeros(len(x)).long()) for x in chunks])

        return TensorFunction(function.name, values)

    @property
    def _rounding(self) -> float:
        return ROUNDING * max(self.domain.extents)

    @cached_property
    def _sag(self) -> float:
        facets = self.survey.facets
        return SAG * max(facets.sizes[facets.levels >= 0].tolist(), default=0.0)

    def _along(self, gaps: Tensor, facets: Facets) -> Tensor:
        """Unit vectors along the gaps, or the facets' normals where a gap is only rounding."""
        lengths = gaps.norm(dim=1, keepdim=True)
        return torch.where(lengths > self._rounding, gaps / lengths, facets.normals)

    def _true_normals(self, feet: Tensor, directions: Tensor, facets: Facets) -> Tensor:
        """A formula's gradient at each foot, except at a corner, where the direction stands.

        The gradient is taken just inside, since on the boundary it may vanish.
        """
        points = self.domain.wrapped(feet, self.periodic) - 1e3 * self._rounding * facets.normals
        normals = unit_gradients(self._clipper.levels, facets.levels, points)
        cosines = (normals * directions).sum(1, keepdim=True)
        tilts = (normals * facets.normals).sum(1, keepdim=True).abs().clamp_max(1).acos()
        # At a corner the direction departs from the gradient by more than facets do.
        is_smooth = cosines.abs() >= (2 * tilts).cos() - ROUNDING
        return torch.where(is_smooth, normals * cosines.sign(), directions)

    def _lifted(self, points: Tensor, facets: Facets) -> Tensor:
        """A point of each facet, moved along its normal to the true boundary."""
        levels, rows = self._clipper.levels, (facets.levels >= 0).nonzero()[:, 0]
        steps, numbers = SAG * facets.normals[rows] * facets.sizes[rows, None], facets.levels[rows]
        middles = self.domain.wrapped(points[rows], self.periodic)
        ends = torch.stack([middles - steps, middles + steps], 1)
        values = own_values(levels, numbers, ends)
        crosses = values[:, 0].sign() * values[:, 1].sign() < 0
        found = roots(levels, numbers[crosses], ends[crosses], values[crosses])
        return points.index_add(0, rows[crosses], found - middles[crosses])

    def _with_rules(self, facets: Facets) -> Facets:
        if not any(self.wheres):
            return facets._replace(rules=torch.full_like(facets.rules, 0 if self.wheres else -1))
        points = self._lifted(facets.vertices.mean(1), facets)
        return facets._replace(rules=self._rules.first(points, facets.normals))

    # Refusals.

    def _check_inside(self) -> None:
        if self.volume == 0:
            raise InputError(
                "the mask has no cell above 1/2 in the domain; white is inside, so invert "
                "it, or save a picture of labels 0 and 1 with 255 for 1"
                if self._mask is not None
                else "it holds nowhere in the domain; check its signs and units, or widen "
                "'domain', which is [0, 1] on every axis unless it is given"
            )
        for axis in self.periodic if self._mask is None and not self._is_a_torus else ():
            points = self.domain.sample(2**12, Random(0, self.device))
            low, high = points.new_tensor(self.domain.bounds).T
            first, last = (
                torch.lerp(low, high, points.index_fill(1, points.new_tensor(axis).long(), end))
                for end in (ROUNDING, 1 - ROUNDING)
            )
            if len(differing := first[self.covers(first) != self.covers(last)]) > 1:
                raise InputError(
                    f"it differs between the two ends of the periodic axis x{axis + 1}, as at "
                    f"{describe_point(differing[0])}; let it repeat there, or take the axis out"
                )

    def _check_probes(self, probes: Sequence[Sequence[float]]) -> None:
        points = torch.tensor(probes, dtype=torch.float64, device=self.device).view(-1, self.dim)
        for row in (~self.contains(points)).nonzero()[:1, 0].tolist():
            raise InputError(
                f"probe {row + 1}: {describe_point(points[row])} is outside the shape; give a "
                "point where 'inside' holds ('centre' is the centre of the largest box)"
            )
