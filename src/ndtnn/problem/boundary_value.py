"""A checked boundary value problem: all that the solver is told."""

from dataclasses import dataclass

from ndtnn.errors import InputError
from ndtnn.problem.data import Datum, Samples
from ndtnn.problem.domain import Domain, Face


@dataclass(frozen=True)
class Condition:
    """u = data (Dirichlet) or ∂u/∂n = data (Neumann) on some faces."""

    dirichlet: bool
    data: Datum | Samples
    faces: tuple[Face, ...]


@dataclass(frozen=True)
class LocalProblem:
    """−Δu + reaction·u = source on the domain, with one condition on each face."""

    domain: Domain
    reaction: float
    source: Datum | Samples
    conditions: tuple[Condition, ...]

    def __post_init__(self) -> None:
        if self.reaction > 0:
            return
        one_a_host = {id(face.host): face for face in self.dirichlet_faces}
        held = {self.domain.box_behind(face) for face in one_a_host.values()}
        for boxes in self.domain.components():
            if held.isdisjoint(boxes):
                where = " × ".join(f"[{low:g}, {high:g}]" for low, high in boxes[0][:4])
                raise InputError(
                    f"no unique solution: reaction is 0 and the piece of the domain that holds "
                    f"{where} has no Dirichlet face; give it one, or set reaction above 0"
                )

    @property
    def dirichlet_faces(self) -> tuple[Face, ...]:
        return tuple(face for c in self.conditions if c.dirichlet for face in c.faces)
