"""How fast the sources that depend on u act on a small disturbance of a step's solution.

A step damps a mode that grows far faster than its exponential, and shows no error for that if the
mode is still faint. The source's slope alone cannot tell whether there is one: it is steep within
every front and beside every wall, where diffusion holds the solution in place.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.linalg.davidson import leftmost
from ndtnn.linalg.pencil import Pencil
from ndtnn.solvers.transient.scheme import Scheme
from ndtnn.systems.nonlinear_step import NonlinearStep
from ndtnn.systems.sources import Linearisation
from ndtnn.tensors.cores import added
from ndtnn.tensors.measure import present_density

SEARCHES = 4  # They find a rate that is comparable with the slope. A slower one shows in u itself.
SMOOTHINGS = 4  # They leave of noise the waves that diffusion damps less than the slope drives.


class Stability(NamedTuple):
    """Rates, in units of the span."""

    growth: float = 0.0  # Of the linearised equation's least stable mode; negative if that decays.
    stiffness: float = 0.0  # The sources' fastest, whether they damp or magnify.


def stability_of(system: NonlinearStep, scheme: Scheme, length: float) -> Stability:
    """At the last of the step's instants at which the slope is steepest.

    A solution that is exactly zero has nothing in it that could grow.
    """
    whole, equation = system.at_the_solution, scheme.equation
    slopes = {source.rule: whole.slopes(source.rule) for source in system.sources}
    if not (system.block.any() or any(whole.u(rule).any() for rule in slopes)):
        return Stability()
    inside = slopes.get(None, 0 * system.instants.samples)
    instant = -1 - int(inside.amax(1).flip(0).argmax())
    unknown = system.unknown(instant)
    sources = system.frozen(instant).at(unknown)
    steepest = float(inside.abs().max()) * equation.capacity.contrast / equation.stiffness
    shift = steepest + 1 / (scheme.speed * length)
    # One start lies where the slope is positive, since u itself may be next to nothing there.
    nodes = whole.sampled.nodes
    rising = added(nodes(rule).load(own[[instant]].clamp_min(0)) for rule, own in slopes.items())
    loads = [(rising, 1)]
    if any(source.forms for source in system.sources):
        # The least stable mode may then be a pattern, of which a uniform state has no trace.
        numbers = torch.ones_like(whole.u(None)[:1]).cumsum(1)
        loads.append((nodes(None).load(numbers.square().sin()), SMOOTHINGS))
    lowest, felt = _lowest_ritz_value(system.pencil, sources, unknown, loads, shift)
    if present_density():  # Under it A is far from normal, and has Ritz values below its spectrum.
        lowest = max(lowest, -max(steepest, felt))
    return Stability(scheme.growth - scheme.speed * lowest, scheme.speed * max(steepest, felt))


def _lowest_ritz_value(
    pencil: Pencil,
    sources: Linearisation,
    start: Tensor,
    loads: list[tuple[Tensor, int]],
    shift: float,
) -> tuple[float, float]:
    """The least real part of an eigenvalue of A − sources′ against M.

    It begins with `start`, and with each of the `loads`, preconditioned so many times.
    Also returns the largest Rayleigh quotient of ±sources′ that it met, nonlocal forms included.
    """
    stiffness, mass = pencil.diagonals
    diagonal = (stiffness + shift * mass).clamp_min(torch.finfo(mass.dtype).tiny)

    def preconditioned(residual: Tensor, times: int = 1) -> Tensor:
        for _ in range(times - 1):
            residual = shift * pencil.mass(pencil.prolonged(pencil.restricted(residual) / diagonal))
        return pencil.prolonged(pencil.restricted(residual) / diagonal)

    def jacobian(vector: Tensor) -> Tensor:
        quotients.append(abs(float((vector * (gain := sources.derivative(vector))).sum())))
        return pencil.operator(vector) - gain

    quotients, starts = [0.0], torch.cat([start, *(preconditioned(*own) for own in loads)])
    starts = starts / starts.abs().amax(1, keepdim=True).clamp_min(torch.finfo(mass.dtype).tiny)
    found = leftmost(jacobian, pencil.mass, preconditioned, starts, len(starts) + SEARCHES)
    return found.value, max(quotients)
