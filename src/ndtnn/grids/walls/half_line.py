"""The wall potential's calibration, on a half-line with sources exp(−βs). Lengths are in cells.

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
# β. The first source is level across the layer, and the second feels the layer's width.
DECAYS = np.array([2.0**-11, 2.0**-5])
DEEPEST_WELL = 0.25  # Over the ramp's width squared. It stays far from holding a bound state.
RATES = np.geomspace(2.0**-22, 2.0**35, 96)  # Of the exponentials. They hold a profile to 1e-5.
NODES, POSITIONS = 20, 8  # Nodes with unknowns of their own; places of the wall within a cell.
NEWTON_STEPS = 6

STEP = 0.125  # Of the trapezoidal rule in log ξ, which must follow exp(iθ · NODES).
FREQUENCIES = np.exp(np.arange(-40, 44, STEP))  # ξ, for the true symbol.
ANGLES = 2 * np.arctan(FREQUENCIES / 2)  # θ in (0, π), for the lattice's.

DEPTHS = np.arange(NODES * POSITIONS) / POSITIONS + FIRST  # Where the lattice's profile is given.
LOG_DEPTHS = np.arange(-14, math.log(NODES), STEP)  # Likewise for the true profile.

Heights = TypeVar("Heights", np.ndarray, Tensor)


class Ramp(NamedTuple):
    width: float  # In cells.
    has_well: bool


class Calibration(NamedTuple):
    """For each of K operators. Both of its profiles are in one unit."""

    offsets: np.ndarray  # (K, DEPTHS): s₀, which varies by a hundredth within each cell.
    wells: np.ndarray  # (K, DEPTHS): the well's depth, which does not vary.
    lattice_profiles: np.ndarray  # (K, DEPTHS): p.
    true_profiles: np.ndarray  # (K, LOG_DEPTHS): P.


def ramp(heights: Heights, width: float) -> Heights:
    """The potential at s + s₀, which rises from zero to infinity over `width` cells."""
    return (width / heights.clip(min=1 / HIGHEST) - 1).clip(min=0) ** 2


def well(heights: Heights, width: float) -> Heights:
    """The shape of a shallow dip at the ramp's foot."""
    return math.e ** -((3 * (heights / width - 1.07)) ** 2)


def calibrate(
    symbols: np.ndarray, lattice_symbols: np.ndarray, mixes: np.ndarray, form: Ramp
) -> Calibration:
    """Find the potential under which ∫ f u is true for both sources.

    Each position of the wall has its own offset, which removes the error of first order. They share
    the well, which removes most of that of second order.

    The symbols of T terms are given at the `FREQUENCIES` and at the `ANGLES`. Each row of the
    (K, T) `mixes` sums them to an operator whose potential is `ramp` less the `well`.
    """
    width, deepest = form.width, form.has_well * DEEPEST_WELL / form.width**2
    energies, true_profiles = _true_solutions(symbols, mixes)
    matrices, loads, tests, far_energies = _condensed(lattice_symbols, mixes)
    depths = DEPTHS.reshape(NODES, POSITIONS).T
    sources = np.exp(-DECAYS * depths[:, :1])  # At the first node.
    wanted = energies[:, None] / sources**2 - far_energies[:, None]
    offsets, wells = np.full(wanted.shape[:2], 0.4 * width), np.zeros((len(mixes), 1))
    for _ in range(NEWTON_STEPS):
        heights = (depths + offsets[..., None])[..., None]
        lower, potentials, upper = (
            ramp(own, width) - wells[..., None, None] * well(own, width)
            for own in (heights - 1e-6, heights, heights + 1e-6)
        )
        walled = matrices[:, None] + potentials * np.eye(NODES)
        values = solve(walled, loads[:, None])  # (K, POSITIONS, NODES, sources)
        products = values * solve(walled.swapaxes(2, 3), tests[:, None])
        slopes = (products * (lower - upper) / 2e-6).sum(2)
        # Both as the shifts of the wall that they come to.
        misfits = (wanted - (tests[:, None] * values).sum(2)) / slopes
        effects = (products * well(heights, width)).sum(2) / slopes
        deeper = wells + np.diff(misfits).sum(1) / np.diff(effects).sum(1)
        change = deeper.clip(0, deepest) - wells
        offsets = (offsets + misfits[..., 0] - change * effects[..., 0]).clip(0.5, -FIRST)
        wells = wells + change
    units = true_profiles[:, -1:]
    profiles = (sources[:, :1] * values[..., 0]).swapaxes(1, 2).reshape(len(mixes), -1)
    tables = np.tile(offsets, NODES), np.tile(wells, len(DEPTHS))
    return Calibration(*tables, profiles / units, true_profiles / units)


def _true_solutions(symbols: np.ndarray, mixes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """∫ f u for each source, and u for the first. The basis is exp(−λ_k s) − exp(−λ_k+1 s)."""

    def laplace(z: np.ndarray) -> np.ndarray:
        return np.asarray(np.diff(RATES) / ((RATES[:-1] + z) * (RATES[1:] + z)))

    transforms, loads = laplace(1j * FREQUENCIES[:, None]), laplace(DECAYS[:, None]).T
    matrices = _matrices(transforms, symbols * FREQUENCIES, mixes)
    weights = _solve(matrices, loads[None])
    basis = -np.diff(np.expm1(-np.outer(np.exp(LOG_DEPTHS), RATES)))
    return (weights * loads).sum(1), weights[..., 0] @ basis.T


def _condensed(symbols: np.ndarray, mixes: np.ndarray) -> tuple[np.ndarray, ...]:
    """S, b, c and e such that the first nodes have (S + V) u = b, and Σ f u = c·u + e."""
    transforms, loads = _lattice_basis()
    matrices = _matrices(transforms, symbols * FREQUENCIES / (1 + FREQUENCIES**2 / 4), mixes)
    count = len(DECAYS)
    bordered = np.pad(matrices, ((0, 0), (count, 0), (count, 0)))
    bordered[:, :count, count:], bordered[:, count:, :count] = loads, loads.T
    near, far = slice(NODES + count), slice(NODES + count, None)
    through = bordered[:, near, far] @ _solve(bordered[:, far, far], bordered[:, far, near])
    (energies, tests), (loads, matrices) = (
        np.split(rows, [count], 2)
        for rows in np.split(bordered[:, near, near] - through, [count], 1)
    )
    return matrices, loads, tests.swapaxes(1, 2), -energies.diagonal(0, 1, 2)


@cache
def _lattice_basis() -> tuple[np.ndarray, np.ndarray]:
    """The transforms and the loads of the first nodes, and of sampled exponentials past those."""
    rates = np.append(RATES[RATES <= 2], math.inf)

    def laplace(z: np.ndarray) -> np.ndarray:
        poles = np.expm1(-rates - z)
        tails = -np.diff(np.expm1(-rates)) / (poles[:, :-1] * poles[:, 1:])
        return np.hstack([np.exp(-z * np.arange(NODES)), np.exp(-z * NODES) * tails])

    return laplace(1j * ANGLES[:, None]), laplace(DECAYS[:, None])


def _matrices(transforms: np.ndarray, symbols: np.ndarray, mixes: np.ndarray) -> np.ndarray:
    """(K, n, n), by Parseval. The symbols have the rule's Jacobian in them."""
    terms = (transforms.conj().T * symbols[:, None] @ transforms).real
    return np.tensordot(mixes, terms * STEP / math.pi, 1)


def _solve(matrices: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """With the diagonal scaled to one, since it spans dozens of orders of magnitude."""
    scales = matrices.diagonal(0, 1, 2)[..., None] ** -0.5
    return np.asarray(scales * solve(scales * matrices * scales.swapaxes(1, 2), scales * columns))
