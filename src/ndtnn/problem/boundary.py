"""On which faces a solution is prescribed, and on which it is free."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from typing import Any

from ndtnn.problem.domain import Box, Domain, Face


class End(Enum):
    """What the continuous functions of an axis do at one of its ends."""

    FREE = "free"
    ZERO = "zero"
    PERIODIC = "periodic"


Ends = tuple[End, End]  # The low one and the high one.


@dataclass(frozen=True, eq=False)
class Boundary:
    """The solution is prescribed on the `walls`. A periodic axis has faces of neither kind."""

    walls: tuple[Face, ...] = ()
    free: tuple[Face, ...] = ()

    @classmethod
    def uniform(cls, domain: Domain, periodic: Sequence[int], *, is_held: bool) -> "Boundary":
        joined = set(periodic)
        faces = tuple(face for face in domain.faces if face.axis not in joined)
        return cls(walls=faces) if is_held else cls(free=faces)

    @property
    def is_enclosed(self) -> bool:
        """Whether all faces are walls, so that the unknown extends continuously by zero."""
        return bool(self.walls) and not self.free

    @property
    def is_product(self) -> bool:
        """Whether no free face has the normal of a wall, so that `ends` says everything."""
        return all((wall.axis, wall.side) in self._held for wall in self.walls)

    @cached_property
    def hosts(self) -> list[Box]:
        """The parts of boxes that lie behind the faces. Hashing a box would cost O(d)."""
        return [*{id(face.host): face.host for face in (*self.walls, *self.free)}.values()]

    def borders_a_void(self, domain: Domain) -> bool:
        """Whether a free face lies inside the bounding box."""
        return any(face.position not in domain.bounds[face.axis] for face in self.free)

    def ends(self, axis: int) -> Ends:
        """An end is zero if all the faces with its outward normal are walls."""
        low, high = (End.ZERO if (axis, side) in self._held else End.FREE for side in (-1, 1))
        return low, high

    @cached_property
    def _held(self) -> set[tuple[int, int]]:
        walls, free = ({(f.axis, f.side) for f in own} for own in (self.walls, self.free))
        return walls - free

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Boundary":
        def faces(kind: str) -> tuple[Face, ...]:
            return tuple(Face(state["hosts"][host], axis, side) for host, axis, side in state[kind])

        return cls(faces("walls"), faces("free"))

    def state(self) -> dict[str, Any]:
        """A face is its host's number, its axis and its side, since 2d faces may share a host."""
        numbers = {id(host): number for number, host in enumerate(self.hosts)}
        walls, free = (
            [(numbers[id(face.host)], face.axis, face.side) for face in faces]
            for faces in (self.walls, self.free)
        )
        return {"hosts": self.hosts, "walls": walls, "free": free}
