"""Functions on a union of boxes, held as one separated function for each box."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ndtnn.tensors.algebra import add, distance, inner, norm, plus_constant, total
from ndtnn.tensors.quadrature import Interval, Panels, common_grid
from ndtnn.tensors.separated import Separated

Cell = tuple[Interval, ...]


@dataclass(frozen=True, eq=False)
class Piecewise:
    """Each part's grid spans its own box, its *cell*. The cells do not overlap.

    Two functions that meet in one operation have the same cells, on any grids.
    """

    parts: list[Separated]

    @classmethod
    def cut_from(cls, u: Separated, cells: Sequence[Cell]) -> "Piecewise":
        """u on cells whose ends are edges of its grid."""
        return cls([u.within(cell) for cell in cells])

    @classmethod
    def from_state(cls, state: Sequence[dict[str, Any]]) -> "Piecewise":
        return cls([Separated.from_state(part) for part in state])

    def state(self) -> list[dict[str, Any]]:
        return [part.state() for part in self.parts]

    def to(self, device: torch.device) -> "Piecewise":
        return Piecewise([part.to(device) for part in self.parts])

    @property
    def device(self) -> torch.device:
        return self.parts[0].device

    @cached_property
    def cells(self) -> tuple[Cell, ...]:
        return tuple(part.box for part in self.parts)

    def __call__(self, points: Tensor) -> Tensor:
        """(N, d) points of the cells -> (N,)."""
        return self.by_cell(lambda cell, x: self.parts[cell](x), points)

    def gradient(self, points: Tensor) -> Tensor:
        """(N, d) -> (N, d)."""
        return self.by_cell(lambda cell, x: self.parts[cell].gradient(x), points)

    def by_cell(self, function: Callable[[int, Tensor], Tensor], points: Tensor) -> Tensor:
        """Call `function` with each cell's number and the points in it, and collect the results."""
        if len(self.parts) == 1 or not len(points):
            return function(0, points)
        owners = self._owners(points.detach())
        order = owners.argsort(stable=True)
        cells, counts = owners[order].unique_consecutive(return_counts=True)
        groups = zip(cells.tolist(), points[order].split(counts.tolist()), strict=True)
        return torch.cat([function(cell, x) for cell, x in groups])[order.argsort()]

    def times(self, number: float) -> "Piecewise":
        return Piecewise([part.times(number) for part in self.parts])

    def plus(self, constant: float) -> "Piecewise":
        return (
            Piecewise([plus_constant(part, constant) for part in self.parts]) if constant else self
        )

    def added(self, other: "Piecewise | None", weight: float = 1.0) -> "Piecewise":
        """Plus a multiple of any other function. No rounding blurs the values on short panels."""
        if not other:
            return self
        return Piecewise([add(u, v.times(weight)) for u, v in self.paired_with(other)])

    def minus(self, other: "Piecewise", tolerance: float) -> "Piecewise":
        return Piecewise([total([u, v.times(-1)], tolerance) for u, v in self.paired_with(other)])

    def norm(self) -> float:
        return math.hypot(*map(norm, self.parts))

    def distance(self, other: "Piecewise") -> float:
        return math.hypot(*(distance(u, v) for u, v in self.paired_with(other)))

    def inner(self, other: "Piecewise") -> float:
        return sum(inner(u, v) for u, v in self.paired_with(other))

    def integrals(self) -> list[float]:
        """The integral over each cell."""
        return [inner(part, Separated.one(part.grid)) for part in self.parts]

    def joined(self, tolerance: float) -> Separated:
        """One function on the cells' bounding box, which is zero between them."""
        if len(self.parts) == 1:
            return self.parts[0]
        grid = []
        for axis in zip(*(part.grid for part in self.parts), strict=True):
            edges = torch.cat([panels.edges for panels in axis]).unique()
            every = Panels(edges, max(panels.order for panels in axis))
            grid.append(every.merged(every, every.interval))
        return total([_extended(part, grid) for part in self.parts], tolerance)

    def paired_with(self, other: "Piecewise") -> list[tuple[Separated, Separated]]:
        """On each cell, the two functions on one grid."""
        pairs = zip(self.parts, other.parts, strict=True)
        return [(u.on(grid := common_grid(u.grid, v.grid)), v.on(grid)) for u, v in pairs]

    def _owners(self, points: Tensor) -> Tensor:
        """The cell that each point is deepest in, or nearest to."""
        depths = points.new_full((len(points),), -math.inf)
        owners = torch.zeros(len(points), dtype=torch.int64, device=points.device)
        for cell, (low, high) in enumerate(points.new_tensor(self.cells).transpose(1, 2)):
            depth = torch.minimum(points - low, high - points).amin(1)
            owners, depths = owners.masked_fill(depth > depths, cell), depths.maximum(depth)
        return owners


def _extended(part: Separated, grid: Sequence[Panels]) -> Separated:
    """A cell's function on a larger grid, with zeros outside the cell."""
    bases = []
    for basis, panels in zip(part.axis_functions, grid, strict=True):
        rows = panels.span(basis.interval)
        bases.append(basis.values.new_zeros(len(panels.nodes), basis.values.shape[1]))
        bases[-1][rows] = basis(panels.nodes[rows])
    return replace(part, grid=grid, bases=bases)
