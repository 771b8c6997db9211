"""Sources and Neumann values that depend on the solution u.

Such a datum is a pointwise function of x, t and its *variables*. Those are u, and then the values
of its nonlocal forms, each of which may use the variables before it.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from torch import Tensor

from ndtnn.errors import InputError
from ndtnn.problem.data import Datum
from ndtnn.problem.domain import Face
from ndtnn.problem.formula.tree import (
    restored_tree,
)
from ndtnn.problem.pointwise.base import Points, Pointwise, Sampled
from ndtnn.problem.pointwise.formula import PointwiseFormula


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
class _Unstored(Pointwise):
    name: str

    def at(self, points: Points, times: Tensor) -> Sampled:
        raise InputError(
            f"the {self.name} is a Python function of u, which is not stored with a solution; "
            "take the residual before saving, or write a formula"
        )

    def coefficients(self, name: str) -> Iterator[Datum]:
        return iter(())
