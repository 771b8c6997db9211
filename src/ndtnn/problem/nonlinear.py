"""Sources and Neumann values that depend on the solution u.

Such a datum is a pointwise function of x, t and its *variables*. Those are u, and then the values
of its nonlocal forms, each of which may use the variables before it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ndtnn.errors import InputError
from ndtnn.problem.data import Datum, Formula, PythonFunction, TensorFunction
from ndtnn.problem.domain import Face
from ndtnn.problem.formula.derivatives import derivative
from ndtnn.problem.formula.evaluate import evaluate
from ndtnn.problem.formula.tree import (
    JUMPS,
    Node,
    function_of,
    number,
    product_of,
    restored_tree,
    stored_tree,
    sum_of,
)

DIFFERENCE = 1e-7  # Of u's size: the step of a difference quotient, near float64's square root.

Points = Callable[[], Tensor]  # (Q, d). In many dimensions they cost more than the values do.


class Sampled(ABC):
    """A pointwise function at K times and Q points. Each variable broadcasts to (K, Q)."""

    @abstractmethod
    def __call__(self, variables: Sequence[Tensor]) -> Tensor:
        """Its values, which are not finite where the variables leave its domain."""

    @abstractmethod
    def slopes(self, variables: Sequence[Tensor], values: Tensor) -> dict[int, Tensor]:
        """Its derivative in each variable that it uses, given its own `values`."""


class Pointwise(ABC):
    @property
    def has_kinks(self) -> bool:
        """Whether it may fail to be smooth in its variables."""
        return True

    @property
    def has_jumps(self) -> bool:
        """Whether it is known to jump in its variables."""
        return False

    @property
    def may_have_poles(self) -> bool:
        return True

    def mixed_parts(self, name: str) -> Iterator[Datum]:
        """Guesses at the peaks in x that `coefficients` miss. They need not be finite."""
        return iter(())

    @abstractmethod
    def at(self, points: Points, times: Tensor) -> Sampled: ...

    @abstractmethod
    def coefficients(self, name: str) -> Iterator[Datum]:
        """Functions of x and t alone that have all its peaks and jumps in those."""

    def state(self) -> dict[str, Any] | None:
        """None for a Python function, whose code a file cannot hold."""
        return None


class Form(NamedTuple):
    """∫ F over the domain; or with a `width` σ, ∫ γ_σ(x − y) F(y) dy."""

    argument: Pointwise
    width: float | None = None


@dataclass(frozen=True, eq=False)
class Nonlinearity:
    """What depends on u in the source, or in the value of the Neumann rule with this number."""

    name: str
    function: Pointwise
    forms: tuple[Form, ...] = ()
    rule: int | None = None  # From 0.
    faces: tuple[Face, ...] = ()

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Nonlinearity":
        def function(own: Mapping[str, Any] | None) -> Pointwise:
            if own is None:
                return _Unstored(state["name"])
            return PointwiseFormula(restored_tree(own["tree"]), own["dim"])

        forms = tuple(Form(function(own["argument"]), own["width"]) for own in state["forms"])
        faces = tuple(Face(state["hosts"][host], axis, side) for host, axis, side in state["faces"])
        return cls(state["name"], function(state["function"]), forms, state["rule"], faces)

    def state(self) -> dict[str, Any]:
        hosts = list(dict.fromkeys(face.host for face in self.faces))
        return {
            "name": self.name.rpartition(": ")[2],
            "function": self.function.state(),
            "forms": [{"argument": own.state(), "width": width} for own, width in self.forms],
            "rule": self.rule,
            "hosts": hosts,
            "faces": [(hosts.index(face.host), face.axis, face.side) for face in self.faces],
        }

    @cached_property
    def has_kinks(self) -> bool:
        return self.function.has_kinks or any(form.argument.has_kinks for form in self.forms)

    @cached_property
    def coefficients(self) -> list[Datum]:
        """What meshes and time steps must resolve. One with t takes it as a last coordinate."""
        functions = self.function, *(form.argument for form in self.forms)
        return [datum for function in functions for datum in function.coefficients(self.name)]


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


@dataclass(frozen=True, eq=False)
class PointwiseFunction(Pointwise):
    """A user's function, as one of (N, d) points, a number t and (N,) values of u."""

    name: str
    function: Callable[[Any, float, Any], Any]
    dim: int
    takes_points: bool
    takes_time: bool

    def at(self, points: Points, times: Tensor) -> Sampled:
        return _SampledFunction(self, points() if self.takes_points else None, times.tolist())

    def coefficients(self, name: str) -> Iterator[Datum]:
        if self.takes_points or self.takes_time:
            yield _Slice(name, self._at_a_typical_u, self)

    def values(self, points: Tensor | None, time: float, u: Tensor) -> Tensor:
        points = u[:, None] if points is None else points
        given = PythonFunction(self.name, lambda x: self.function(x, time, u.cpu().numpy().copy()))
        return given.values(points, u)

    def _at_a_typical_u(self, points: Tensor) -> Tensor:
        """At a value that is unlikely to be a zero of the function, as 0, ½ and 1 often are."""
        clock = points[:, -1] if self.takes_time else 0 * points[:, 0]
        order, (times, counts) = clock.argsort(), clock.unique(return_counts=True)
        groups = zip(times.tolist(), points[order, : self.dim].split(counts.tolist()), strict=True)
        values = [self.values(x, time, x.new_full((len(x),), 0.618)) for time, x in groups]
        return torch.cat([clock[:0], *values])[order.argsort()].nan_to_num(0, 0, 0)


@dataclass(frozen=True, eq=False)
class _Slice(TensorFunction):
    whole: PointwiseFunction

    def is_timed(self, dim: int) -> bool:
        return self.whole.takes_time

    def varies_in_space(self, dim: int) -> bool:
        return self.whole.takes_points


class _SampledFunction(Sampled):
    def __init__(self, whole: PointwiseFunction, points: Tensor | None, times: list[float]) -> None:
        self.whole, self.points, self.times = whole, points, times

    def __call__(self, variables: Sequence[Tensor]) -> Tensor:
        pairs = zip(self.times, variables[0], strict=True)
        return torch.stack([self.whole.values(self.points, time, u) for time, u in pairs])

    def slopes(self, variables: Sequence[Tensor], values: Tensor) -> dict[int, Tensor]:
        u = variables[0]
        sizes = u.abs().clamp_min(DIFFERENCE**0.5 * (float(u.abs().max()) or 1))
        moved = u + DIFFERENCE * sizes
        return {0: (self([moved]) - values) / (moved - u)}


@dataclass(frozen=True, eq=False)
class _Unstored(Pointwise):
    name: str

    def at(self, points: Points, times: Tensor) -> Sampled:
        raise InputError(
            f"the {self.name} is a Python function of u, which is not stored with a solution; "
            "take the residual before saving, or write a formula"
        )

    def coefficients(self, name: str) -> Iterator[Datum]:
        return iter(())


def has_variables(node: Node, dim: int) -> bool:
    return max(node.axes, default=0) > dim


def _factors(node: Node) -> set[Node]:
    return {part for part in (node.operands if node.kind == "*" else [node]) if part.axes}


def _with_time(points: Tensor, time: Tensor) -> Tensor:
    return torch.cat([points, time.expand(len(points), 1)], 1)
