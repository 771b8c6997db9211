"""The paper's model, as docs/contributing/method.md states it.

With K ∗ v for ∫_Ω K v, and e = (c a − κ) / 2, it is

    (c (a K ∗ 1 + K ∗ a) / 2 + pull) u − e K ∗ u − K ∗ (e u) = K ∗ f + push

A rule adds ∫_Γ K s dS to the pull and ∫_Γ K s g dS to the push, with the spring s = 2a/δ or 2β.
A Neumann rule has no pull, and pushes with 2h.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.grids.discretisation import NodalData
from ndtnn.grids.jumps import joined
from ndtnn.grids.nystrom.base import Nystrom
from ndtnn.grids.problem import GridProblem
from ndtnn.grids.stencils import smoother
from ndtnn.problem.roles import Role

INWARDS = 1e-6  # Of a cell: a wall takes the conductivity from its inner side.


class _Rule(NamedTuple):
    """A quadrature on one rule's boundary. `pushes` has each point's weight for the data."""

    points: Tensor
    normals: Tensor
    pushes: Tensor
    is_pulling: bool


class PaperEquation(Nystrom):
    neumann_gain = 2.0

    def __init__(self, problem: GridProblem, spacing: float) -> None:
        super().__init__(problem, spacing)
        assert problem.kernel
        self.kernel, self.width = problem.kernel, problem.kernel.sigma
        self._convolution = smoother(self.lattice, self.width)
        self._rules = [self._rule(number) for number in range(len(problem.case.conditions))]
        self._springs = [
            self._on_nodes(rule, rule.pushes * rule.is_pulling) for rule in self._rules
        ]
        self._pulls = [self._convolution(own)[self.hats.nodes] for own in self._springs]
        self.losses = sum(self._pulls, torch.zeros_like(self.weights)).clamp_min(0)
        self._mass = self._convolution(self.hats.spread(self.weights))  # K ∗ 1, at all nodes.
        mass, a = self._mass[self.hats.nodes], self.material(Role.CONDUCTIVITY)
        self.rates = self.kernel.stiffness * (a * mass + self._smoothed(a)) / 2 + self.losses
        self.diagonal = self.weights * self.rates
        self.masses = self.weights * mass * self.material(Role.CAPACITY)
        self.reactions = self.weights * (self._reaction * mass + self._smoothed(self._reaction)) / 2
        self._links = (self.kernel.stiffness * a - self._reaction) / 2
        self._is_uniform = bool(self._links.min() == self._links.max())
        self._conductivity = float(self.weights @ a / self.weights.sum())

    @classmethod
    def coarsest(cls, problem: GridProblem) -> float:
        assert problem.kernel
        return problem.kernel.sigma

    def apply(self, u: Tensor) -> Tensor:
        own = self._links * self._smoothed(u)
        others = own if self._is_uniform else self._smoothed(self._links * u)
        return self.diagonal * u - self.weights * (own + others)

    def data(self, time: float | None) -> NodalData:
        """`given` has each rule's push, integrated over the domain."""
        amounts = self.hats.spread(
            self.weights * self.nodal(partial(self.problem.source, time=time))
        )
        totals = amounts.new_zeros(len(self._rules))
        for number, rule in enumerate(self._rules):
            values = self.problem.boundary_data(number, rule.points, rule.normals, time)
            pushes = self._on_nodes(rule, rule.pushes * values)
            amounts, totals[number] = amounts + pushes, pushes @ self._mass
        return NodalData(self.weights * self._convolution(amounts)[self.hats.nodes], totals)

    def loads(self, amounts: Tensor) -> Tensor:
        smoothed = [self._convolution(self.hats.spread(row))[self.hats.nodes] for row in amounts]
        return self.weights * torch.stack(smoothed)

    def fluxes(self, u: Tensor, rate: Tensor, data: NodalData) -> Tensor:
        if not self._rules:
            return u[:0]
        return torch.stack(self._pulls) @ (self.weights * u) - data.given

    def symbol(self, frequencies: Sequence[Tensor]) -> Tensor:
        squares = torch.stack(torch.broadcast_tensors(*frequencies)).square().sum(0)
        return (
            -self.kernel.stiffness
            * self._conductivity
            * torch.expm1(-(self.width**2) * squares / 2)
        )

    def groups(self) -> Tensor:
        return joined(self.lattice, self.cut.weights, self._convolution)

    def drains(self) -> Tensor:
        return sum(self._springs, torch.zeros_like(self._mass)) > 0

    def _smoothed(self, values: Tensor) -> Tensor:
        """K ∗ v at the unknowns."""
        return self._convolution(self.hats.spread(self.weights * values))[self.hats.nodes]

    def _rule(self, number: int) -> _Rule:
        problem, boundary = self.problem, self.cut.boundary
        own, role = boundary.rules == number, problem.case.conditions[number].role
        points, normals, pushes = (
            boundary.points[own],
            boundary.normals[own],
            2 * boundary.weights[own],
        )
        if role is Role.DIRICHLET:
            inner = points - INWARDS * min(self.lattice.spacings) * normals
            pushes = pushes * problem.material(Role.CONDUCTIVITY, inner) / self.kernel.delta
        elif role is Role.AMBIENT:
            pushes = pushes * problem.transfer(number, points)
        return _Rule(points, normals, pushes, role is not Role.NEUMANN)

    def _on_nodes(self, rule: _Rule, amounts: Tensor) -> Tensor:
        """Amounts at a rule's points, shared out among all N nodes by their hats."""
        nodes, hats = self.lattice.stencil(rule.points)
        shares = (hats * amounts[:, None]).flatten()
        return torch.zeros_like(self.cut.weights).index_add_(0, nodes.flatten(), shares)
