"""The wall potential's calibration, on a half-line with the source exp(−βs). Lengths are in cells.

The true problem and the lattice's are both solved by Galerkin's method in decaying exponentials,
whose matrices are integrals of the symbol. So any operator serves, in a few milliseconds.
"""

import math
from functools import cache
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.linalg import solve
from torch import Tensor

FIRST = -3  # The depth of the first node. No offset reaches so far.
HIGHEST = 1e5  # A node at this potential has next to no value, and is dropped.
DECAY = 2.0**-11  # β. It is so small that the source is level across the layer.
RATES = np.geomspace(2.0**-22, 2.0**35, 96)  # Of the exponentials. They hold a profile to 1e-5.
NODES, POSITIONS = 20, 8  # Nodes with unknowns of their own; places of the wall within a cell.
NEWTON_STEPS = 5

STEP = 0.125  # Of the trapezoidal rule in log ξ, which must follow exp(iθ · NODES).
FREQUENCIES = np.exp(np.arange(-40, 44, STEP))  # ξ, for the true symbol.
ANGLES = 2 * np.arctan(FREQUENCIES / 2)  # θ in (0, π), for the lattice's.

DEPTHS = np.arange(NODES * POSITIONS) / POSITIONS + FIRST  # Where the lattice's profile is given.
LOG_DEPTHS = np.arange(-14, math.log(NODES), STEP)  # Likewise for the true profile.

Heights = TypeVar("Heights", np.ndarray, Tensor)


class Calibration(NamedTuple):
    """For each of K operators. Both of its profiles are in one unit."""

    offsets: np.ndarray  # (K, DEPTHS): s₀, which varies by a hundredth within each cell.
    lattice_profiles: np.ndarray  # (K, DEPTHS): p.
    true_profiles: np.ndarray  # (K, LOG_DEPTHS): P.


def ramp(heights: Heights, width: float) -> Heights:
    """The potential at s + s₀, which rises from zero to infinity over `width` cells."""
    return (width / heights.clip(min=1 / HIGHEST) - 1).clip(min=0) ** 2


def calibrate(
    symbols: np.ndarray, lattice_symbols: np.ndarray, mixes: np.ndarray, width: float
) -> Calibration:
    """For each position of the wall, find the offset at which ∫ f u is true.

    The symbols of T terms are given at the `FREQUENCIES` and at the `ANGLES`. Each row of the
    (K, T) `mixes` sums them to an operator whose potential is `ramp`.
    """
    energies, true_profiles = _true_solutions(symbols, mixes)
    matrices, loads, tests, far_energies = _condensed(lattice_symbols, mixes)
    depths = DEPTHS.reshape(NODES, POSITIONS).T
    sources = np.exp(-DECAY * depths[:, 0])  # At the first node.
    wanted = energies[:, None] / sources**2 - far_energies[:, None]
    offsets = np.full(wanted.shape, 0.4 * width)
    for _ in range(NEWTON_STEPS):
        heights = depths + offsets[..., None]
        walled = matrices[:, None] + ramp(heights, width)[..., None] * np.eye(NODES)
        values = solve(walled, loads[:, None, :, None])[..., 0]
        adjoint = solve(walled.swapaxes(2, 3), tests[:, None, :, None])[..., 0]
        falls = (ramp(heights - 1e-6, width) - ramp(heights + 1e-6, width)) / 2e-6
        misfits = wanted - (tests[:, None] * values).sum(2)
        offsets = (offsets + misfits / (adjoint * falls * values).sum(2)).clip(0.5, -FIRST)
    units = true_profiles[:, -1:]
    profiles = (sources[:, None] * values).swapaxes(1, 2).reshape(len(mixes), -1)
    return Calibration(np.tile(offsets, NODES), profiles / units, true_profiles / units)


def _true_solutions(symbols: np.ndarray, mixes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """∫ f u, and u. The basis is exp(−λ_k s) − exp(−λ_k+1 s), which vanishes at the wall."""

    def laplace(z: np.ndarray) -> np.ndarray:
        return np.asarray(np.diff(RATES) / ((RATES[:-1] + z) * (RATES[1:] + z)))

    transforms, loads = laplace(1j * FREQUENCIES[:, None]), laplace(np.array(DECAY))
    matrices = _matrices(transforms, symbols * FREQUENCIES, mixes)
    weights = _solve(matrices, loads[None, :, None])[..., 0]
    basis = -np.diff(np.expm1(-np.outer(np.exp(LOG_DEPTHS), RATES)))
    return weights @ loads, weights @ basis.T


def _condensed(symbols: np.ndarray, mixes: np.ndarray) -> tuple[np.ndarray, ...]:
    """S, b, c and e such that the first nodes have (S + V) u = b, and Σ f u = c·u + e."""
    transforms, loads = _lattice_basis()
    matrices = _matrices(transforms, symbols * FREQUENCIES / (1 + FREQUENCIES**2 / 4), mixes)
    bordered = np.pad(matrices, ((0, 0), (1, 0), (1, 0)))
    bordered[:, 0, 1:] = bordered[:, 1:, 0] = loads
    near, far = slice(NODES + 1), slice(NODES + 1, None)
    through = bordered[:, near, far] @ _solve(bordered[:, far, far], bordered[:, far, near])
    rest = bordered[:, near, near] - through
    return rest[:, 1:, 1:], rest[:, 1:, 0], rest[:, 0, 1:], -rest[:, 0, 0]


@cache
def _lattice_basis() -> tuple[np.ndarray, np.ndarray]:
    """The transforms and the loads of the first nodes, and of sampled exponentials past those."""
    rates = np.append(RATES[RATES <= 2], math.inf)

    def laplace(z: np.ndarray) -> np.ndarray:
        poles = np.expm1(-rates - z)
        tails = -np.diff(np.expm1(-rates)) / (poles[:, :-1] * poles[:, 1:])
        return np.hstack([np.exp(-z * np.arange(NODES)), np.exp(-z * NODES) * tails])

    return laplace(1j * ANGLES[:, None]), laplace(np.array([[DECAY]]))[0]


def _matrices(transforms: np.ndarray, symbols: np.ndarray, mixes: np.ndarray) -> np.ndarray:
    """(K, n, n), by Parseval. The symbols have the rule's Jacobian in them."""
    terms = (transforms.conj().T * symbols[:, None] @ transforms).real
    return np.tensordot(mixes, terms * STEP / math.pi, 1)


def _solve(matrices: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """With the diagonal scaled to one, since it spans dozens of orders of magnitude."""
    scales = matrices.diagonal(0, 1, 2)[..., None] ** -0.5
    return np.asarray(scales * solve(scales * matrices * scales.swapaxes(1, 2), scales * columns))
