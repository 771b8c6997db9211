"""The parts of a solution on boxes, from a stored state of any format."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ndtnn.equations.equation import Equation
from ndtnn.equations.jumps.model import JumpModel
from ndtnn.equations.paper.model import PaperModel
from ndtnn.equations.terms.term import Coupling
from ndtnn.errors import InputError
from ndtnn.problem.domain import Box
from ndtnn.problem.nonlinear import Nonlinearity
from ndtnn.results.families import Family, ModeFamily, TimeFamily
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.separated import Separated


def in_the_present_format(state: dict[str, Any]) -> dict[str, Any]:
    """Formats after the second only add keys, which are read with defaults."""
    return _from_format_1(state) if state["format"] == 1 else state


def stored_equation(state: dict[str, Any]) -> Equation:
    equation = (JumpModel if "jumps" in state else PaperModel).from_state(state).equation
    if added := state.get("added_terms"):
        equation = replace(equation, terms=(*equation.terms, *map(_UnstoredTerm, added)))
    if sources := state.get("sources"):
        equation = replace(equation, sources=tuple(map(Nonlinearity.from_state, sources)))
    return equation


def stored_family(state: Mapping[str, Any]) -> Family | None:
    kinds = (kind for kind in (TimeFamily, ModeFamily) if kind.key in state)
    return next((kind.from_state(state[kind.key]) for kind in kinds), None)


@dataclass(frozen=True)
class _UnstoredTerm:
    """A term that was added to a model's. A file holds its name, but cannot hold its code."""

    name: str
    symmetric = False

    def couplings(self, boxes: Sequence[Box]) -> Iterator[Coupling]:
        raise InputError(
            f"the added term '{self.name}' is not stored with a solution; "
            "take the residual before saving"
        )


def _from_format_1(state: dict[str, Any]) -> dict[str, Any]:
    """Format 1 had each Dirichlet face as a flat box, and functions on the bounding box."""
    faces = state["dirichlet_faces"]
    axes = (faces[..., 0] == faces[..., 1]).int().argmax(1).tolist()
    state = state | {
        "materials": {},
        "walls": [(face, [i + 1]) for face, i in zip(faces, axes, strict=True)],
    }
    boxes = PaperModel.from_state(state).domain.unit_boxes
    return state | {
        key: Piecewise.cut_from(Separated.from_state(state[key]), boxes).state()
        for key in ("function", "right_hand_side")
    }
