"""A condition on points, such as `inside` or a `where`, as logic over smooth level functions.

A corner is then where two level functions vanish, and a slit has one for each of its sides.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce

import torch
from torch import Tensor

from ndtnn.errors import InputError, excerpt
from ndtnn.problem.data import Datum
from ndtnn.problem.formula.parser import EQUATION, is_stepped, parse_condition
from ndtnn.problem.formula.tree import Node, apply, negative, number, product_of, sum_of

MAX_KINKS = 6  # Of abs, min and max in one comparison. Each doubles its level functions.
POSITIVE = number(1)

Level = Node | Datum


@dataclass(frozen=True)
class Predicate:
    """`and`, `or` or `not` of its parts; or where a `level` is `>`, `>=` or `=` zero.

    By default it is everywhere.
    """

    kind: str = ">"
    parts: tuple["Predicate", ...] = ()
    level: Level = POSITIVE

    @classmethod
    def parse(cls, text: str, dim: int, *, with_equations: bool = False) -> "Predicate":
        region = _region(parse_condition(text, dim, with_equations=with_equations))
        if region is None or any(map(_holds_an_equation, region.comparisons)):
            example = "x^2 + y^2 = 1 and y > 0" if with_equations else "x^2 + y^2 < 1 and y > 0"
            raise InputError(f"expected comparisons such as '{example}', not {excerpt(text)}")
        return region

    @cached_property
    def comparisons(self) -> tuple["Predicate", ...]:
        leaves = (leaf for part in self.parts for leaf in part.comparisons)
        return tuple(dict.fromkeys(leaves)) if self.parts else (self,)

    @property
    def is_face(self) -> bool:
        """Whether it is one equation and some inequalities, all to hold, each linear in an axis."""
        parts = self.parts if self.kind == "and" else (self,)
        is_straight = all(not part.parts and _is_plane(part.level) for part in parts)
        return is_straight and [part.kind for part in parts].count("=") == 1

    def truth(self, compare: Callable[["Predicate"], Tensor]) -> Tensor:
        """1 for true, −1 for false and 0 for undecided, given the same of each comparison."""
        if not self.parts:
            return compare(self)
        values = (part.truth(compare) for part in self.parts)
        if self.kind == "not":
            return -next(values)
        return reduce(torch.minimum if self.kind == "and" else torch.maximum, values)


def _region(node: Node) -> Predicate | None:
    """The logic that the parser wrote as arithmetic on 0 and 1. None if it is anything else."""
    if node.kind == "number":
        return Predicate(">", level=number(2 * node.value - 1)) if node.value in (0, 1) else None
    if node.kind == EQUATION:
        return Predicate("=", level=node.arguments[0])
    if node.kind == "step":
        return _comparison(">=", node.arguments[0])
    if node.kind == "*":
        parts = [part for factor in node.operands if (part := _region(factor))]
        return Predicate("and", tuple(parts)) if len(parts) == len(node.operands) else None
    match node:
        case Node("+", (Node("number", (), 1), Node("*", (Node("number", (), -1), opposite)))):
            if opposite.kind == "step":  # Written so, it is false where its level is undefined.
                return _comparison(">", negative(opposite.arguments[0]))
            return (part := _region(opposite)) and Predicate("not", (part,))
    return None


def _comparison(kind: str, level: Node) -> Predicate:
    """A comparison with zero, taken apart at its kinks if they are few."""
    kinks = [part for part in level.parts if part.kind in ("abs", "step")]
    if kinks and len(kinks) <= MAX_KINKS:
        kink, argument = kinks[0], kinks[0].arguments[0]
        branches = (argument, negative(argument)) if kink.kind == "abs" else (number(1), number(0))
        upper, lower = (_comparison(kind, _replaced(level, kink, branch)) for branch in branches)
        if kind == ">" and _is_multiple(level, kink):
            raise InputError(
                "abs(...) > 0 leaves out a slit of no width, which no grid can hold; give it one, "
                "as in abs(y) > 0.01"
            )
        side = _comparison(">=", argument)
        other_side = Predicate("not", (side,))
        return Predicate(
            "or", (Predicate("and", (side, upper)), Predicate("and", (other_side, lower)))
        )
    if is_stepped(level):  # It may vanish on a whole area, so only its truth is of use.
        sign = 1 if kind == ">=" else -1
        step = apply("step", product_of([number(sign), level]))
        level = product_of([number(sign), sum_of([step, number(-0.5)])])
    return Predicate(kind, level=level)


def _replaced(node: Node, old: Node, new: Node) -> Node:
    if node == old or not node.arguments:
        return new if node == old else node
    arguments = [_replaced(argument, old, new) for argument in node.arguments]
    if len(arguments) == 1:
        return apply(node.kind, arguments[0], node.value)
    if node.kind == "*" and number(0) in arguments:
        return number(0)
    return (sum_of if node.kind == "+" else product_of)(arguments)


def _is_multiple(level: Node, kink: Node) -> bool:
    """Whether a level function is a positive multiple of this abs(…)."""
    at_zero, at_one = (_replaced(level, kink, number(value)) for value in (0, 1))
    is_positive = at_one.kind == "number" and at_one.value > 0
    return kink.kind == "abs" and at_zero == number(0) and is_positive


def _is_plane(level: Level) -> bool:
    linear = ("number", "coordinate", "+", "*")
    return (
        isinstance(level, Node)
        and len(level.axes) == 1
        and all(p.kind in linear for p in level.parts)
    )


def _holds_an_equation(comparison: Predicate) -> bool:
    level = comparison.level
    return isinstance(level, Node) and any(part.kind == EQUATION for part in level.parts)
