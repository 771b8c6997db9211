"""The adjoint of a steady equation in a pencil's space: (A − F′(u))ᵀ z = ℓ."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ndtnn.clock import Deadline
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.linalg.nodes import NodesOf
from ndtnn.linalg.pencil import Effort, Map, Pencil
from ndtnn.problem.nonlinear import Nonlinearity
from ndtnn.systems.linear import CONDITION, LinearSystem
from ndtnn.systems.linear_equations import Tangent
from ndtnn.systems.sources import Instants, Linearisation, SampledSources
from ndtnn.systems.steady_state import ITERATIONS, LEAST_SHIFT
from ndtnn.tensors.piecewise import Piecewise


def transpose_of(linear: Map, like: Tensor) -> Map:
    """That of a linear map on tensors of this shape, by automatic differentiation."""
    with torch.enable_grad():
        image = linear(zero := torch.zeros_like(like, requires_grad=True))
    if not image.requires_grad:
        return lambda _: torch.zeros_like(like)
    return lambda x: torch.autograd.grad(image, zero, x, retain_graph=True)[0]


def sources_at(
    sources: Sequence[Nonlinearity], nodes: NodesOf, u: Piecewise, like: Tensor, slack: float
) -> Linearisation:
    """At a whole solution u, which need not be in the space. `like` is one of its (1, n) blocks."""
    one = like.new_ones(1, 1)
    instants = Instants(0 * one[0], one, one, 0 * one[0], [u], slack)
    return SampledSources(sources, nodes, instants).at(torch.zeros_like(like))


def solve_adjoint(
    pencil: Pencil,
    load: Tensor,
    sources: Linearisation | None,
    tolerance: float,
    deadline: Deadline,
    b: RightHandSide,
) -> Tensor | None:
    """The (1, n) block z, or None if the iteration fails. The pencil's operator is already Aᵀ."""
    tangent = None
    if sources:
        smooth = sources.sampled.nodes(None).load(torch.ones_like(sources.u(None)))
        slope = (smooth * sources.derivative(smooth)).sum() / (smooth * pencil.mass(smooth)).sum()
        tangent = Tangent(transpose_of(sources.derivative, load), abs(float(slope)) + LEAST_SHIFT)
    system, effort = LinearSystem(b, CONDITION), Effort(tolerance, 0.0, ITERATIONS, deadline)
    found = system.update(pencil, load, torch.zeros_like(load), effort, tangent)
    return found.solution if found.is_converged else None
