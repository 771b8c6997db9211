"""A datum that jumps, in a form that can be stored. It tells a point's side of the jump."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ndtnn.grids import masks
from ndtnn.grids.hats import Hats
from ndtnn.grids.lattice import Lattice
from ndtnn.grids.problem import GridProblem
from ndtnn.problem.cells import Cells
from ndtnn.problem.data import Datum, Formula, Samples
from ndtnn.problem.formula.evaluate import evaluate
from ndtnn.problem.formula.tree import Node

PIXELS = (1024, 16, 5)  # Along each axis of a cell, by dimension.
MOST_PIXELS = 2**22


@dataclass(frozen=True)
class Guide:
    """A formula or an image is kept as it is. Any other is sampled on pixels beside its jumps.

    `state` has the `formula` as nested lists; or the `image` and its `bounds`; or the `pixels` of
    the cells whose lowest corners are the nodes `corners`.
    """

    state: Mapping[str, Any]

    @classmethod
    def of(
        cls, problem: GridProblem, datum: Datum | Samples, time: float | None, hats: Hats
    ) -> "Guide":
        if type(datum) is Formula:
            node = datum.node if time is None else datum.node.fixed(problem.dim, time)
            return cls({"formula": _nested(node)})
        if isinstance(datum, Cells):
            image = torch.tensor(datum.array, dtype=torch.float64, device=problem.device)
            return cls({"image": image, "bounds": datum.bounds})
        lattice = hats.lattice
        is_split = hats.spread(hats.sides.jumps.sum(1)).view(lattice.sizes) > 0
        steps = (masks.corner_counts(lattice, is_split) > 0).nonzero()
        count = min(
            PIXELS[lattice.dim - 1], max(2, int((MOST_PIXELS / len(steps)) ** (1 / lattice.dim)))
        )
        within = steps.new_ones([count] * lattice.dim).nonzero().double()
        points = masks.positions(lattice, steps[:, None] + (within + 0.5) / count).flatten(0, 1)
        is_inside = problem.shape.covers(points)
        pixels = points.new_full((len(points),), torch.nan)
        pixels[is_inside] = problem.values(datum, points[is_inside], time)
        corners = (steps * masks.strides(lattice)).sum(1)
        return cls({"pixels": pixels.view(-1, *[count] * lattice.dim), "corners": corners})

    def __call__(self, lattice: Lattice, points: Tensor) -> Tensor:
        """(P,) values at points beside a jump. They are NaN where none is known."""
        state = self.state
        if "formula" in state:
            return evaluate(_node(state["formula"]), points)
        if "image" in state:
            low, high = points.new_tensor(state["bounds"]).T
            return state["image"][_pixel((points - low) / (high - low), state["image"].shape)]
        corners = lattice.stencil(points)[0][:, 0].contiguous()
        cells = torch.searchsorted(state["corners"], corners).clamp_max(len(state["corners"]) - 1)
        lowest = masks.positions(lattice, masks.indices(lattice, corners))
        shares = (points - lowest) / points.new_tensor(lattice.spacings)
        return state["pixels"][cells, *_pixel(shares, state["pixels"].shape[1:])]


def _pixel(shares: Tensor, shape: torch.Size) -> tuple[Tensor, ...]:
    counts = shares.new_tensor(shape)
    return tuple((shares * counts).clamp_min(0).minimum(counts - 1).long().T)


def _nested(node: Node) -> list[Any]:
    return [node.kind, float(node.value), *map(_nested, node.arguments)]


def _node(nested: list[Any]) -> Node:
    kind, value, *arguments = nested
    return Node(kind, tuple(map(_node, arguments)), value)
