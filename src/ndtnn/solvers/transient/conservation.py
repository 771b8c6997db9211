"""Keeping ∫ M u constant in time, under an operator that conserves it.

Galerkin's equations keep it, since the steps hold the constant among their test functions. But each
iteration still loses a little, and a long run would add that up.
"""

import torch

from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.formats.base import Format
from ndtnn.systems.time_step import TimeStep


def restore_mass(block: Format, system: TimeStep, mass_of_one: RightHandSide) -> float:
    """Add to each coefficient of an unforced step the multiple of their mean that it lacks.

    The solution must have one sign. Returns the largest relative change over the step.
    """
    identity = torch.ones_like(system.rule.end).diag()
    masses = identity.new_tensor([mass_of_one.function.inner(block.function(e)) for e in identity])
    given = system.shares[:, 0] * sum(system.loads[0].unit.integrals())
    lacking = (torch.linalg.solve(system.inertia, given) - masses) / masses[0]
    block.mix(identity + lacking.outer(identity[0]))
    return float((system.rule.samples @ lacking).abs().max())
