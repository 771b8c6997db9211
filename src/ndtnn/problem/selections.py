"""`where` and `periodic`: which faces, or parts of faces, a rule takes, and which do not exist."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ndtnn.errors import InputError, excerpt
from ndtnn.problem.domain import SAME_COORDINATE, Box, Domain, Face, minus
from ndtnn.problem.entries import constant, items_of
from ndtnn.problem.formula.parser import TYPOGRAPHY, axis_named
from ndtnn.tensors.quadrature import Interval

SLACK = 10 * SAME_COORDINATE
EXAMPLE = "a plane such as 'x2 = 0.5', with ranges such as 'and 0.2 < x1 < 0.4' if you like"


@dataclass(frozen=True)
class Selection:
    """The parts of the faces in one plane that lie in a box, which may be unbounded."""

    axis: int
    position: float
    box: Box

    def split(self, faces: Sequence[Face]) -> tuple[list[Face], list[Face]]:
        """The parts of the faces that are selected, and the parts that are left."""
        taken, left = [], []
        for face in faces:
            if (face.axis, face.position) != (self.axis, self.position):
                left.append(face)
                continue
            pairs = zip(face.host, self.box, strict=True)
            part = tuple((max(a, low), min(b, high)) for (a, b), (low, high) in pairs)
            if part == face.host:
                taken.append(face)
            elif all(low < high for low, high in part):
                taken.append(Face(part, face.axis, face.side))
                left += [Face(rest, face.axis, face.side) for rest in minus(face.host, part)]
            else:
                left.append(face)
        return taken, left


class Selector:
    """Reads the `where` of each boundary rule. Coordinates that differ by rounding become equal."""

    def __init__(self, domain: Domain, periodic: Sequence[int]) -> None:
        self.domain, self.periodic = domain, periodic
        self.faces = [face for face in domain.faces if face.axis not in periodic]
        self._ends: dict[int, set[float]] = {}

    def read(self, where: Any) -> Selection:
        text = str(where).translate(TYPOGRAPHY).lower().replace("==", "=")
        clauses = re.split(r"\band\b|&+", text)
        planes = [clause for clause in clauses if "=" in clause and not re.search("[<>]", clause)]
        if len(planes) != 1:
            raise _unreadable(where)
        axis, position = self._plane(planes[0], where)
        box = [(-math.inf, math.inf)] * self.domain.dim
        for clause in (clause for clause in clauses if clause is not planes[0]):
            other, (low, high) = self._range(clause, where)
            if other == axis:
                raise InputError(f"'{where}' has a range across its own plane; use another axis")
            box[other] = max(low, box[other][0]), min(high, box[other][1])
        selection = Selection(axis, position, tuple(box))
        if not selection.split(self.faces)[0]:
            face = next(f for f in self.faces if (f.axis, f.position) == (axis, position))
            ranged = (i for i, ends in enumerate(box) if ends != (-math.inf, math.inf))
            spans = (f"{face.host[i][0]:g} < x{i + 1} < {face.host[i][1]:g}" for i in ranged)
            raise InputError(
                f"the range in '{where}' misses its face, which has {' and '.join(spans)}; "
                "move it there"
            )
        return selection

    def _plane(self, clause: str, where: Any) -> tuple[int, float]:
        name, _, value = clause.partition("=")
        if (axis := self._axis(name)) is None or not value.strip():
            raise _unreadable(where)
        if axis in self.periodic:
            raise InputError(
                f"'{where}' lies across the periodic axis x{axis + 1}, which has no faces; "
                "remove the rule, or take the axis out of 'periodic'"
            )
        position = self._snapped(axis, value)
        planes = sorted({face.position for face in self.faces if face.axis == axis})
        if position not in planes:
            listed = ", ".join(f"{plane:.12g}" for plane in planes[:12])
            raise InputError(f"'{where}' matches no face; along x{axis + 1} they lie at {listed}")
        return axis, position

    def _range(self, clause: str, where: Any) -> tuple[int, Interval]:
        words = re.split("[<>]=?", clause)[:: -1 if ">" in clause else 1]
        named = [(i, axis) for i, axis in enumerate(map(self._axis, words)) if axis is not None]
        is_range = (len(words), [i for i, _ in named]) in ((2, [0]), (2, [1]), (3, [1]))
        if not is_range or (">" in clause and "<" in clause):
            raise _unreadable(where)
        place, axis = named[0]
        low = self._snapped(axis, words[0]) if place else -math.inf
        return axis, (low, self._snapped(axis, words[-1]) if words[place + 1 :] else math.inf)

    def _axis(self, name: str) -> int | None:
        return axis_named(name.strip(" ()\t"), self.domain.dim)

    def _snapped(self, axis: int, text: str) -> float:
        # A clause may stand in parentheses, as it must in NumPy.
        unpaired = text.count("(") - text.count(")")
        value = constant(text.strip()[max(unpaired, 0) : min(unpaired, 0) or None])
        ends = self._ends.setdefault(axis, {end for box in self.domain.boxes for end in box[axis]})
        nearest = min(ends, key=lambda end: abs(end - value))
        if abs(nearest - value) <= SLACK * self.domain.extents[axis]:
            return nearest
        ends.add(value)
        return value


def _unreadable(where: Any) -> InputError:
    return InputError(f"where: expected {EXAMPLE}, not {excerpt(where)}")


def periodic_axes(written: Any, domain: Domain) -> tuple[int, ...]:
    """A list of axes, one axis, or `all`."""
    if written is False or (isinstance(written, list | tuple) and not written):
        return ()
    if written is True or str(written).strip().lower() == "all":
        written = [f"x{axis + 1}" for axis in range(domain.dim)]
    names = re.split(r"[\s,]+", written.strip()) if isinstance(written, str) else written
    axes = set()
    for name in items_of(names, "a list of axes, such as [x, z]"):
        if (axis := axis_named(str(name).strip().lower(), domain.dim)) is None:
            raise InputError(f"{excerpt(name)} is no axis; write names such as [x1, x3], or 'all'")
        if any(box[axis] != domain.bounds[axis] for box in domain.boxes):
            low, high = domain.bounds[axis]
            raise InputError(
                f"not every box spans x{axis + 1} from {low:g} to {high:g}; extend the boxes, or "
                "take the axis out"
            )
        axes.add(axis)
    return tuple(sorted(axes))
