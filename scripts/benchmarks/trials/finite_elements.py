"""scikit-fem on the quench of the unit square."""

import numpy as np
import skfem
from scipy.sparse.linalg import splu
from skfem.models.poisson import laplace, mass, unit_load

from benchmarks.problems import QUENCH
from benchmarks.trials.known import Function


def solve(elements: int, steps: int) -> Function:
    """Biquadratic elements and Crank–Nicolson, with one factorisation.

    Crank–Nicolson does not damp the jump at the walls, so the first step is Rannacher's: two half
    steps of backward Euler, which have the same matrix.
    """
    ends = np.linspace(0, 1, elements + 1)
    basis = skfem.Basis(skfem.MeshQuad.init_tensor(ends, ends), skfem.ElementQuad2(), intorder=4)
    free = basis.complement_dofs(basis.get_dofs())
    stiffness, masses = (form.assemble(basis)[free][:, free] for form in (laplace, mass))
    half_step = QUENCH["time"] / steps / 2 * stiffness
    implicit = splu((masses + half_step).tocsc(), permc_spec="MMD_AT_PLUS_A").solve
    explicit = masses - half_step
    u = implicit(masses @ implicit(unit_load.assemble(basis)[free]))
    for _ in range(steps - 1):
        u = implicit(explicit @ u)
    nodal = basis.zeros()
    nodal[free] = u
    return lambda points: basis.probes(points.T) @ nodal
