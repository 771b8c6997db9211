"""How a train chooses its elements, and measures the discretisation error that they leave."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

from torch import Tensor

from ndtnn.adaptivity.budget import digits_for
from ndtnn.equations.convolution import over_weight
from ndtnn.equations.equation import Equation
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.spaces.element_bases import ElementBases
from ndtnn.spaces.elements import Elements, graded
from ndtnn.spaces.source_elements import resolving_details
from ndtnn.spaces.space import Eigenbasis, Space
from ndtnn.tensors.algebra import rounded
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.separated import Separated


class Surplus(NamedTuple):
    """What richer elements on one axis add to a core, relative to the solution's norm."""

    basis: AxisFunctions
    update: Tensor  # (r, m, r′)
    along: float  # The update's component along the solution. All axes' components add up.


class SolvedCore(NamedTuple):
    """A core that has just been solved for, and that is the train's orthogonality centre."""

    eigenbasis: Eigenbasis
    core: Tensor  # (r, m, r′)
    surplus_on: Callable[[tuple[Elements, ...]], Surplus]  # Solves again on a richer mesh.
    answers: int = 1  # As in a `System`. Each has an equal share of the core's first index.


class Mesher(ABC):
    """Errors and tolerances are relative to the solution's norm."""

    bases: ElementBases

    @abstractmethod
    def first(self, tolerance: float) -> list[Elements]:
        """The elements of each axis to begin with."""

    @abstractmethod
    def guess(self, space: Space) -> list[Tensor]:
        """Cores to begin with."""

    @abstractmethod
    def indicator(self, solved: SolvedCore, mesh: list[Elements], wanted: bool) -> Any:
        """What `review` needs of a core. A costly indicator is left out unless `wanted`."""

    @abstractmethod
    def review(
        self,
        mesh: list[Elements],
        indicators: list[Any],
        size: float,
        tolerance: float,
        noise: float,
    ) -> tuple[float, list[Elements]]:
        """The discretisation error, or NaN if that is unknown, and the next half-sweep's mesh.

        `size` is the cores' norm, and `noise` is by how much they are still changing.
        """

    def for_a_small_solution(
        self, mesh: list[Elements], tolerance: float, size: float
    ) -> list[Elements]:
        """Finer elements, if `review` could overlook details of the load beside this norm."""
        return mesh


class _Load(NamedTuple):
    """b/w, rounded: the first guess, and what the elements must resolve."""

    function: Separated
    contents: list[AxisFunctions]
    size: float  # Its norm under the weight w, which is the cores' norm.


class LayerMesher(Mesher):
    """For solutions that are smooth between layers: Legendre coefficients show the error."""

    SHARE = 0.2  # Of the tolerance. Degrees are cheap beside ranks, so they get little.

    def __init__(
        self, equation: Equation, right_hand_side: RightHandSide, tolerance: float
    ) -> None:
        self.equation, self.layers = equation, equation.layers
        self.right_hand_side, self.tolerance = right_hand_side, tolerance
        self.bases = ElementBases(right_hand_side.function.device, has_walls=self.layers.has_walls)

    def first(self, tolerance: float) -> list[Elements]:
        axes = enumerate(self.layers.sigmas)
        mesh = [graded(self.layers.stretches(i), sigma, digits_for(tolerance)) for i, sigma in axes]
        return resolving_details(self.equation, mesh, self.bases, tolerance)

    def guess(self, space: Space) -> list[Tensor]:
        return space.project(self._load.function)

    def indicator(self, solved: SolvedCore, mesh: list[Elements], wanted: bool) -> Any:
        fibres = solved.core.unflatten(0, (solved.answers, -1)).transpose(1, 2).flatten(2)
        sizes = (solved.eigenbasis.output @ fibres).norm(dim=2)
        return (sizes.amax(0) / (float(sizes.norm(dim=1).max()) or 1)).tolist()

    def review(
        self,
        mesh: list[Elements],
        indicators: list[Any],
        size: float,
        tolerance: float,
        noise: float,
    ) -> tuple[float, list[Elements]]:
        share, load = 1 / math.sqrt(len(indicators)), min(2, self._load.size / size)
        limits = share * self.SHARE * tolerance, share * noise
        axes = zip(mesh, self.layers.sigmas, indicators, self._load.contents, strict=True)
        reviews = [
            self.bases.review(elements, sigma, own, (content, load), *limits)
            for elements, sigma, own, content in axes
        ]
        return math.hypot(*(review.error for review in reviews)), [
            review.elements for review in reviews
        ]

    @cached_property
    def _load(self) -> _Load:
        # Beside the boundary terms, the source is only about σ^1.5 of b. The sweeps restore what
        # this rounding drops, since they use b itself.
        tolerance = self.tolerance * min(0.1, 10 * min(self.layers.sigmas) ** 1.5)
        whole = over_weight(self.layers.kernels, self.right_hand_side.whole)
        contents: list[AxisFunctions] = []
        load = rounded(whole, tolerance, contents=contents)
        axes = zip(load.grid, self.layers.kernels, strict=True)
        means = [
            float(panels.weights @ axis_kernel.mass(panels.nodes, (0, 1)))
            for panels, axis_kernel in axes
        ]
        return _Load(load, contents, math.prod(map(math.sqrt, means), start=load.scale))
