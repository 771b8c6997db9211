"""How fast the sources that depend on u act on a small disturbance of a step's solution.

A step damps a mode that grows far faster than its exponential, and shows no error for that if the
mode is still faint. The source's slope alone cannot tell whether there is one: it is steep within
every front and beside every wall, where diffusion holds the solution in place.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.linalg.pencil import Pencil
from ndtnn.solvers.transient.scheme import Scheme
from ndtnn.systems.nonlinear_step import NonlinearStep
from ndtnn.systems.sources import Linearisation
from ndtnn.tensors.cores import added

ITERATIONS = (
    6  # They find a rate that is comparable with the slope; a slower one shows in u itself.
)
SMOOTHINGS = 4  # They leave of noise the waves that diffusion damps less than the slope drives.
SPANNED = 1e-10  # Of a vector's norm. If less of it is new to a basis, that part is rounding.


class Stability(NamedTuple):
    """Rates, in units of the span."""

    growth: float = (
        0.0  # Of the least stable mode of the linearised equation; negative if it decays.
    )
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
    return Stability(scheme.growth - scheme.speed * lowest, scheme.speed * max(steepest, felt))


def _lowest_ritz_value(
    pencil: Pencil,
    sources: Linearisation,
    start: Tensor,
    loads: list[tuple[Tensor, int]],
    shift: float,
) -> tuple[float, float]:
    """The least real part of an eigenvalue of A − sources′ against M, by Davidson's method.

    It begins with `start`, and with each of the `loads`, preconditioned so many times.
    Also returns the largest Rayleigh quotient of ±sources′ that it met, nonlocal forms included.
    """
    stiffness, mass = pencil.diagonals
    diagonal = (stiffness + shift * mass).clamp_min(torch.finfo(mass.dtype).tiny)

    def preconditioned(residual: Tensor, times: int = 1) -> Tensor:
        vector = pencil.prolonged(pencil.restricted(residual) / diagonal)
        return preconditioned(shift * pencil.mass(vector), times - 1) if times > 1 else vector

    basis = masses = images = start[:0]
    pending, lowest, felt = [*(preconditioned(*own) for own in loads), start], 0.0, 0.0
    for _ in range(ITERATIONS + len(loads) - 1):
        vector = pending.pop()
        vector = vector / (float(vector.abs().max()) or 1)
        weighed = pencil.mass(vector)
        before = float((vector * weighed).sum())
        along = vector @ masses.T
        vector, weighed = vector - along @ basis, weighed - along @ masses
        if (square := float((vector * weighed).sum())) > SPANNED * before:
            vector, weighed = vector / math.sqrt(square), weighed / math.sqrt(square)
            gain = sources.derivative(vector)
            felt = max(felt, abs(float((vector * gain).sum())))
            basis, masses = torch.cat([basis, vector]), torch.cat([masses, weighed])
            images = torch.cat([images, pencil.operator(vector) - gain])
        elif not pending:
            break
        if len(basis):
            values, mixings = torch.linalg.eig((basis @ images.T).nan_to_num())
            least = values.real.argmin()
            lowest, mixing = float(values[least].real), mixings[:, least].real[None]
            pending = pending or [preconditioned(mixing @ (images - lowest * masses))]
    return lowest, felt
