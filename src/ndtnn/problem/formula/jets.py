"""A formula's first and second derivatives at many points at once."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.problem.formula.tree import Node, function_of

Dot = Callable[[Tensor, Tensor], Tensor]


class Jet(NamedTuple):
    """A value with its first and second derivatives along the directions that it depends on.

    Keeping only those makes a Laplacian cost O(d) for a sum over the axes, not O(d²). An entry
    may stand for several directions: `first` then stacks them, `second` is their sum, and the
    rules take a `dot` that sums over the stack.
    """

    value: Tensor
    first: dict[int, Tensor]
    second: dict[int, Tensor]

    def plus(self, other: "Jet") -> "Jet":
        first, second = _plus(self.first, other.first), _plus(self.second, other.second)
        return Jet(self.value + other.value, first, second)

    def scaled(self, factor: float) -> "Jet":
        return Jet(self.value * factor, _times(self.first, factor), _times(self.second, factor))

    def times(self, other: "Jet", order: int, dot: Dot = torch.mul) -> "Jet":
        first = _plus(_times(self.first, other.value), _times(other.first, self.value))
        second = _plus(_times(self.second, other.value), _times(other.second, self.value))
        if order == 2:
            shared = [i for i in self.first if i in other.first]
            second = _plus(second, {i: 2 * dot(self.first[i], other.first[i]) for i in shared})
        return Jet(self.value * other.value, first, second)

    def through(self, node: Node, order: int, dot: Dot = torch.mul) -> "Jet":
        """The jet of the function that a node of one argument applies."""
        function = function_of(node)
        value = function.value(self.value)
        if not order:
            return Jet(value, {}, {})
        derivative, second = function.first(self.value, value), {}
        if order == 2:
            curvature = function.second(self.value, value)
            curved = {i: curvature * dot(v, v) for i, v in self.first.items()}
            second = _plus(curved, _times(self.second, derivative))
        return Jet(value, _times(self.first, derivative), second)


def differentiate(node: Node, points: Tensor, order: int) -> Jet:
    """The jet along the axes at (N, d) points, up to an order. Derivatives broadcast to (N,)."""
    jet = _jet(node, points.T.contiguous(), order)
    return jet._replace(value=jet.value.expand(len(points)))


def _jet(node: Node, coordinates: Tensor, order: int) -> Jet:
    if node.kind == "number":
        return Jet(coordinates.new_full((), node.value), {}, {})
    if node.kind == "coordinate":
        axis = int(node.value)
        return Jet(coordinates[axis], {axis: coordinates.new_ones(())} if order else {}, {})
    a, *others = (_jet(argument, coordinates, order) for argument in node.arguments)
    if not others:
        return a.through(node, order)
    return a.plus(others[0]) if node.kind == "+" else a.times(others[0], order)


def _times(entries: dict[int, Tensor], factor: Tensor | float) -> dict[int, Tensor]:
    return {axis: entry * factor for axis, entry in entries.items()}


def _plus(a: dict[int, Tensor], b: dict[int, Tensor]) -> dict[int, Tensor]:
    return a | {axis: a[axis] + entry if axis in a else entry for axis, entry in b.items()}
