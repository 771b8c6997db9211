"""The three kinds of features that a network can have. A run chooses one, and it sizes itself."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch

from ndtnn.equations.equation import Equation
from ndtnn.equations.paper.uniform_quadrature import PANEL_ORDER, PANEL_WIDTH, uniform_grid
from ndtnn.models.features import Features, Mesh, Piece, PolynomialFeatures, SineFeatures
from ndtnn.planning.settings import QuadratureSettings
from ndtnn.spaces.element_bases import ElementBases
from ndtnn.spaces.elements import Elements, layer_degree, restored
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.quadrature import Grid
from ndtnn.tensors.random import Random

MAX_WIDTH = 1200  # Of one piece.
SINE_WIDTH = 0.18  # Units for each digit and each σ: frequencies reach 2.7/σ at six digits.
LEAST_SINES = 26
GRADED_WIDTH = 200  # More than most solutions need.


class FeatureKind(ABC):
    noun: str
    depth = 1
    widening = 1.4  # Of the digits, when the width holds the error up.
    max_extent: float  # Over δ, at s = 2.

    @abstractmethod
    def mesh(self, digits: float, refined: Callable[[], Mesh] | None = None) -> Mesh:
        """`refined` gives the elements that resolve the solution, at the cost of finding them."""

    @abstractmethod
    def features(self, mesh: Mesh, random: Random) -> Features: ...

    @abstractmethod
    def grid(self, mesh: Mesh) -> Grid:
        """Where the network's function is stored and measured."""

    @abstractmethod
    def axis_functions(self, features: Features) -> list[AxisFunctions]:
        """Each axis's features, as training integrates them."""

    def usual_width(self, digits: float) -> int:
        return max(sum(width + 1 for _, width in axis) for axis in self.mesh(digits))

    @property
    def quadrature(self) -> Grid:
        """The nodes at which descent evaluates the energy."""
        return ()

    @abstractmethod
    def nodes(self) -> float:
        """About how many nodes training has on an axis, without making them."""


@dataclass(frozen=True)
class OnUniformQuadrature(FeatureKind):
    """One piece between the boxes' ends or, as the paper has it, one that is `spanning` them."""

    equation: Equation
    device: torch.device
    chosen: QuadratureSettings
    width: int | None
    spanning: bool

    max_extent = 5000

    @abstractmethod
    def units_for(self, length: float, digits: float) -> int:
        """The width of a piece that is so many standard deviations long."""

    def mesh(self, digits: float, refined: Callable[[], Mesh] | None = None) -> Mesh:
        mesh = []
        for axis, sigma in enumerate(self.equation.layers.sigmas):
            pieces = [
                Piece((low, high), min(MAX_WIDTH, self.units_for((high - low) / sigma, digits)))
                for low, high in self.equation.layers.stretches(axis)
            ]
            if self.spanning:
                pieces = [Piece((0.0, 1.0), sum(piece.width for piece in pieces))]
            mesh.append([piece._replace(width=self.width or piece.width) for piece in pieces])
        return mesh

    def grid(self, mesh: Mesh) -> Grid:
        return self.default_quadrature

    @cached_property
    def default_quadrature(self) -> Grid:
        return uniform_grid(self.equation.layers, self.device)

    @cached_property
    def quadrature(self) -> Grid:
        if self.chosen == QuadratureSettings():
            return self.default_quadrature
        chosen = self.chosen
        return uniform_grid(self.equation.layers, self.device, chosen.subintervals, chosen.points)

    def axis_functions(self, features: Features) -> list[AxisFunctions]:
        values = features.at([panels.nodes for panels in self.quadrature])
        return [
            AxisFunctions(*axis, sampled=True) for axis in zip(self.quadrature, values, strict=True)
        ]

    def nodes(self) -> float:
        least = 1 / (PANEL_WIDTH * min(self.equation.layers.sigmas))
        return max(self.chosen.subintervals or 0, least) * (self.chosen.points or PANEL_ORDER)


@dataclass(frozen=True)
class Sines(OnUniformQuadrature):
    depth: int = 1

    noun = "sine units"

    def units_for(self, length: float, digits: float) -> int:
        """Sines need units in proportion to the length. Untrained deep layers need more."""
        layers = 1 if self.spanning else self.depth
        return LEAST_SINES + math.ceil(SINE_WIDTH * (digits * layers) * max(length, 1))

    def features(self, mesh: Mesh, random: Random) -> Features:
        if not self.spanning:
            return SineFeatures(mesh, self.depth, random, None, gain=0.2)
        bandwidth = 3 + 0.5 / min(self.equation.layers.sigmas)
        return SineFeatures(mesh, self.depth, random, bandwidth, gain=1.0)


class Polynomials(OnUniformQuadrature):
    """For a run that fixes the width or the quadrature, or trains by descent."""

    noun = "polynomials"

    def units_for(self, length: float, digits: float) -> int:
        return layer_degree(length, digits)

    def features(self, mesh: Mesh, random: Random) -> Features:
        return PolynomialFeatures(mesh, self.device)


@dataclass(frozen=True)
class GradedPolynomials(FeatureKind):
    device: torch.device

    noun = "graded polynomials"
    widening = 1.0  # The reference's elements follow the tolerance by themselves.
    max_extent = 1e6

    def mesh(self, digits: float, refined: Callable[[], Mesh] | None = None) -> Mesh:
        """The elements are the reference's, whatever the digits."""
        return refined() if refined else []

    def usual_width(self, digits: float) -> int:
        return GRADED_WIDTH

    def features(self, mesh: Mesh, random: Random) -> Features:
        return PolynomialFeatures(mesh, self.device)

    def grid(self, mesh: Mesh) -> Grid:
        return [self._bases.basis(axis).panels for axis in restored(mesh)]

    def axis_functions(self, features: Features) -> list[AxisFunctions]:
        grid = self.grid(features.mesh)
        values = features.at([panels.nodes for panels in grid])
        shared: dict[Elements, AxisFunctions] = {}
        axes = zip(restored(features.mesh), grid, values, strict=True)
        return [shared.setdefault(axis, AxisFunctions(panels, own)) for axis, panels, own in axes]

    def nodes(self) -> float:
        return 0

    @cached_property
    def _bases(self) -> ElementBases:
        return ElementBases(self.device)
