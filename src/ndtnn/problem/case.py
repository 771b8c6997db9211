"""A checked problem and what is asked of it: all that a run is told."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

from torch import Tensor

from ndtnn.problem.boundary import Boundary
from ndtnn.problem.data import Coefficient, Datum, Formula, Samples, is_written_zero
from ndtnn.problem.domain import Domain, Face
from ndtnn.problem.formula.tree import number
from ndtnn.problem.inflow import inflow_boundary
from ndtnn.problem.nonlinear import Nonlinearity
from ndtnn.problem.observations import Observations
from ndtnn.problem.operators import (
    Advection,
    Drift,
    Fractional,
    Gaussian,
    Laplacian,
    OperatorPart,
    Transport,
)
from ndtnn.problem.parameters import Parameter
from ndtnn.problem.questions import Earlier, Evolving, Point
from ndtnn.problem.roles import Role
from ndtnn.problem.variations import Variation
from ndtnn.tensors.quadrature import Interval

Inside = str | Datum | Tensor  # The text of comparisons, a function, or a mask of booleans.


@dataclass(frozen=True)
class Condition:
    """One boundary rule: u = data, a ∂u/∂n = data, or a ∂u/∂n = transfer · (data − u).

    `role` is that of the data. A rule may have no faces, and has none in a curved problem.
    """

    role: Role
    data: Datum | Samples
    faces: tuple[Face, ...]
    transfer: Datum | Samples | None = None
    where: str | None = None  # As it was written.


@dataclass(frozen=True, kw_only=True)
class Case:
    """L u + reaction · u = source.

    L is the sum of the `operator`'s parts. Without any, the problem is the paper's nonlocal
    counterpart of L u = −∇·(conductivity ∇u). If there are `conditions`, each face has one.
    """

    label: str  # It begins the messages about this problem.
    domain: Domain
    source: Datum | Samples
    materials: Mapping[Role, Coefficient]  # A plain number, where one is constant.

    inside: Inside | None = None  # The part of the boxes that is the domain.
    conditions: tuple[Condition, ...] = ()
    periodic: tuple[int, ...] = ()  # These axes have no faces.
    delta: float | None = None  # If it is 0, the `operator` is that of the local equation.

    operator: tuple[OperatorPart, ...] = ()
    exterior: float | Datum | None = None  # None is insulated: no jump leaves the domain.

    # What depends on u in the source and the Neumann values. Their other terms stay where they are.
    nonlinear: tuple[Nonlinearity, ...] = ()
    guess: Datum | Samples | Earlier | None = None  # The `initial` of such a steady problem.

    exact: Datum | None = None
    is_exact_local: bool = False  # Whether the solution of `local` stands for the exact one.
    evolving: Evolving | None = None
    modes: int | None = None
    probes: tuple[Point, ...] = ()

    parameters: tuple[Parameter, ...] = ()  # With the values that the data above have in them.
    reread: Callable[[tuple[Parameter, ...]], "Case"] | None = None  # Without `observations`.
    variations: Callable[[], dict[str, list[Variation]]] = dict
    observations: Observations | None = None
    first_observed: float = math.inf  # The earliest observed time after the start. `at` keeps it.

    def at(self, values: Mapping[str, float]) -> "Case":
        """The problem at other values of some parameters, with nothing left to fit.

        Raises `InputError` if it is refused there.
        """
        assert self.reread
        pairs = ((own, float(values.get(own.name, own.value))) for own in self.parameters)
        case = self.reread(tuple(replace(own, value=value) for own, value in pairs))
        return replace(case, first_observed=self.first_observed)

    @property
    def dim(self) -> int:
        return self.domain.dim

    @property
    def is_curved(self) -> bool:
        """Whether the domain, or the part of it that a rule takes, is not made of boxes."""
        return self.inside is not None or any(r.where and not r.faces for r in self.conditions)

    @property
    def is_steady(self) -> bool:
        return not (self.evolving or self.modes)

    @property
    def interval(self) -> Interval | None:
        """The first and the final time."""
        return self.evolving.interval if self.evolving else None

    @property
    def span(self) -> float | None:
        return self.evolving.span if self.evolving else None

    def constant(self, role: Role) -> float:
        """A material's value if it is constant. One that varies leaves its default here."""
        value = self.materials[role]
        return value if isinstance(value, float) else role.default

    @property
    def dirichlet_faces(self) -> tuple[Face, ...]:
        rules = (rule for rule in self.conditions if rule.role is Role.DIRICHLET)
        return tuple(face for rule in rules for face in rule.faces)

    @cached_property
    def boundary(self) -> Boundary:
        """Without rules, an exterior prescribes a singular operator's solution on every face.

        If only a drift makes it singular, then that holds on the inflow faces alone.
        """
        if self.is_hyperbolic and self.exterior is not None:
            return inflow_boundary(self.domain, self.periodic, self.operator)
        if self.conditions:
            others = (rule for rule in self.conditions if rule.role is not Role.DIRICHLET)
            return Boundary(self.dirichlet_faces, tuple(f for rule in others for f in rule.faces))
        is_held = self.is_singular and self.exterior is not None
        return Boundary.uniform(self.domain, self.periodic, is_held=is_held)

    @property
    def surroundings(self) -> Datum | None:
        """The exterior, unless subtracting it from u removes it.

        That works for one that is uniform in space, if there are no boundary rules or `transport`.
        """
        if not (exterior := self.exterior):
            return None
        if not isinstance(exterior, Datum):
            exterior = Formula(f"{self.label}: exterior", number(exterior))
        is_offset = not (
            exterior.varies_in_space(self.dim) or self.conditions or self.has(Transport)
        )
        return None if is_offset else exterior

    @property
    def local(self) -> "Case":
        """The limit of the paper's model as δ → 0."""
        return replace(self, delta=0.0, operator=(Laplacian(1.0),)).with_conductivity_in_parts()

    def with_conductivity_in_parts(self) -> "Case":
        """The same problem, with a uniform conductivity moved into the Laplacians' weights."""
        if not (self.operator and isinstance(a := self.materials[Role.CONDUCTIVITY], float)):
            return self
        parts = (
            replace(part, weight=a * part.weight) if isinstance(part, Laplacian) else part
            for part in self.operator
        )
        materials = {**self.materials, Role.CONDUCTIVITY: 1.0}
        return replace(self, operator=tuple(parts), materials=materials)

    @property
    def has_diffusivity(self) -> bool:
        """Whether the Laplacians' a ν varies, or is not isotropic."""
        is_uniform = isinstance(self.materials[Role.CONDUCTIVITY], float)
        parts = (part for part in self.operator if isinstance(part, Laplacian))
        return any(part.entries or not is_uniform for part in parts)

    def has(self, *kinds: type) -> bool:
        """Whether the operator has a part of one of these kinds."""
        return any(isinstance(part, kinds) for part in self.operator)

    @property
    def is_singular(self) -> bool:
        """Whether the operator's symbol is unbounded."""
        return self.has(Fractional, Laplacian, Drift)

    @property
    def is_hyperbolic(self) -> bool:
        """Whether it has a drift, and no diffusion to smooth that."""
        return self.has(Drift) and not self.has(Fractional, Laplacian)

    @property
    def is_symmetric(self) -> bool:
        gaussians = (part for part in self.operator if isinstance(part, Gaussian))
        return not self.has(Drift) and all(part.symmetric for part in gaussians)

    @property
    def is_density(self) -> bool:
        """Whether it asks for the steady state of a `transport` that nothing feeds or drains."""
        data = [self.source, *(rule.data for rule in self.conditions)]
        is_closed = self.exterior is None and all(r.role is Role.NEUMANN for r in self.conditions)
        return (
            self.is_steady
            and self.has(Transport)
            and not self.has(Advection)
            and is_closed
            and not self.nonlinear
            and self.materials[Role.REACTION] == 0
            and all(map(is_written_zero, data))
        )

    @property
    def has_fluxes(self) -> bool:
        return bool(self.conditions) and not self.modes

    @property
    def has_gradient(self) -> bool:
        """Whether the solution's H¹ norm is finite."""
        orders = [part.order for part in self.operator if isinstance(part, Fractional)]
        return self.has(Laplacian) or not orders or max(orders) > 0.5
