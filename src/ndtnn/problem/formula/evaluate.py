"""A formula's values and derivatives at many points at once."""

from typing import NamedTuple

from torch import Tensor

from ndtnn.problem.formula.tree import Node, function_of


class Jet(NamedTuple):
    """A value with its first and second derivatives along the axes that it depends on.

    Keeping only those axes makes a Laplacian cost O(d) for a sum over the axes, not O(d²).
    """

    value: Tensor
    first: dict[int, Tensor]
    second: dict[int, Tensor]


def evaluate(node: Node, points: Tensor) -> Tensor:
    """(N, d) -> (N,)."""
    return differentiate(node, points, order=0).value


def differentiate(node: Node, points: Tensor, order: int) -> Jet:
    """The jet at (N, d) points up to the given order. Derivatives broadcast to (N,)."""
    jet = _jet(node, points.T.contiguous(), order)
    return jet._replace(value=jet.value.expand(len(points)))


def _jet(node: Node, coordinates: Tensor, order: int) -> Jet:
    if node.kind == "number":
        return Jet(coordinates.new_full((), node.value), {}, {})
    if node.kind == "coordinate":
        axis = int(node.value)
        return Jet(coordinates[axis], {axis: coordinates.new_ones(())} if order else {}, {})
    a, *others = (_jet(argument, coordinates, order) for argument in node.arguments)
    if node.kind == "+":
        b = others[0]
        return Jet(a.value + b.value, _plus(a.first, b.first), _plus(a.second, b.second))
    if node.kind == "*":
        return _product(a, others[0], order)
    function = function_of(node)
    value = function.value(a.value)
    if not order:
        return Jet(value, {}, {})
    slope, second = function.first(a.value, value), {}
    if order == 2:
        bend = function.second(a.value, value)
        second = _plus({i: bend * v * v for i, v in a.first.items()}, _times(a.second, slope))
    return Jet(value, _times(a.first, slope), second)


def _product(a: Jet, b: Jet, order: int) -> Jet:
    first = _plus(_times(a.first, b.value), _times(b.first, a.value))
    second = _plus(_times(a.second, b.value), _times(b.second, a.value))
    if order == 2:
        second = _plus(second, {i: 2 * v * b.first[i] for i, v in a.first.items() if i in b.first})
    return Jet(a.value * b.value, first, second)


def _times(entries: dict[int, Tensor], factor: Tensor) -> dict[int, Tensor]:
    return {axis: entry * factor for axis, entry in entries.items()}


def _plus(a: dict[int, Tensor], b: dict[int, Tensor]) -> dict[int, Tensor]:
    return a | {axis: a[axis] + entry if axis in a else entry for axis, entry in b.items()}
