"""Legendre polynomials on graded elements, and the refinement of one axis's elements."""

import math
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.spaces.elements import SHORT, Elements, refined, responses, size, tails
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.memory import weakly
from ndtnn.tensors.quadrature import Panels, legendre

MAX_FUNCTIONS = 3000  # On one axis, whose matrices are dense.
# Beside a wall, the bound on what a missed load does is this much too high, since the operator's
# own layer cancels that of the data. There the solution's tails watch the range below it.
WALL_MARGIN = 30.0


class Review(NamedTuple):
    """The error that an axis's elements leave, and the elements that it should have."""

    error: float
    elements: Elements


class ElementBases:
    """Gives equal elements the same basis, so that all that is computed from it is shared."""

    def __init__(self, device: torch.device, *, has_walls: bool = False) -> None:
        self.device, self.has_walls = device, has_walls
        self.basis = cache(weakly(self._basis))
        self._missed = cache(weakly(self.missed_by))
        self._quadrature = lru_cache(maxsize=1)(weakly(self._quadrature_with))

    def review(
        self,
        elements: Elements,
        sigma: float,
        sizes: Sequence[float],
        load: tuple[AxisFunctions, float],
        allowed: float,
        noise: float = 0.0,
    ) -> Review:
        """`sizes` are the norms of the solution's coefficients; below `noise` they mean nothing.

        `load` is the right-hand side's `axis_content` and its norm. A solution cannot show that
        it needs what its elements miss entirely, so they must resolve that too.
        """

        def unseen(elements: Elements) -> list[float]:
            missed = [load[1] * norm for norm in self._missed(elements, load[0])]
            bounds = zip(responses(elements, sigma, missed), elements, strict=True)
            # Only short elements lie in a layer.
            return [
                bound / (WALL_MARGIN if self.has_walls and high - low <= SHORT * sigma else 1)
                for bound, ((low, high), _) in bounds
            ]

        seen = tails(elements, sizes)
        error = max(math.hypot(*seen), math.hypot(*unseen(elements)))
        finer, previous = refined(elements, sigma, seen, max(allowed, noise), halve=False), None
        while finer is not previous and size(finer) <= MAX_FUNCTIONS:
            finer, previous = refined(finer, sigma, unseen(finer), allowed, halve=True), finer
        return Review(error, finer if size(elements) <= MAX_FUNCTIONS else elements)

    def _basis(self, elements: Elements) -> AxisFunctions:
        """Orthonormal in L², element by element and then by degree. Gaps get panels too."""
        edges = sorted({end for interval, _ in elements for end in interval})
        order = 1 + max(degree for _, degree in elements)
        panels = Panels(torch.tensor(edges, dtype=torch.float64, device=self.device), order)
        polynomials = legendre(panels.rule.nodes, order)
        values, column = polynomials.new_zeros(len(edges) - 1, order, size(elements)), 0
        numbers = {edge: number for number, edge in enumerate(edges)}
        for (low, high), degree in elements:
            block = polynomials[:, : degree + 1] / (high - low) ** 0.5
            values[numbers[low], :, column : column + degree + 1] = block
            column += degree + 1
        return AxisFunctions(panels, values.flatten(0, 1))

    def missed_by(self, elements: Elements, content: AxisFunctions) -> list[float]:
        """On each element, the norm of what its polynomials leave of some functions."""
        panels, frame, weights = self._quadrature(elements, content.panels)
        values = content.on(panels)
        rest = values - frame @ (frame.T @ (panels.weights[:, None] * values))
        return (weights @ rest.square().sum(1)).sqrt().tolist()

    def _quadrature_with(self, elements: Elements, other: Panels) -> tuple[Panels, Tensor, Tensor]:
        """Panels with the other's edges too, the basis there, and each element's weights."""
        basis = self.basis(elements)
        panels = basis.panels.merged(other, basis.interval)
        ends = panels.nodes.new_tensor([interval for interval, _ in elements])
        inside = (panels.nodes > ends[:, :1]) & (panels.nodes < ends[:, 1:])
        return panels, basis.on(panels), inside * panels.weights
