"""A checked boundary value problem: all that the solver is told."""

from dataclasses import dataclass

from ndtnn.problem.data import Coefficient, Datum, Role, Samples
from ndtnn.problem.domain import Domain, Face


@dataclass(frozen=True)
class Condition:
    """One boundary rule: u = data, a ∂u/∂n = data, or a ∂u/∂n = transfer · (data − u).

    `role` is that of the data. A rule may have no faces.
    """

    role: Role
    data: Datum | Samples
    faces: tuple[Face, ...]
    transfer: Datum | Samples | None = None


@dataclass(frozen=True)
class LocalProblem:
    """−∇·(conductivity ∇u) + reaction·u = source, with one condition on each face.

    The `periodic` axes have no faces.
    """

    domain: Domain
    reaction: Coefficient
    source: Datum | Samples
    conditions: tuple[Condition, ...]
    conductivity: Coefficient = 1.0
    periodic: tuple[int, ...] = ()

    @property
    def dirichlet_faces(self) -> tuple[Face, ...]:
        return tuple(
            face for it in self.conditions if it.role is Role.DIRICHLET for face in it.faces
        )
