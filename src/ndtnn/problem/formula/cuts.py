"""A formula cut at an axis: each side is a few numbers, so that a value costs O(1) and not O(d).

Every sum and product in the tree keeps the total of its operands that lie wholly on one side. Those
m totals are that side's *summary*, an (m, C, …) tensor. Of its C channels the first is the value.
At order 1, the second is the derivative along the normal. At order 2, the second is the Laplacian
over that side's axes, and the rest are the gradient. Only the gradients' inner products matter, so
a QR decomposition keeps them in few directions.
"""

import math
from collections import Counter
from collections.abc import Hashable
from functools import reduce

import torch
from torch import Tensor

from ndtnn.problem.formula.jets import Jet
from ndtnn.problem.formula.tree import Node

LEFT, RIGHT, HERE = range(3)
MAX_TOTALS = 48  # With more, a summary costs more than the coordinates would.
MAX_OPEN_NODES = 400  # Nodes that span the average axis: each is evaluated for every value.
SPARE_DIRECTIONS = 6  # Rotating at every axis would cost more than carrying these.


class Cuts:
    """The cuts of a formula at every axis, for its derivatives up to `order`.

    A node is referred to by its index in `nodes`. The last node is a sum whose one term is the
    formula. `spans` has each node's first and last axis.
    """

    def __init__(self, formula: Node, dim: int, order: int) -> None:
        self.dim, self.order = dim, order
        self.nodes = [*(part for part in formula.parts if part.axes), Node("+")]
        numbering = {node: index for index, node in enumerate(self.nodes)}
        self.operands = [[numbering[a] for a in node.operands if a.axes] for node in self.nodes]
        self.operands[-1] = [numbering[formula]]
        self.spans = [(min(node.axes), max(node.axes)) for node in self.nodes[:-1]] + [(-1, dim)]
        self.numbers = [[a.value for a in node.operands if not a.axes] for node in self.nodes]
        self.open: list[dict[int, list[int]]] = []  # At each axis: nodes and operands that span it.
        self.totalled: list[list[list[int]]] = []  # For each side and axis: the nodes with a total.

    @classmethod
    def of(cls, formula: Node, dim: int, order: int) -> "Cuts | None":
        """None for a number, and for a formula that ties too many far axes together."""
        if not formula.axes:
            return None
        cuts = cls(formula, dim, order)
        if sum(last + 1 - first for first, last in cuts.spans) > MAX_OPEN_NODES * dim:
            return None
        cuts._index()
        most = max(len(nodes) for side in cuts.totalled for nodes in side)
        return cuts if most <= MAX_TOTALS else None

    def unusual_axes(self) -> list[int]:
        """The axes that enter the formula in another way than most do."""
        uses: list[list[str]] = [[] for _ in range(self.dim)]
        for node, operands in zip(self.nodes, self.operands, strict=True):
            for first, last in (self.spans[i] for i in operands):
                if first == last:
                    uses[first].append(node.kind)
        kinds = [tuple(sorted(used_by)) for used_by in uses]
        counts = Counter(kinds)
        return sorted(
            (axis for axis, kind in enumerate(kinds) if kind and 2 * counts[kind] < self.dim),
            key=lambda axis: counts[kinds[axis]],
        )

    def signature(self, axis: int) -> Hashable:
        """The formula as a function of one axis and the summaries. Most axes of a sum share it."""
        numbering = {i: number for number, i in enumerate(self.open[axis])}
        return tuple(
            (
                self.nodes[i].kind,
                self.nodes[i].arguments and self.nodes[i].value,  # A coordinate's is its axis.
                tuple(self.numbers[i]),
                tuple(numbering[j] for j in operands),
                tuple(i in side[axis] for side in self.totalled),
            )
            for i, operands in self.open[axis].items()
        )

    def blank(self, like: Tensor) -> Tensor:
        """The summary of no axes, for as many points as `like` has."""
        return like.new_zeros(0, 1 + min(self.order, 1), len(like))

    def advance(self, side: int, axis: int, summary: Tensor, x: Tensor, sides: Tensor) -> Tensor:
        """Extend a side's (m, C, N) summary by the axis. `sides` is ±1 on its faces, and else 0."""
        totals, end = self._totals(side, axis, summary), 1 - side
        closing = [i for i in self.open[axis] if self.spans[i][end] == axis]
        jets = self._jets(axis, closing, [totals], x, sides)
        width = summary.shape[1] + (self.order == 2)
        totalled = self.totalled[side][axis + 1 - 2 * side]
        packed = x.new_zeros(len(totalled), width, len(x))
        for row, i in zip(packed, totalled, strict=True):
            parts = [jets[j] for j in self.open[axis][i] if j in jets]
            jet = self._joined(i, [totals[i], *parts] if i in totals else parts)
            row[0] = jet.value
            for entry in (jet.second if self.order == 2 else jet.first).values():
                row[1] += entry
            for key, entry in jet.first.items() if self.order == 2 else ():
                row[slice(-1, None) if key == HERE else slice(2, -1)] = entry
        if width - 2 <= len(packed) + SPARE_DIRECTIONS:
            return packed
        gradient = torch.linalg.qr(packed[:, 2:].permute(2, 1, 0), mode="r").R
        return torch.cat([packed[:, :2], gradient.permute(2, 1, 0)], dim=1)

    def jet(self, axis: int, left: Tensor, x: Tensor, sides: Tensor, right: Tensor) -> Jet:
        """The formula's jet. `x`, `sides` and the summaries' last dimensions broadcast."""
        totals = [self._totals(LEFT, axis, left), self._totals(RIGHT, axis, right)]
        return self._jets(axis, list(self.open[axis]), totals, x, sides)[len(self.nodes) - 1]

    def _index(self) -> None:
        self.open = [{} for _ in range(self.dim)]
        # One more entry, for a side that has taken in every axis. The right side's is at −1.
        self.totalled = [[[] for _ in range(self.dim + 1)] for _ in (LEFT, RIGHT)]
        for i, (first, last) in enumerate(self.spans):
            for axis in range(max(first, 0), min(last + 1, self.dim)):
                self.open[axis][i] = []
            spans = [self.spans[j] for j in self.operands[i]]
            for j, (start, stop) in zip(self.operands[i], spans, strict=True):
                for axis in range(start, stop + 1):
                    self.open[axis][i].append(j)
            for axis in range(min((span[1] for span in spans), default=last) + 1, last + 1):
                self.totalled[LEFT][axis].append(i)
            for axis in range(first, max((span[0] for span in spans), default=first)):
                self.totalled[RIGHT][axis].append(i)

    def _totals(self, side: int, axis: int, summary: Tensor) -> dict[int, Jet]:
        totals = {}
        for i, row in zip(self.totalled[side][axis], summary, strict=True):
            if self.order == 2:
                totals[i] = Jet(row[0], {side: row[2:]}, {side: row[1]})
            else:
                totals[i] = Jet(row[0], {HERE: row[1]} if self.order else {}, {})
        return totals

    def _jets(
        self, axis: int, wanted: list[int], totals: list[dict[int, Jet]], x: Tensor, sides: Tensor
    ) -> dict[int, Jet]:
        jets: dict[int, Jet] = {}
        for i in wanted:
            node, numbers = self.nodes[i], self.numbers[i]
            parts = [side[i] for side in totals if i in side]
            parts += [jets[j] for j in self.open[axis][i]]
            if node.kind == "coordinate":
                derivative = x.new_ones([1] * (x.ndim + 1)) if self.order == 2 else sides
                jets[i] = Jet(x, {HERE: derivative} if self.order else {}, {})
            elif node.kind not in ("+", "*"):
                jets[i] = parts[0].through(node, self.order, _dot)
            elif not numbers:
                jets[i] = self._joined(i, parts)
            elif node.kind == "*":
                jets[i] = self._joined(i, parts).scaled(math.prod(numbers))
            else:
                jet = self._joined(i, parts)
                jets[i] = jet._replace(value=jet.value + sum(numbers))
        return jets

    def _joined(self, i: int, parts: list[Jet]) -> Jet:
        if self.nodes[i].kind == "+":
            return reduce(Jet.plus, parts)
        return reduce(lambda a, b: a.times(b, self.order, _dot), parts)


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(0)
