"""Which boundary rule holds at a point of a shape's boundary: the first whose `where` does."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ndtnn.errors import InputError, excerpt
from ndtnn.grids.facets import Facets
from ndtnn.grids.levels import level_values
from ndtnn.problem.domain import Domain, describe_point
from ndtnn.problem.formula.tree import Node
from ndtnn.problem.predicates import Level, Predicate

ON_A_CURVE = 1e-7  # Of the extents: a curve so near to the boundary is the boundary.
# Where two curves touch, or a rule ends, facets this small a share of the boundary may go astray.
NEGLIGIBLE = 1e-7


class Rules:
    def __init__(self, wheres: Sequence[str | None], domain: Domain, mask: Tensor | None) -> None:
        self.wheres, self.extents = wheres, domain.extents
        self.regions = [
            Predicate.parse(where, domain.dim, with_equations=True) if where else Predicate()
            for where in wheres
        ]
        counts = () if mask is None else mask.shape
        self.pixel = [extent / count for extent, count in zip(self.extents, counts, strict=False)]

    @property
    def dividers(self) -> list[Level]:
        """The level functions at whose zeros one rule may give way to another."""
        comparisons = (own for region in self.regions for own in region.comparisons)
        return [own.level for own in comparisons if own.kind != "="]

    def first(self, points: Tensor, normals: Tensor) -> Tensor:
        """(P,) numbers of the rules, or −1."""
        rules = torch.full((len(points),), -1, device=points.device)
        for number, region in enumerate(self.regions):
            rules[(rules < 0) & self._holds(region, points, normals)] = number
        return rules

    def check(self, facets: Facets, points: Tensor) -> None:
        """Refuse a `where` that takes nothing, and a part of the boundary that no rule takes."""
        least = NEGLIGIBLE * facets.areas.sum()
        for number, (where, region) in enumerate(zip(self.wheres, self.regions, strict=True)):
            if where and not (facets.rules == number).any():
                fault = "earlier rules took all its boundary; move it up or remove it"
                if not self._holds(region, points, facets.normals).any():
                    fault = (
                        f"{excerpt(where)} matches no boundary; write the equation of a face, or "
                        "of a curve of 'inside' with the same numbers, or select by inequalities"
                    )
                raise InputError(f"boundary rule {number + 1}: {fault}")
        if (free := facets.areas * (facets.rules < 0)).sum() > least:
            raise InputError(
                f"boundary: the part at {describe_point(points[free.argmax()])} has no rule; "
                "add one, or end with '- {neumann: 0}'"
            )

    def _holds(self, region: Predicate, points: Tensor, normals: Tensor) -> Tensor:
        """A comparison is judged just inside and just outside, so that rounding decides none."""
        step = ON_A_CURVE * points.new_tensor(self.extents) * normals

        def compare(own: Predicate) -> Tensor:
            steps = torch.stack([step, -step])
            if own.kind == "=" and self.pixel and _is_oblique(own.level):
                # A mask's stairs follow such a curve only to within a pixel.
                signs = torch.cartesian_prod(*[points.new_tensor([-1, 1])] * len(self.pixel))
                steps = (signs.view(-1, len(self.pixel)) * points.new_tensor(self.pixel))[:, None]
            least, most = level_values(own.level, points + steps).aminmax(dim=0)
            holds = {">": least > 0, ">=": most >= 0, "=": (least <= 0) & (most >= 0)}[own.kind]
            return holds.to(torch.int8) * 2 - 1

        return region.truth(compare) > 0


def _is_oblique(level: Level) -> bool:
    return isinstance(level, Node) and len(level.axes) > 1
