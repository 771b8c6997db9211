"""Where a step samples the sources that depend on u: at its Radau nodes.

The step is then Radau IIA collocation, whose last node is its end. So a stiff reaction is in
balance there, however long the step is.
"""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from ndtnn.equations.forcing_term import BRACKET
from ndtnn.solvers.transient.scheme import Scheme
from ndtnn.solvers.transient.state import State
from ndtnn.solvers.transient.step_forcing import StepForcing
from ndtnn.systems.sources import Instants
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.quadrature import legendre

SLACK = 30  # Of the tolerance: at a point, errors may be so much larger than they are in L².
SLACK_IN_A_LAYER = 0.1  # Polynomials overshoot a jump by about so much.


@cache
def radau_rule(order: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """The nodes in (0, 1]; the maps from `legendre` coefficients to values there, and back."""
    roots = np.polynomial.legendre.legroots([*[0] * (order - 1), -1, 1])
    with torch.inference_mode(False):  # As for `gauss_rule`.
        nodes = torch.tensor([*roots[:-1], 1.0], device=device)
        values = legendre(nodes, order)
        return (nodes + 1) / 2, values, values.inverse()


def step_instants(
    scheme: Scheme, now: State, forcing: StepForcing, scale: float, rate: float, in_layer: bool
) -> Instants:
    """For the polynomial of a `ScaledStep` with this scale and rate."""
    nodes, values, transform = radau_rule(scheme.order, scheme.device)
    problem, length = scheme.problem, forcing.stop - now.time
    # The last node keeps clear of a jump at the step's end.
    times = now.time + (length * nodes).clamp_max(max(length - 2 * BRACKET, length / 2))
    scales = scale * (-rate * length * nodes).exp()
    lifts: list[Piecewise | None] = [now.lift] * len(nodes) if now.lift else []
    if any(term.is_lifted and term.is_timed for term in problem.forcing.terms):
        lifts = [*map(problem.forcing.lift, (now.time + length * nodes).tolist())]
    slack = SLACK_IN_A_LAYER if in_layer else min(SLACK * scheme.tolerance, SLACK_IN_A_LAYER)
    return Instants(
        problem.start + problem.forcing.span * times,
        scales[:, None] * values,
        length * scheme.speed * transform / scales,
        values @ forcing.offset,
        lifts,
        1.0 if now.norm < now.extinct else slack,
    )
