"""What a grid's solvers need of a problem on one lattice: M u′ + A u = b(t) for n nodal values.

Everything is in the problem's own units. The equations are integrated against the nodes' hat
functions, so A is symmetric if the operator is, and M is diagonal.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from ndtnn.grids.cut_cells import cut_cells
from ndtnn.grids.hats import Hats
from ndtnn.grids.lattice import Lattice
from ndtnn.grids.problem import GridProblem
from ndtnn.grids.sites import Sites, mirrored
from ndtnn.grids.stencils import smoother
from ndtnn.linalg.pencil import Map, Subspace


class NodalData(NamedTuple):
    """What the source, the boundary data and the exterior come to at one time, linearly.

    The sizes do not depend on the time, so a run in time can separate these from it.
    """

    load: Tensor  # (n,): b.
    given: Tensor  # (m,): the data that the `Reconstruction` and the fluxes need.


Reader = Callable[[Tensor, Tensor], Tensor]  # Nodal values and `given` -> values at fixed points.


class PairedReaders(NamedTuple):
    """The functions of two lattices, at the points of one quadrature."""

    fine: Reader
    coarse: Reader
    weights: Tensor


class Tail(NamedTuple):
    """The `share` of a function's norm that lies past a lattice's band, if its spectrum goes on.

    Over the width of that band, the spectrum falls by so many `e_foldings`.
    """

    share: float
    e_foldings: float


class Reconstruction(ABC):
    """From nodal values to a function on the whole domain, boundary layers and all.

    It is stored with a solution, and so holds only tensors and numbers, under the name `kind`.
    """

    kind: ClassVar[str]
    lattice: Lattice

    @abstractmethod
    def __call__(self, values: Tensor, given: Tensor, points: Tensor) -> Tensor:
        """(P,) values at (P, d) points of the domain, which autograd can differentiate in them.

        They are linear in the (n,) `values` and in `NodalData.given` together.
        """

    def reader(self, points: Tensor) -> Reader:
        return partial(self, points=points)

    def compared_with(
        self, coarse: "Reconstruction", points: Tensor, weights: Tensor
    ) -> PairedReaders:
        """By this quadrature, unless it has a better one."""
        return PairedReaders(self.reader(points), coarse.reader(points), weights)

    def tail(self, functions: Sequence[Tensor]) -> Tail | None:
        """The largest among these (n,) nodal values. Only a spectral method has one."""
        return None

    def integral(self, values: Tensor, given: Tensor) -> float | None:
        """Over the domain; or None if the nodes' weights give it."""
        return None

    def for_mode(self, eigenvalue: float) -> Self:
        """The one for a mode, whose boundary layer may depend on its eigenvalue."""
        return self

    @abstractmethod
    def state(self) -> dict[str, Any]: ...

    @classmethod
    @abstractmethod
    def from_state(cls, state: Mapping[str, Any], device: torch.device) -> Self: ...


class Discretisation(ABC):
    """Made as `Kind(problem, spacing)`, from a `GridProblem` and the largest spacing allowed."""

    problem: GridProblem
    lattice: Lattice
    points: Tensor  # (n, d): the nodes that have unknowns. Some may lie just outside the domain.
    weights: Tensor  # (n,): positive, and a quadrature over the domain, at least for u − g.
    masses: Tensor  # (n,): M, which has the capacity and the paper's weight in it too.
    reactions: Tensor  # (n,): the part of A's diagonal that the reaction makes.
    reconstruction: Reconstruction
    fastest_rate = math.inf  # Of A against M, but for those of slivers, which set no scale.
    takes_blocks = False  # As for a `Pencil`.
    has_direct = False  # Whether `direct` may give an inverse.
    neumann_gain = 1.0  # What a Neumann value is multiplied by, in b.

    @abstractmethod
    def __init__(self, problem: GridProblem, spacing: float) -> None: ...

    @classmethod
    def coarsest(cls, problem: GridProblem) -> float:
        """The largest spacing that resolves the kernel. It is infinite if any does."""
        return math.inf

    @classmethod
    def bytes_per_node(cls, problem: GridProblem) -> float:
        """The most memory that set-up or `apply` takes, for each node in the bounding box."""
        return 100.0 * 2**problem.dim

    @abstractmethod
    def apply(self, u: Tensor) -> Tensor:
        """A u."""

    @abstractmethod
    def subspaces(self, shift: float) -> Sequence[Subspace]:
        """A preconditioner that suits A + shift · M, with each diagonal given apart.

        A negative reaction is raised in it until it is not.
        """

    def direct(self, shift: complex) -> Map | None:
        """About (A + shift · M)⁻¹, for a drift that the subspaces know nothing of."""
        return None

    @property
    def resolvents(self) -> Callable[[Tensor], Map] | None:
        """As `Pencil.resolvents`."""
        return None

    @abstractmethod
    def data(self, time: float | None) -> NodalData: ...

    @abstractmethod
    def nodal(self, function: Map) -> Tensor:
        """(n,) values that stand for a function, which is asked only at points of the domain."""

    def guess(self, coarser: Map) -> Tensor:
        """(n,) values to start from, given the solution on a coarser lattice."""
        return self.nodal(coarser)

    def floating(self) -> list[Tensor]:
        """(n,) masks of the groups of nodes that nothing drains, and no term joins to others."""
        return []

    def continuum(self) -> float:
        """Where the spectrum of A against M turns continuous, if jumps have a finite rate."""
        return math.inf

    def fluxes(self, u: Tensor, rate: Tensor, data: NodalData) -> Tensor:
        """What leaves by each boundary rule, while u′ = `rate`. It is linear in all three."""
        return u[:0]

    def warnings(self) -> list[str]:
        """What this lattice is known to leave out, and no comparison with another would show."""
        return []

    # For the sources that depend on u.

    @cached_property
    def numbers(self) -> Tensor:
        """(n,): each unknown's node, among all N of the lattice."""
        return self.lattice.stencil(self.points, 1)[0][:, 0]

    @cached_property
    def volumes(self) -> Tensor:
        """(n,): a quadrature over the domain, also for a function that a wall does not hold."""
        return self.weights

    def loads(self, amounts: Tensor) -> Tensor:
        """(k, n): b, for sources with these integrals against the nodes' hats."""
        return amounts

    def smoother(self, width: float) -> Map:
        """From (N,) amounts at the lattice's nodes to their sum under a Gaussian there."""
        return smoother(self.lattice, width)

    def sites(self) -> Sites | None:
        """None if the nodes themselves serve. Beside a jump, a source takes its mean in x."""
        if not (coefficients := self.problem.coefficients_in_space):
            return None
        reach = 4 * math.hypot(*self.lattice.spacings)
        sites, rough = mirrored(self.problem.shape, self.points, reach), self._rough_sites()
        return sites.overridden(rough.thinned(coefficients)) if len(rough.points) else sites

    def _rough_sites(self) -> Sites:
        cut = cut_cells(self.problem.shape, self.lattice)
        quadrature, data = cut.volume[:2], self.problem.coefficients_in_space
        hats = Hats(self.lattice, cut.weights, cut.full, quadrature, data)
        nodes = hats.nodes[(sites := hats.rough_sites()).owners]
        sites = sites._replace(owners=torch.searchsorted(self.numbers, nodes))
        return sites.where(torch.isin(nodes, self.numbers))
