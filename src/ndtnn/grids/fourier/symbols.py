"""The eigenvalue of each wave on a torus, under an operator with constant coefficients."""

import math
from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from ndtnn.grids.convolution import frequencies
from ndtnn.grids.lattice import Lattice
from ndtnn.grids.problem import GridProblem
from ndtnn.grids.stencils import Kernels, RadialKernel
from ndtnn.grids.walls import symbols
from ndtnn.problem.operators import Drift, Fractional, Gaussian, Radial
from ndtnn.problem.roles import Role


def gaussian_exponent(lattice: Lattice, deviations: Sequence[float]) -> Tensor:
    """The logarithm of a normal density's transform."""
    pairs = zip(deviations, frequencies(lattice), strict=True)
    return reduce(torch.add, (-(sigma * own).square() / 2 for sigma, own in pairs))


def symbol(problem: GridProblem, lattice: Lattice) -> Tensor:
    """That of L, laid out as by `rfftn`. It is complex unless L is symmetric."""
    case, waves = problem.case, frequencies(lattice)
    if kernel := problem.kernel:
        exponent = gaussian_exponent(lattice, [kernel.sigma] * case.dim)
        return -kernel.stiffness * case.constant(Role.CONDUCTIVITY) * exponent.expm1()
    # The shortest wave is a cosine, whose derivative vanishes at the nodes.
    slopes = [
        own * (own.abs() * spacing < math.pi * (1 - 1e-9))
        for own, spacing in zip(waves, lattice.spacings, strict=True)
    ]

    def along(vector: Sequence[float]) -> Tensor:
        return reduce(torch.add, (b * own for b, own in zip(vector, slopes, strict=True)))

    anywhere = waves[0].new_tensor([lattice.origin])
    total = symbols.symbol([part for part in case.operator if isinstance(part, Fractional)], waves)
    for axis, row in enumerate(problem.diffusivity(anywhere)[0].tolist()):
        across = along([*row[:axis], 0, *row[axis + 1 :]])
        total += row[axis] * waves[axis].square() + slopes[axis] * across
    total = total + 1j * along(problem.velocity(Drift, anywhere)[0].tolist())
    for part in case.operator:
        if isinstance(part, Gaussian):
            exponent = gaussian_exponent(lattice, part.deviations) - 1j * along(part.shift)
            total -= part.weight * exponent.expm1()
    for jumps in Kernels.of(problem).parts if case.has(Radial) else ():
        if isinstance(jumps, RadialKernel):
            total += jumps.symbol(reduce(torch.hypot, waves).abs())
    return total.real.contiguous() if case.is_symmetric else total
