"""Functions of d variables, held as one small basis and one core per axis."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.cores import advance, change_basis, flip
from ndtnn.tensors.measure import Density
from ndtnn.tensors.memory import ENTRIES_AT_ONCE
from ndtnn.tensors.quadrature import Grid, Interval, Panels, interpolated


@dataclass(frozen=True, eq=False)
class Separated:
    """scale · (the cores, contracted with their bases and with each other).

    `bases[i]` is (n, m): m functions at the nodes of `grid[i]`. The cores are all product cores
    or all train cores. The scale is carried apart so that the cores stay near one in size.
    """

    grid: Grid
    bases: list[Tensor]
    cores: list[Tensor]
    scale: float = 1.0

    @classmethod
    def product(cls, grid: Grid, factors: Sequence[Tensor]) -> "Separated":
        """Π_i factors[i], each given as (n,) values at its axis's nodes."""
        return cls(grid, [f[:, None] for f in factors], [f.new_ones(1, 1) for f in factors])

    @classmethod
    def one(cls, grid: Grid) -> "Separated":
        return cls.product(grid, [torch.ones_like(panels.nodes) for panels in grid])

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Separated":
        grid = [Panels(*axis) for axis in zip(state["edges"], state["orders"], strict=True)]
        return cls(grid, state["bases"], state["cores"], state["scale"])

    def state(self) -> dict[str, Any]:
        """Plain containers and tensors, as `torch.load(weights_only=True)` needs."""
        return {
            "edges": [panels.edges for panels in self.grid],
            "orders": [panels.order for panels in self.grid],
            "bases": [basis.clone() for basis in self.bases],
            "cores": [core.clone() for core in self.cores],
            "scale": self.scale,
        }

    def to(self, device: torch.device) -> "Separated":
        if device == self.device:
            return self
        grid = [Panels(panels.edges.to(device), panels.order) for panels in self.grid]
        bases, cores = ([array.to(device) for array in part] for part in (self.bases, self.cores))
        return Separated(grid, bases, cores, self.scale)

    @property
    def device(self) -> torch.device:
        return self.cores[0].device

    @property
    def rank(self) -> int:
        return max(core.shape[-1] for core in self.cores)

    @property
    def box(self) -> tuple[Interval, ...]:
        return tuple(panels.interval for panels in self.grid)

    @property
    def axis_functions(self) -> list[AxisFunctions]:
        """Each axis's basis, as functions of one variable."""
        return [AxisFunctions(*axis) for axis in zip(self.grid, self.bases, strict=True)]

    def __call__(self, points: Tensor) -> Tensor:
        """(N, d) -> (N,), in memory that does not grow with N beyond the result."""
        return self.chunked(self._values, points)

    def gradient(self, points: Tensor) -> Tensor:
        """(N, d) -> (N, d), in O(d) work a point."""
        derivatives = [
            panels.differentiate(b) for panels, b in zip(self.grid, self.bases, strict=True)
        ]
        return self.chunked(lambda chunk: self._gradient(chunk, derivatives), points)

    def chunked(self, function: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
        """Apply a pointwise function to as many points at a time as suit these cores."""
        per_point = max(core[0].numel() for core in self.cores) + self.rank * len(self.cores)
        per_point += 4 * max(panels.order for panels in self.grid)
        return torch.cat([function(c) for c in points.split(max(1, ENTRIES_AT_ONCE // per_point))])

    def times(self, number: float) -> "Separated":
        return replace(self, scale=self.scale * number)

    def on(self, grid: Grid) -> "Separated":
        """The function at the nodes of another grid."""
        bases = [basis.on(panels) for basis, panels in zip(self.axis_functions, grid, strict=True)]
        return replace(self, grid=grid, bases=bases)

    def within(self, box: Sequence[Interval]) -> "Separated":
        """The function on a box whose ends are panel edges."""
        parts = [
            basis.within(interval) for basis, interval in zip(self.axis_functions, box, strict=True)
        ]
        return replace(
            self, grid=[part.panels for part in parts], bases=[part.values for part in parts]
        )

    def thinned(self) -> "Separated":
        """The same function, where no basis has more functions than its core can use."""
        bases, cores = list(self.bases), list(self.cores)
        for axis, core in enumerate(cores):
            by_function = core.movedim(-2, 0)
            if (count := by_function[0].numel()) < len(by_function):
                bases[axis] = bases[axis] @ by_function.flatten(1)
                identity = torch.eye(count, dtype=core.dtype, device=core.device)
                cores[axis] = (
                    identity.view(count, *by_function.shape[1:]).movedim(0, -2).contiguous()
                )
        return replace(self, bases=bases, cores=cores)

    def orthonormalised(self, density: Density | None = None) -> "Separated":
        """The same function in bases that are orthonormal under the quadrature, and the density."""

        @cache  # Axes with the same basis and weights share the work.
        def factors(basis: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
            root = weights.sqrt()[:, None]
            frame, rest = torch.linalg.qr(basis * root)
            return frame / root, rest

        bases, cores = [], []
        for axis, (panels, core) in enumerate(zip(self.grid, self.cores, strict=True)):
            weights = panels.weights * density(axis, panels) if density else panels.weights
            basis, rest = factors(self.bases[axis], weights)
            bases.append(basis)
            cores.append(change_basis(rest, core))
        return replace(self, bases=bases, cores=cores)

    def _values(self, points: Tensor) -> Tensor:
        """The last axes on which all points agree, as a slice's do, are evaluated once."""
        varies = (points != points[:1]).any(0).tolist()
        count = len(varies)
        is_differentiated = points.requires_grad or unpack_dual(points).tangent is not None
        while count > 1 and not (varies[count - 1] or is_differentiated):
            count -= 1
        before, after = points.new_ones(1, 1), points.new_ones(1, 1)
        agreed = [*interpolated(self.grid[count:], self.bases[count:], points[:1, count:])]
        for basis, core in zip(agreed[::-1], self.cores[::-1], strict=False):
            after = advance(after, basis, flip(core))
        varying = interpolated(self.grid[:count], self.bases, points)
        for basis, core in zip(varying, self.cores, strict=False):
            before = advance(before, basis, core)
        return self.scale * (before * after).sum(1)

    def _gradient(self, points: Tensor, derivatives: list[Tensor]) -> Tensor:
        after = [points.new_ones(len(points), 1)]
        mirrored = interpolated(self.grid[:0:-1], self.bases[::-1], points.flip(1))
        for basis, core in zip(mirrored, self.cores[::-1], strict=False):
            after.append(advance(after[-1], basis, flip(core)))
        before, columns = after[0], []
        values, slopes = (interpolated(self.grid, own, points) for own in (self.bases, derivatives))
        for basis, derivative, core in zip(values, slopes, self.cores, strict=True):
            columns.append((advance(before, derivative, core) * after.pop()).sum(1))
            before = advance(before, basis, core)
        return self.scale * torch.stack(columns, dim=1)
