"""The tree of a parsed formula, and the functions that may stand in it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor


@dataclass(frozen=True)
class Node:
    """A `number`, a `coordinate` (its value is the axis), `+`, `*`, `^`, `%` or a function's name.

    `^` raises its one argument to the power `value`, and `%` takes it modulo `value`.
    """

    kind: str
    arguments: tuple["Node", ...] = ()
    value: float = 0.0

    @cached_property
    def axes(self) -> frozenset[int]:
        """The axes that the value depends on."""
        if self.kind == "coordinate":
            return frozenset([int(self.value)])
        return frozenset().union(*(argument.axes for argument in self.arguments))

    @cached_property
    def size(self) -> int:
        return 1 + sum(argument.size for argument in self.arguments)

    @cached_property
    def shape(self) -> str:
        """The tree without its numbers and axes. The terms of a sum(…) share one."""
        value = repr(float(self.value)) if self.kind in ("^", "%") else ""
        return f"{self.kind}{value}({','.join(argument.shape for argument in self.arguments)})"

    @cached_property
    def operands(self) -> tuple["Node", ...]:
        """All the terms of a sum, or factors of a product; otherwise the arguments."""
        if len(self.arguments) != 2:
            return self.arguments
        first, second = (a.operands if a.kind == self.kind else (a,) for a in self.arguments)
        return first + second

    @cached_property
    def parts(self) -> tuple["Node", ...]:
        """This node, its operands and theirs: each once, and after its own operands."""
        found: dict[Node, None] = {}

        def visit(node: Node) -> None:
            if node not in found:
                for operand in node.operands:
                    visit(operand)
                found[node] = None

        visit(self)
        return tuple(found)

    @cached_property
    def _hash(self) -> int:
        return hash((self.kind, self.arguments, self.value))

    def __hash__(self) -> int:
        return self._hash

    def moved(self, axes: Mapping[int, int]) -> "Node":
        """The same formula in other coordinates."""
        if self.kind == "coordinate":
            return Node(self.kind, value=axes[int(self.value)])
        return Node(self.kind, tuple(a.moved(axes) for a in self.arguments), self.value)

    def fixed(self, axis: int, value: float) -> "Node":
        """The formula with a number for one coordinate."""
        if axis not in self.axes:
            return self
        if self.kind == "coordinate":
            return number(value)
        arguments = [argument.fixed(axis, value) for argument in self.arguments]
        if len(arguments) == 1:
            return apply(self.kind, arguments[0], self.value)
        return (sum_of if self.kind == "+" else product_of)(arguments)


class Function(NamedTuple):
    """A function with its first two derivatives, each given the argument x and the value y."""

    value: Callable[[Tensor], Tensor]
    first: Callable[[Tensor, Tensor], Tensor]
    second: Callable[[Tensor, Tensor], Tensor]


def _zero(x: Tensor, y: Tensor) -> Tensor:
    return torch.zeros_like(x)


def _step(x: Tensor) -> Tensor:
    return torch.where(x.isnan(), x, (x >= 0).to(x.dtype))


def _erf_derivative(x: Tensor, y: Tensor) -> Tensor:
    return 2 / math.sqrt(math.pi) * torch.exp(-x * x)


FUNCTIONS = {
    "exp": Function(torch.exp, lambda x, y: y, lambda x, y: y),
    "log": Function(torch.log, lambda x, y: 1 / x, lambda x, y: -1 / x**2),
    "sin": Function(torch.sin, lambda x, y: x.cos(), lambda x, y: -y),
    "cos": Function(torch.cos, lambda x, y: -x.sin(), lambda x, y: -y),
    "tan": Function(torch.tan, lambda x, y: 1 + y**2, lambda x, y: 2 * y * (1 + y**2)),
    "sinh": Function(torch.sinh, lambda x, y: x.cosh(), lambda x, y: y),
    "cosh": Function(torch.cosh, lambda x, y: x.sinh(), lambda x, y: y),
    "tanh": Function(torch.tanh, lambda x, y: 1 - y**2, lambda x, y: -2 * y * (1 - y**2)),
    "asin": Function(torch.asin, lambda x, y: 1 / y.cos(), lambda x, y: x / y.cos() ** 3),
    "acos": Function(torch.acos, lambda x, y: -1 / y.sin(), lambda x, y: -x / y.sin() ** 3),
    "atan": Function(
        torch.atan, lambda x, y: 1 / (1 + x**2), lambda x, y: -2 * x / (1 + x**2) ** 2
    ),
    "erf": Function(torch.erf, _erf_derivative, lambda x, y: -2 * x * _erf_derivative(x, y)),
    "abs": Function(torch.abs, lambda x, y: x.sign(), _zero),
    "sign": Function(lambda x: _step(x) - _step(-x), _zero, _zero),
    "step": Function(_step, _zero, _zero),
    "floor": Function(torch.floor, _zero, _zero),
}
JUMPS = ("step", "sign", "floor", "%")


def function_of(node: Node) -> Function:
    """The function that a node of one argument applies."""
    if node.kind == "%":
        return Function(lambda x: x % node.value, lambda x, y: torch.ones_like(x), _zero)
    if node.kind != "^":
        return FUNCTIONS[node.kind]
    p = node.value
    return Function(
        lambda x: x**p, lambda x, y: p * x ** (p - 1), lambda x, y: p * (p - 1) * x ** (p - 2)
    )


def stored_tree(root: Node) -> list[tuple[str, list[int], float]]:
    """Each node once, after its arguments, which it names by their places in the list."""
    places: dict[Node, int] = {}

    def visit(node: Node) -> None:
        if node not in places:
            for argument in node.arguments:
                visit(argument)
            places[node] = len(places)

    visit(root)
    return [(node.kind, [places[own] for own in node.arguments], node.value) for node in places]


def restored_tree(stored: Sequence[tuple[str, Sequence[int], float]]) -> Node:
    nodes: list[Node] = []
    for kind, arguments, value in stored:
        nodes.append(Node(kind, tuple(nodes[place] for place in arguments), value))
    return nodes[-1]


def by_shape(nodes: Sequence[Node]) -> list[list[int]]:
    """The nodes' indices, grouped by their shape and their number of axes."""
    groups: dict[tuple[str, int], list[int]] = {}
    for index, node in enumerate(nodes):
        groups.setdefault((node.shape, len(node.axes)), []).append(index)
    return list(groups.values())


def number(value: float) -> Node:
    return Node("number", value=value)


def apply(kind: str, argument: Node, value: float = 0.0) -> Node:
    """A function or power of `argument`; a number if the argument is one."""
    node = Node(kind, (argument,), value)
    if argument.kind != "number":
        return node
    constant = torch.tensor(argument.value, dtype=torch.float64, device="cpu")
    return number(float(function_of(node).value(constant)))


def power(base: Node, exponent: Node) -> Node:
    if exponent.kind != "number":
        return apply("exp", product_of([exponent, apply("log", base)]))
    if exponent.value in (0, 1):
        return base if exponent.value else number(1)
    if exponent.value == -1 and base.kind == "^":
        return power(base.arguments[0], number(-base.value))
    return apply("^", base, exponent.value)


def modulo(dividend: Node, divisor: Node) -> Node:
    """The remainder, with the divisor's sign. By a number it is exact, as floor(t) % 7 needs."""
    if divisor.kind == "number":
        return apply("%", dividend, divisor.value)
    quotient = apply("floor", product_of([dividend, power(divisor, number(-1))]))
    return sum_of([dividend, negative(product_of([divisor, quotient]))])


def negative(node: Node) -> Node:
    return product_of([number(-1), node])


def sum_of(nodes: Sequence[Node]) -> Node:
    return _combine("+", nodes, sum(n.value for n in nodes if n.kind == "number"), 0)


def product_of(nodes: Sequence[Node]) -> Node:
    return _combine("*", nodes, math.prod(n.value for n in nodes if n.kind == "number"), 1)


def _combine(kind: str, nodes: Sequence[Node], constant: float, neutral: float) -> Node:
    """Join the nodes in a balanced tree, so that a long sum is not a deep one."""
    level = [node for node in nodes if node.kind != "number"]
    if constant != neutral or not level:
        level.insert(0, number(constant))
    while len(level) > 1:
        pairs = [tuple(level[i : i + 2]) for i in range(0, len(level), 2)]
        level = [Node(kind, pair) if len(pair) == 2 else pair[0] for pair in pairs]
    return level[0]
