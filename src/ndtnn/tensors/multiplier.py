"""A coefficient that is held only on the axes along which it varies."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ndtnn.tensors.algebra import normalised, rounded
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.quadrature import Panels
from ndtnn.tensors.separated import Separated


@dataclass(frozen=True, eq=False)
class Multiplier:
    """x ↦ function(x[axes]) on the unit box, for one or more rising `axes`.

    Each of d coefficients that depend on a few neighbours then costs O(1), and not O(d).
    """

    axes: tuple[int, ...]
    function: Separated

    @classmethod
    def constant(cls, value: float, axis: int, device: torch.device) -> "Multiplier":
        return cls((axis,), Separated.one([whole_axis(device)]).times(value))

    @classmethod
    def rounded(cls, axes: Sequence[int], function: Separated, tolerance: float) -> "Multiplier":
        """A function of these axes, less those along which it is constant to the tolerance."""
        function = rounded(function, tolerance)
        kept, cores, carried = list[int](), list[Tensor](), function.cores[0].new_ones(1, 1)
        for number, (basis, core) in enumerate(zip(function.bases, function.cores, strict=True)):
            means = function.grid[number].weights @ basis
            is_needed = not kept and number + 1 == len(axes)
            if is_needed or (basis - means).abs().max() > tolerance:
                kept.append(number)
                cores.append(torch.tensordot(carried, core, dims=1))
                carried = torch.eye(core.shape[2], dtype=core.dtype, device=core.device)
            else:
                carried = carried @ (means @ core)
        cores[-1] = cores[-1] @ carried
        grid, bases = [function.grid[n] for n in kept], [function.bases[n] for n in kept]
        function = normalised(Separated(grid, bases, cores, function.scale))
        return cls(tuple(axes[number] for number in kept), function)

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Multiplier":
        return cls(tuple(state["axes"]), Separated.from_state(state["function"]))

    def state(self) -> dict[str, Any]:
        return {"axes": self.axes, "function": self.function.state()}

    def to(self, device: torch.device) -> "Multiplier":
        return replace(self, function=self.function.to(device))

    def times(self, number: float) -> "Multiplier":
        return replace(self, function=self.function.times(number))

    def __call__(self, points: Tensor) -> Tensor:
        """(N, d) -> (N,)."""
        return self.function(points[:, list(self.axes)])

    def on_all_axes(self, dim: int) -> Separated:
        function = normalised(self.function)
        pairs = zip(function.axis_functions, function.cores, strict=True)
        own = dict(zip(self.axes, pairs, strict=True))
        panels = whole_axis(function.device)
        one = AxisFunctions(panels, panels.nodes.new_ones(1, 1))
        bases, cores = [], list[Tensor]()
        for axis in range(dim):
            passing = one.values.new_ones(cores[-1].shape[2] if cores else 1).diag()[:, None]
            basis, core = own.get(axis, (one, passing))
            bases.append(basis)
            cores.append(core)
        grid, values = [basis.panels for basis in bases], [basis.values for basis in bases]
        return Separated(grid, values, cores, function.scale)


def whole_axis(device: torch.device) -> Panels:
    """The unit interval, with room for a constant."""
    return Panels(torch.tensor([0, 1], dtype=torch.float64, device=device), 1)
