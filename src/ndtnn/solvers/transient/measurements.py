"""The figures that a run in time reads off its steps: the energy, and the boundary's fluxes."""

import math

from ndtnn.equations.equation import physical_energy
from ndtnn.equations.forcing import Forcing
from ndtnn.solvers.transient.scaled_step import ScaledStep
from ndtnn.solvers.transient.scheme import Scheme
from ndtnn.solvers.transient.state import State
from ndtnn.tensors.separated import Separated


def energy_at(scheme: Scheme, now: State, forcing: Forcing) -> float:
    """½⟨u, Au⟩ − ⟨u, b⟩ at a step's end, in the problem's own units."""
    if scheme.equation.sources:  # That is not the energy of an equation whose b depends on u.
        return math.nan
    if not now.amplitude:
        return 0.0
    mass = now.shape.inner(scheme.mass_times(now.shape).function)
    loads = forcing.profiles_at(now.time * forcing.span)
    work = sum(weight * load(now.shape) for weight, load in loads) / now.amplitude
    stored = now.decay_rate / scheme.speed * mass / 2
    return physical_energy(scheme.equation, now.amplitude, stored - work)


def fluxes_over(
    scheme: Scheme, step: ScaledStep, scale: float, coefficients: list[Separated]
) -> list[list[float]]:
    """As in a trajectory's `Step`. There is an offset only where no rule pulls on u."""
    meter, system = scheme.problem.flux_meter, step.system
    if not meter or not scale:
        return [[0.0] * scheme.order] * (meter.rules if meter else 0)
    polynomials = [own.times(scale / step.scale) for own in coefficients]
    pairs = zip(system.loads, system.shares.T / system.length, strict=True)
    loads = [(load, shares / load.scale) for load, shares in pairs]
    sources = step.nonlinear.series(system.length) if step.nonlinear else ()
    fluxes = meter(polynomials, loads, system.inertia / system.length, sources)
    return list((step.scale * fluxes).tolist())
