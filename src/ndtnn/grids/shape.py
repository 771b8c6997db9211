"""The domain of a problem on a grid: its boxes, cut by `inside`, in its own coordinates."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ndtnn.errors import InputError
from ndtnn.grids.clipping import Clipper, Pieces
from ndtnn.grids.facets import Facets, FacetSearch
from ndtnn.grids.levels import level_values, own_values, roots
from ndtnn.grids.rules import Rules
from ndtnn.grids.tiling import ROUNDING, Tiling, corners, places, touching
from ndtnn.problem.case import Case, Inside
from ndtnn.problem.data import Datum
from ndtnn.problem.domain import Domain
from ndtnn.problem.entries import about
from ndtnn.problem.regions import Region
from ndtnn.tensors.random import Random

# Cells an axis of the survey, in 1, 2 and 3 dimensions. A formula's own bounds lead to its small
# features. A Python function shows only what its samples meet, so it has more.
SURVEY_CELLS = {"formula": (128, 128, 24), "function": (2**14, 512, 48)}
# A direction in which no usual boundary runs. A step along it leaves a seam between two parts.
ASKEW = (0.7548776662, 0.5698402910, 0.3247179572)


class Nearest(NamedTuple):
    """The nearest point of the boundary. Beyond the reach: the point itself, and no normal."""

    distances: Tensor  # (P,): positive inside.
    points: Tensor
    normals: Tensor  # (P, d): the direction in which the distance falls.
    rules: Tensor  # (P,): the number of the rule in `Case.conditions`, or −1.


class Survey(NamedTuple):
    """The shape on a lattice of its own, from which every other lattice starts."""

    edges: list[Tensor]
    sides: Tensor  # Of each cell: 1 inside, −1 outside, and 0 if the boundary may touch it.
    facets: Facets


@dataclass(frozen=True, eq=False)
class Shape:
    domain: Domain
    periodic: tuple[int, ...]
    inside: Inside | None
    wheres: tuple[str | None, ...]  # Of each boundary rule.
    device: torch.device = field(repr=False)

    @classmethod
    def of(cls, case: Case, device: torch.device) -> "Shape":
        """Refuses a shape that is empty, and rules that do not share out its boundary."""
        wheres = tuple(rule.where for rule in case.conditions)
        shape = cls(case.domain, case.periodic, case.inside, wheres, device)
        with about(case.label):
            if shape.volume == 0:
                raise InputError(
                    "inside: it holds nowhere in the domain; check its comparisons and units, or "
                    "widen 'domain', which is [0, 1] on every axis unless given"
                )
            shape.rules.check(shape.survey.facets, shape.on_boundary(shape.survey.facets))
        return shape

    @classmethod
    def from_state(cls, state: Mapping[str, Any], device: torch.device) -> "Shape":
        return cls(
            Domain(state["boxes"]), state["periodic"], state["inside"], state["wheres"], device
        )

    def state(self) -> dict[str, Any]:
        return {
            "boxes": self.domain.boxes,
            "periodic": self.periodic,
            "inside": self.inside,
            "wheres": self.wheres,
        }

    @property
    def dim(self) -> int:
        return self.domain.dim

    @property
    def survey(self) -> Survey:
        return self._surveyed[0]

    @property
    def volume(self) -> float:
        return self._surveyed[1]

    @property
    def spacing(self) -> float:
        """The coarsest spacing of a lattice that sees every feature."""
        return math.inf

    def warnings(self, spacing: float) -> list[str]:
        return []

    @cached_property
    def rules(self) -> Rules:
        return Rules(self.wheres, self.domain, self._mask)

    def contains(self, points: Tensor, slack: Tensor | float = 0.0) -> Tensor:
        """Which of (P, d) points lie inside, or within rounding or `slack` of the boundary."""
        points = self.domain.wrapped(points.detach(), self.periodic)
        found, slack = self._covers(points), points.new_ones(1, self.dim) * slack
        room = slack.norm(dim=1).nan_to_num(posinf=0).expand(len(points)) + self._rounding
        if len(rows := (~found & points.isfinite().all(1)).nonzero()[:, 0]):
            reach = 2 * float(room[rows].max())
            found[rows] = self.nearest(points[rows], reach).distances >= -room[rows]
        return found

    def distance(self, points: Tensor, reach: float = math.inf) -> Tensor:
        """(P,) distances to the boundary, positive inside and clamped to ±`reach`.

        Only points within the reach cost much. It can be differentiated in the points, once.
        """
        found = self.nearest(points, reach)
        return found.distances - ((points - points.detach()) * found.normals).sum(1)

    def nearest(self, points: Tensor, reach: float = math.inf) -> Nearest:
        points = self.domain.wrapped(points.detach(), self.periodic)
        signs = self._covers(points).to(points.dtype) * 2 - 1
        rules = torch.full_like(signs, -1, dtype=torch.int64)
        found = Nearest(signs * reach, points.clone(), torch.zeros_like(points), rules)
        search, band = self._search, self._in_band(points, reach).nonzero()[:, 0]
        rows, numbers, feet = search(points[band], reach + self._sag)
        rows, facets = band[rows], search.facets.take(numbers)
        feet = self._polished(feet, self._direction(feet - points[rows], facets), facets)
        gaps = (feet - points[rows]) * signs[rows, None]
        distances, is_near = gaps.norm(dim=1), gaps.norm(dim=1) < reach
        own = (distances * signs[rows], feet, self._direction(gaps, facets), facets.rules)
        for whole, part in zip(found, own, strict=True):
            whole[rows[is_near]] = part[is_near]
        return found

    def sample(self, count: int, random: Random) -> Tensor:
        """(count, d) uniform points of the shape."""
        low, high, _ = self._clipper.tiling.split(
            *corners(self.survey.edges, self.survey.sides >= 0)
        )
        totals, found = (high - low).prod(1).cumsum(0), low[:0]
        while len(found) < count:
            wanted = 1.1 * (count - len(found)) * float(totals[-1]) / self.volume
            draws = random.uniform(min(math.ceil(wanted), 2**20), self.dim + 1)
            rows = torch.searchsorted(totals[:-1], draws[:, -1] * totals[-1])
            points = torch.lerp(low[rows], high[rows], draws[:, :-1])
            found = torch.cat([found, points[self._covers(points)]])
        return found[:count]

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

    def on_boundary(self, facets: Facets) -> Tensor:
        """For each facet, the point of the true boundary that lies over its centre."""
        return self._polished(facets.vertices.mean(1), facets.normals, facets)

    @property
    def _mask(self) -> Tensor | None:
        return self.inside if isinstance(self.inside, Tensor) else None

    @property
    def _rounding(self) -> float:
        return ROUNDING * max(self.domain.extents)

    @cached_property
    def _sag(self) -> float:
        """No facet is further from the true boundary."""
        facets = self.survey.facets
        return (
            float(facets.sizes[facets.levels >= 0].max()) / 4 if (facets.levels >= 0).any() else 0
        )

    @cached_property
    def _clipper(self) -> Clipper:
        if isinstance(self.inside, str):
            region = Region.parse(self.inside, self.dim)
        else:
            region = (
                Region(">", level=self.inside) if isinstance(self.inside, Datum) else Region(">")
            )
        tiling = Tiling.of(self.domain, self.periodic, self._mask, self.device)
        return Clipper(tiling, region, self.rules.dividers)

    @cached_property
    def _surveyed(self) -> tuple[Survey, float]:
        count = SURVEY_CELLS["function" if isinstance(self.inside, Datum) else "formula"][
            self.dim - 1
        ]
        edges = [
            torch.linspace(*ends, count + 1, dtype=torch.float64, device=self.device)
            for ends in self.domain.bounds
        ]
        sides = torch.full((count,) * self.dim, -1, dtype=torch.int8, device=self.device)
        pieces = self._clipper(*corners(edges, sides < 0))
        spans = pieces.simplices[:, 1:] - pieces.simplices[:, :1]
        volume = torch.linalg.det(spans).abs().sum() / math.factorial(self.dim)
        volume += (pieces.boxes.high - pieces.boxes.low).prod(1).sum()
        sides.view(-1)[pieces.boxes.origins] = 1
        for origins in (pieces.simplex_origins, pieces.facet_origins):
            sides.view(-1)[origins] = 0
        return Survey(edges, sides, self._with_rules(pieces.facets)), float(volume)

    @cached_property
    def _search(self) -> FacetSearch:
        """Among the facets and their periodic images."""
        facets, extents = self.survey.facets, enumerate(self.domain.extents)
        shifts = product(*((0, -size, size) if i in self.periodic else (0,) for i, size in extents))
        images = (
            facets._replace(vertices=facets.vertices + facets.vertices.new_tensor(shift))
            for shift in shifts
        )
        return FacetSearch(Facets(*map(torch.cat, zip(*images, strict=True))))

    def _covers(self, points: Tensor) -> Tensor:
        """Which points are inside. One on the boundary may count either way."""
        nudge = points.new_tensor(ASKEW[: self.dim]) * points.new_tensor(self.domain.extents)
        points = self.domain.wrapped(points, self.periodic) + 1e-3 * ROUNDING * nudge
        found = self._clipper.tiling.covers(points)
        if self.inside is not None and self._mask is None:
            sides = self._lookup(self.survey.sides, points)
            found, rows = found & (sides >= 0), (found & (sides == 0)).nonzero()[:, 0]
            near = points[rows]
            truth = self._clipper.region.truth(lambda own: level_values(own.level, near).sign())
            found[rows] = truth > 0
        return found

    def _lookup(self, table: Tensor, points: Tensor) -> Tensor:
        """The entries of the survey's cells that are nearest to the points."""
        return table[places([edges[1:-1] for edges in self.survey.edges], points)]

    def _in_band(self, points: Tensor, reach: float) -> Tensor:
        """Which points may be within reach of the boundary, or of its periodic images."""
        edges, is_near = list(self.survey.edges), self.survey.sides == 0
        for axis in self.periodic:
            own, period = edges[axis], self.domain.extents[axis]
            edges[axis] = torch.cat([own[:-1] - period, own, own[1:] + period])
            is_near = torch.cat([is_near] * 3, axis)
        is_near = touching(is_near, edges, self.survey.edges, reach)
        return self._lookup(is_near, points) & points.isfinite().all(1)

    def _direction(self, gaps: Tensor, facets: Facets) -> Tensor:
        """Unit vectors along the gaps, or the facets' normals where the gaps are only rounding."""
        lengths = gaps.norm(dim=1, keepdim=True)
        return torch.where(lengths > self._rounding, gaps / lengths, facets.normals)

    def _polished(self, feet: Tensor, directions: Tensor, facets: Facets) -> Tensor:
        """Points of the facets, moved along the directions to the true boundary."""
        levels, rows = self._clipper.levels, (facets.levels >= 0).nonzero()[:, 0]
        steps = directions[rows] * facets.sizes[rows, None] / 8
        ends, numbers = (
            torch.stack([feet[rows] - steps, feet[rows] + steps], 1),
            facets.levels[rows],
        )
        middles = feet[rows, None]
        ends = ends + (self.domain.wrapped(feet[rows], self.periodic)[:, None] - middles)
        values = own_values(levels, numbers, ends)
        crosses = values[:, 0].sign() * values[:, 1].sign() < 0
        found = roots(levels, numbers[crosses], ends[crosses], values[crosses])
        return feet.index_add(0, rows[crosses], found - ends[crosses].mean(1))

    def _with_rules(self, facets: Facets) -> Facets:
        if not any(self.wheres):
            return facets._replace(rules=torch.full_like(facets.rules, 0 if self.wheres else -1))
        return facets._replace(rules=self.rules.first(self.on_boundary(facets), facets.normals))
