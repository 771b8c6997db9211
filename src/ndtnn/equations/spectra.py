"""What an equation's form says of its eigenvalues, before any solve. All are those of the terms."""

import math

import numpy as np

from ndtnn.equations.cells import coupled_groups, holders
from ndtnn.equations.convolution import reaches
from ndtnn.equations.equation import LEAST_ERROR, ROUNDING, Continuity, Equation
from ndtnn.equations.jumps.model import JumpEquation
from ndtnn.equations.paper.model import PaperEquation
from ndtnn.tensors.algebra import norm
from ndtnn.tensors.separated import Separated

WAVES = np.geomspace(0.5, 1e9, 54)  # Along a unit axis, each half as large again as the last.
SATURATED = 4  # Times a bounded symbol's bound: its parabola is followed no further.
ROUNDINGS = 10  # About so many rounding errors of the entries add up in an eigenvalue.


def potentials(equation: Equation) -> list[Separated]:
    """The reaction on each box, if it varies."""
    if isinstance(equation, JumpEquation) and equation.potential:
        parts = [equation.potential.within(box) for box in equation.domain.unit_boxes]
    elif isinstance(equation, PaperEquation) and equation.reactions:
        parts = list(equation.reactions.parts)
    else:
        return []
    return [part.times(1 / equation.stiffness) for part in parts]


def dispersion(equation: Equation, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """Rising wave numbers along a unit axis from zero, and what each adds to an eigenvalue.

    A bounded symbol cannot be inverted where it levels off, so its parabola stands for it.
    """
    waves = np.concatenate([[0], WAVES])
    if isinstance(equation, PaperEquation):
        energies, bound = (equation.sigmas[axis] * waves) ** 2 / 2, 1.0
    else:
        assert isinstance(equation, JumpEquation)
        jumps, extents = equation.jumps, equation.domain.extents
        squares = (waves / extents[axis]) ** 2
        if equation.is_singular:
            lowest = sum((math.pi / extent) ** 2 for extent in extents)
            symbol = np.maximum.accumulate(jumps(lowest + squares))
            return waves, (symbol - symbol[0]) / equation.stiffness
        energies = squares * float(np.dot(jumps.weights, jumps.times)) / equation.stiffness
        bound = sum(jumps.weights) / equation.stiffness
    kept = max(3, int((energies < SATURATED * bound).sum()))
    return waves[:kept], energies[:kept]


def zero_modes(equation: Equation) -> int:
    """The number of groups of boxes that nothing drains, each of which has the eigenvalue zero."""
    domain = equation.domain
    sizes = [norm(part) for part in potentials(equation)]
    held = {box for box, size in enumerate(sizes) if size > LEAST_ERROR * max(sizes)}
    if isinstance(equation, PaperEquation):
        faces = [*equation.walls, *(robin.surrogate.region for robin in equation.robins)]
        held.update(holders([face.box for face in faces], domain.boxes))
        groups = coupled_groups(domain.unit_boxes, reaches(equation.axis_kernels))
    else:
        assert isinstance(equation, JumpEquation)
        if equation.exterior is not None:
            return 0
        joined = [domain.boxes] if equation.jumps.weights else domain.components()
        groups = [tuple(map(domain.boxes.index, boxes)) for boxes in joined]
    return 0 if equation.reaction else sum(map(held.isdisjoint, groups))


def eigenvalue_noise(equation: Equation) -> float:
    """The absolute error that float64 leaves in an eigenvalue, however small that is."""
    cancelled = 0.0
    if isinstance(equation, JumpEquation):
        is_held = equation.continuity is Continuity.EVERYWHERE
        weights = [weight for weight in equation.jumps.weights if weight < 0 or not is_held]
        cancelled = sum(map(abs, weights)) / equation.stiffness
    return ROUNDING * (ROUNDINGS + cancelled)
