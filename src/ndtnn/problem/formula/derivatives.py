"""A formula's derivative, as a formula. Like a jet, it takes a jump's derivative for zero."""

import math
from collections.abc import Callable

from ndtnn.problem.formula.tree import Node, apply, negative, number, power, product_of, sum_of

ZERO, ONE = number(0), number(1)


def _square(node: Node) -> Node:
    return apply("^", node, 2)


# Each function's derivative, given its argument x and its value y.
RULES: dict[str, Callable[[Node, Node], Node]] = {
    "exp": lambda x, y: y,
    "log": lambda x, y: power(x, number(-1)),
    "sin": lambda x, y: apply("cos", x),
    "cos": lambda x, y: negative(apply("sin", x)),
    "tan": lambda x, y: sum_of([ONE, _square(y)]),
    "sinh": lambda x, y: apply("cosh", x),
    "cosh": lambda x, y: apply("sinh", x),
    "tanh": lambda x, y: sum_of([ONE, negative(_square(y))]),
    "asin": lambda x, y: apply("^", apply("cos", y), -1),
    "acos": lambda x, y: negative(apply("^", apply("sin", y), -1)),
    "atan": lambda x, y: apply("^", sum_of([ONE, _square(x)]), -1),
    "erf": lambda x, y: times(number(2 / math.sqrt(math.pi)), apply("exp", negative(_square(x)))),
    "abs": lambda x, y: apply("sign", x),
    "^": lambda x, y: times(number(y.value), power(x, number(y.value - 1))),
    "%": lambda x, y: ONE,
    **dict.fromkeys(("sign", "step", "floor"), lambda x, y: ZERO),
}


def derivative(node: Node, axis: int) -> Node:
    if axis not in node.axes:
        return ZERO
    if node.kind == "coordinate":
        return ONE
    slopes = [derivative(argument, axis) for argument in node.arguments]
    if node.kind == "+":
        return sum_of(slopes)
    if node.kind == "*":
        return sum_of([*map(times, slopes, node.arguments[::-1])])
    return times(slopes[0], RULES[node.kind](node.arguments[0], node))


def times(*factors: Node) -> Node:
    return ZERO if ZERO in factors else product_of(factors)
