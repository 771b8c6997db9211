"""A formula in x, t and the variables. Its parts in x and t alone are evaluated once."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import torch
from torch import Tensor

from ndtnn.problem.data import Datum, Formula
from ndtnn.problem.formula.derivatives import derivative
from ndtnn.problem.formula.evaluate import evaluate
from ndtnn.problem.formula.tree import (
    JUMPS,
    Node,
    function_of,
    number,
    product_of,
    stored_tree,
    sum_of,
)
from ndtnn.problem.pointwise.base import Points, Pointwise, Sampled


@dataclass(frozen=True, eq=False)
class PointwiseFormula(Pointwise):
    """The time is the coordinate after the last of `dim`, and the variables follow it."""

    node: Node
    dim: int

    def at(self, points: Points, times: Tensor) -> Sampled:
        known = {part: self._values(part, points, times) for part in self._parts[1]}
        return _SampledFormula(self, known, times)

    def coefficients(self, name: str) -> Iterator[Datum]:
        return (Formula(name, part) for part in self._parts[1])

    def state(self) -> dict[str, Any]:
        return {"tree": stored_tree(self.node), "dim": self.dim}

    @property
    def has_kinks(self) -> bool:
        parts = (part for part in self.node.parts if has_variables(part, self.dim))
        return any(p.kind in (*JUMPS, "abs") or (p.kind == "^" and p.value % 1) for p in parts)

    @cached_property
    def may_have_poles(self) -> bool:
        return any(
            p.kind == "^" and p.value < 0 and self.dim + 1 in p.axes for p in self.node.parts
        )

    @property
    def has_jumps(self) -> bool:
        """max and min are written with g · step(±g), which is continuous."""
        parts = [part for part in self.node.parts if has_variables(part, self.dim)]
        joined = {
            step
            for product in parts
            for step in product.operands
            if (product.kind, step.kind) == ("*", "step")
            and _factors(step.arguments[0]) <= _factors(product)
        }
        return any(part.kind in JUMPS and part not in joined for part in parts)

    def mixed_parts(self, name: str) -> Iterator[Datum]:
        """Each smooth function of both x and u, with 1 in the place of whatever holds only u."""

        def without_u(node: Node) -> Node:
            if not has_variables(node, self.dim):
                return node
            if min(node.axes) > self.dim:
                return number(1)
            return Node(node.kind, tuple(map(without_u, node.arguments)), node.value)

        for part in self.node.parts:
            is_smooth = part.kind not in ("+", "*", "abs", *JUMPS)
            if is_smooth and has_variables(part, self.dim) and min(part.axes) < self.dim:
                yield Formula(name, without_u(part))

    @property
    def tree(self) -> Node:
        return self._parts[0]

    @cached_property
    def derivatives(self) -> dict[int, Node]:
        used = sorted(axis for axis in self.node.axes if axis > self.dim)
        return {axis - self.dim - 1: derivative(self.tree, axis) for axis in used}

    @cached_property
    def _parts(self) -> tuple[Node, list[Node]]:
        """The formula with its parts in x and t alone grouped together, and those parts."""
        fixed: dict[Node, None] = {}

        def grouped(node: Node) -> Node:
            if not has_variables(node, self.dim):
                fixed.update(dict.fromkeys([node] if node.axes else []))
                return node
            if node.kind not in ("+", "*"):
                return Node(node.kind, tuple(map(grouped, node.arguments)), node.value)
            join = sum_of if node.kind == "+" else product_of
            free = [part for part in node.operands if has_variables(part, self.dim)]
            rest = join([part for part in node.operands if not has_variables(part, self.dim)])
            return join([grouped(rest), *map(grouped, free)])

        return grouped(self.node), list(fixed)

    def _values(self, part: Node, points: Points, times: Tensor) -> Tensor:
        if part.axes == {self.dim}:
            return evaluate(part.moved({self.dim: 0}), times[:, None])[:, None]
        x = points()
        if self.dim not in part.axes:
            return evaluate(part, x)[None]
        return torch.stack([evaluate(part, _with_time(x, time)) for time in times])


class _SampledFormula(Sampled):
    def __init__(self, formula: PointwiseFormula, known: dict[Node, Tensor], like: Tensor) -> None:
        self.formula, self.known, self.like = formula, known, like

    def __call__(self, variables: Sequence[Tensor]) -> Tensor:
        return self._value(self.formula.tree, variables, dict(self.known))

    def slopes(self, variables: Sequence[Tensor], values: Tensor) -> dict[int, Tensor]:
        found, derivatives = self.known | {self.formula.tree: values}, self.formula.derivatives
        return {i: self._value(node, variables, found) for i, node in derivatives.items()}

    def _value(self, node: Node, variables: Sequence[Tensor], found: dict[Node, Tensor]) -> Tensor:
        if node in found:
            return found[node]
        if node.kind == "number":
            return self.like.new_full((1, 1), node.value)
        if node.kind == "coordinate":
            return variables[int(node.value) - self.formula.dim - 1]
        values = [self._value(argument, variables, found) for argument in node.arguments]
        if node.kind in ("+", "*"):
            found[node] = reduce(torch.add if node.kind == "+" else torch.mul, values)
        else:
            found[node] = function_of(node).value(values[0])
        return found[node]


def has_variables(node: Node, dim: int) -> bool:
    return max(node.axes, default=0) > dim


def _factors(node: Node) -> set[Node]:
    return {part for part in (node.operands if node.kind == "*" else [node]) if part.axes}


def _with_time(points: Tensor, time: Tensor) -> Tensor:
    return torch.cat([points, time.expand(len(points), 1)], 1)
