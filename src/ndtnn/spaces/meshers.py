"""How a growing train chooses its elements, and measures the error that they leave."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

from torch import Tensor

from ndtnn.adaptivity.budget import digits_for
from ndtnn.equations.convolution import over_weight
from ndtnn.equations.regularity import Layers
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.spaces.element_bases import ElementBases
from ndtnn.spaces.elements import Elements, graded
from ndtnn.spaces.space import Eigenbasis, Space
from ndtnn.tensors.algebra import axis_content, rounded
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.cores import shares
from ndtnn.tensors.separated import Separated


class Surplus(NamedTuple):
    """What richer elements on one axis add to a core, relative to the solution's norm."""

    basis: AxisFunctions
    update: Tensor  # (r, m, r′)
    along: float  # The part of it that only scales the solution. Those of all axes add up.


class Solved(NamedTuple):
    """A core that has just been solved for, and that has the train's weight."""

    modes: Eigenbasis
    core: Tensor  # (r, m, r′)
    again: Callable[[tuple[Elements, ...]], Surplus]  # Solves for it on a richer layout.


class Mesher(ABC):
    """Errors and aims are relative to the solution's norm."""

    bases: ElementBases

    @abstractmethod
    def first(self, aim: float) -> list[Elements]:
        """The elements of each axis to begin with."""

    @abstractmethod
    def guess(self, space: Space) -> list[Tensor]:
        """Cores to begin with."""

    @abstractmethod
    def look(self, solved: Solved, mesh: list[Elements], wanted: bool) -> Any:
        """What `review` needs of a core. A costly look is left out unless it is `wanted`."""

    @abstractmethod
    def review(
        self, mesh: list[Elements], looks: list[Any], size: float, aim: float, noise: float
    ) -> tuple[float, list[Elements]]:
        """The error that the elements leave, and those that the next pass should have.

        `size` is the cores' norm. They are still changing by `noise`. NaN is no news.
        """

    def for_a_small_solution(self, mesh: list[Elements], aim: float, size: float) -> list[Elements]:
        """Finer elements, if `review` could overlook details of the load beside this norm."""
        return mesh


class _Load(NamedTuple):
    """b/w, rounded: the first guess, and what the elements must resolve."""

    function: Separated
    contents: list[AxisFunctions]
    size: float  # Its norm under the weight w, which is the cores' norm.


class LayerMesher(Mesher):
    """For solutions that are smooth between layers: Legendre coefficients show the error."""

    SHARE = 0.2  # Of the aim. Degrees are cheap beside ranks, so they get little.

    def __init__(self, layers: Layers, right_hand_side: RightHandSide, aim: float) -> None:
        self.layers, self.right_hand_side, self.aim = layers, right_hand_side, aim
        self.bases = ElementBases(right_hand_side.function.device)

    def first(self, aim: float) -> list[Elements]:
        axes = enumerate(self.layers.sigmas)
        return [graded(self.layers.stretches(i), sigma, digits_for(aim)) for i, sigma in axes]

    def guess(self, space: Space) -> list[Tensor]:
        return space.project(self._load.function)

    def look(self, solved: Solved, mesh: list[Elements], wanted: bool) -> list[float]:
        coefficients = solved.modes.output @ solved.core
        return shares(coefficients.square().sum((0, 2)))

    def review(
        self, mesh: list[Elements], looks: list[Any], size: float, aim: float, noise: float
    ) -> tuple[float, list[Elements]]:
        share, load = 1 / math.sqrt(len(looks)), min(2, self._load.size / size)
        limits = share * self.SHARE * aim, share * noise
        axes = zip(mesh, self.layers.sigmas, looks, self._load.contents, strict=True)
        reviews = [
            self.bases.review(elements, sigma, own, (content, load), *limits)
            for elements, sigma, own, content in axes
        ]
        return math.hypot(*(it.error for it in reviews)), [it.elements for it in reviews]

    @cached_property
    def _load(self) -> _Load:
        # Beside the boundary terms, the source is only about σ^1.5 of b. What is dropped here,
        # the residual must bring back.
        tolerance = self.aim * min(0.1, 10 * min(self.layers.sigmas) ** 1.5)
        load = rounded(over_weight(self.layers.kernels, self.right_hand_side.whole), tolerance)
        axes = zip(load.grid, self.layers.kernels, strict=True)
        means = [float(it.weights @ axis_kernel.mass(it.nodes, (0, 1))) for it, axis_kernel in axes]
        return _Load(load, axis_content(load), math.prod(map(math.sqrt, means), start=load.scale))
