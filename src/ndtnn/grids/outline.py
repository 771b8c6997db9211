"""A Python function's shape as numbers that can be stored: facets, each with a quadratic bulge."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ndtnn.grids.facets import Facets, FacetSearch
from ndtnn.grids.survey import Survey
from ndtnn.problem.data import Datum

# At a sharp corner two facets are equally near, and only one tells the side. With each cut back
# from its vertices by this share of the smallest facet's box, that one is the nearer.
CUT_BACK = 1e-3


@dataclass(frozen=True, eq=False)
class Outline(Datum):
    """As a level function, it is the height of the boundary over a point, along the normal."""

    survey: Survey
    bulges: (
        Tensor  # (F, d, d): the boundary's height over a facet, as a form in barycentric weights.
    )

    @classmethod
    def of(cls, survey: Survey, lifted: Callable[[Tensor, Facets], Tensor]) -> "Outline":
        """`lifted` moves a point of each facet along its normal to the true boundary."""
        facets, dim = survey.facets, len(survey.edges)
        heights = facets.vertices.new_zeros(len(facets.areas), dim, dim)
        for i, j in torch.triu_indices(dim, dim).T.tolist():
            points = (facets.vertices[:, i] + facets.vertices[:, j]) / 2
            rise = ((lifted(points, facets) - points) * facets.normals).sum(1)
            heights[:, i, j] = heights[:, j, i] = rise
        ends = heights.diagonal(dim1=1, dim2=2)
        return cls("inside", survey, 2 * heights - (ends[:, None] + ends[:, :, None]) / 2)

    def lifted(self, feet: Tensor, numbers: Tensor) -> Tensor:
        """Points of the images with these numbers in the survey, moved to the boundary."""
        facets = self.survey.images
        vertices, normals = facets.vertices[numbers], facets.normals[numbers]
        axes = torch.cat([normals[:, None], vertices[:, 1:] - vertices[:, :1]], 1)
        weights = torch.linalg.solve_ex(axes.mT, feet - vertices[:, 0])[0].nan_to_num().clamp(0, 1)
        weights[:, 0] = 1 - weights[:, 1:].sum(1)
        bulges = self.bulges[numbers % len(self.bulges)]
        return feet + torch.einsum("pi,pij,pj->p", weights, bulges, weights)[:, None] * normals

    def values(self, points: Tensor, normals: Tensor) -> Tensor:
        rows, numbers, feet = self._search(points, math.inf)
        gaps, values = self.lifted(feet, numbers) - points[rows], torch.ones_like(points[:, 0])
        values[rows] = (gaps * self.survey.images.normals[numbers]).sum(1)
        sides = self.survey.side(points)
        return torch.where(sides == 0, values, sides * values.abs())

    @cached_property
    def _search(self) -> FacetSearch:
        facets = self.survey.images
        if not len(facets.sizes):
            return self.survey.search
        inwards = facets.vertices.mean(1, keepdim=True) - facets.vertices
        shares = (CUT_BACK * facets.sizes.min() / inwards.norm(dim=2, keepdim=True)).clamp_max(0.5)
        return FacetSearch(facets.vertices + shares * inwards, facets.normals)
