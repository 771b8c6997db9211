"""The lowest eigenvalue of an operator on a union of boxes, from a network of conductances.

Each box is a node. The kernel joins it to its neighbours, and walls and a reaction drain it. A
conductance is the kernel's integral between two boxes, in series with the diffusion that carries
the flux on to their middles. So the network sees a gap, a thin neck and a tiny patch of wall, in
any dimension and without a solve. Boxes and widths are in unit coordinates.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ndtnn.equations.cells import holders, neighbours
from ndtnn.problem.domain import Box

POINTLIKE = 1e-2  # In standard deviations. Between shorter intervals the closed form cancels.
LEAST_RATE = 1e-20  # Far below what float64 resolves. It keeps the network's matrix regular.

_erfc = np.vectorize(math.erfc, otypes=[float])


@dataclass(frozen=True, eq=False)
class Network:
    """The conductances of u ↦ ∫ γ (u(x) − u(y)) dy, for a Gaussian γ with these (d,) deviations.

    If it `is_local`, they are those of its limit −Σ σ_i²/2 ∂_i², which crosses no gap.
    """

    boxes: Sequence[Box]
    sigmas: np.ndarray
    is_local: bool = False
    periodic: Sequence[int] = ()  # No jump is lost along these axes, which every box spans.

    @cached_property
    def masses(self) -> np.ndarray:
        """(K,): the integral of γ between each box and the domain."""
        if self.is_local:
            return np.asarray(np.diff(self._corners)[..., 0].prod(1))
        first, _, overlaps = self._pairs
        return np.bincount(first, overlaps.prod(1))

    @cached_property
    def conductances(self) -> np.ndarray:
        """(K, K), symmetric, with a zero diagonal."""
        first, second, overlaps = self._pairs
        conductances = np.zeros((len(self.boxes), len(self.boxes)))
        for own, other, shares in zip(first, second, overlaps, strict=True):
            if own >= other:
                continue
            ends = self._corners[[own, other]]
            contact = ends[..., 1].min(0) - ends[..., 0].max(0)
            normal = int((contact / self.sigmas).argmin())
            area = np.delete(shares, normal).prod()
            across = (math.inf if contact[normal] == 0 else 0) if self.is_local else shares[normal]
            if area > 0 and area * across > 0:
                inside = sum(self._resistance(box, normal, contact, area) for box in (own, other))
                conductances[own, other] = conductances[other, own] = 1 / (
                    1 / (area * across) + inside
                )
        return conductances

    def drains(self, host: Box, pulls: Sequence[tuple[int, float]], contrast: float) -> np.ndarray:
        """(K,): the conductance to faces of a part of one box, where diffusion is so much poorer.

        Each of the `pulls` is a face's axis, and its conductance for each unit of its area.
        """
        (box,) = holders([host], self.boxes)
        shares = _overlaps(self._corners[box], np.array(host), self.sigmas)
        contact, whole = np.diff(host)[:, 0], shares.prod()
        drains = np.zeros(len(self.boxes))
        for normal, pull in pulls:
            if pull * (area := whole / shares[normal]) > 0:
                inside = contrast * self._resistance(box, normal, contact, area)
                drains[box] += 1 / (1 / (pull * area) + inside)
        return drains

    @cached_property
    def slowest_waves(self) -> np.ndarray:
        """(K,): the rate at which diffusion evens each box out."""
        exponents = (math.pi * self.sigmas / np.diff(self._corners)[..., 0]).min(1) ** 2 / 2
        return np.asarray(exponents if self.is_local else -np.expm1(-exponents))

    def _resistance(self, box: int, normal: int, contact: np.ndarray, area: float) -> float:
        """From a box's middle to a contact with these (d,) lengths, which lies across an axis."""
        lengths = np.diff(self._corners[box])[:, 0] / self.sigmas
        widths = contact / self.sigmas
        is_partial = widths < 0.99 * lengths
        is_partial[normal] = False
        bulk = lengths[is_partial].max(initial=lengths[normal]) ** 2 / self._own_masses[box]
        if not is_partial.any():
            return float(bulk)
        # The flux stays within a small contact's area for about as far as that is wide.
        confined = min(max(widths[is_partial].min(), 0), lengths[normal] / 2)
        return float(bulk + 2 * confined / (area * self.sigmas[normal]))

    @cached_property
    def _own_masses(self) -> np.ndarray:
        """Only the jumps within a box carry the flux along it."""
        first, second, overlaps = self._pairs
        return np.asarray(overlaps[first == second].prod(1))

    @cached_property
    def _corners(self) -> np.ndarray:
        return np.array(self.boxes)

    @cached_property
    def _pairs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The boxes within reach of each other, and their (pairs, d) overlaps."""
        first, second = np.array([*neighbours(self.boxes, self.boxes, self.sigmas.tolist())]).T
        sigmas = None if self.is_local else self.sigmas
        overlaps = _overlaps(self._corners[first], self._corners[second], sigmas)
        overlaps[:, list(self.periodic)] = 1
        return first, second, overlaps


def lowest_rate(conductances: np.ndarray, drains: np.ndarray, masses: np.ndarray) -> float:
    """A lower bound on a network's lowest eigenvalue: one over its longest mean time to drain."""
    # The second term keeps a drain that is far below a node's conductances from being rounded away.
    floors = LEAST_RATE * masses + 4 * np.finfo(float).eps * conductances.sum(1)
    matrix = np.diag(conductances.sum(1) + drains + floors) - conductances
    times = np.linalg.solve(matrix / masses[:, None], np.ones_like(masses))
    return 1 / float(np.abs(times).max())


def _overlaps(first: np.ndarray, second: np.ndarray, sigmas: np.ndarray | None) -> np.ndarray:
    """∫∫ γ(x − y) over (…, d, 2) intervals, axis by axis; without widths, their shared lengths."""
    (a, b), (c, d) = np.moveaxis(first, -1, 0), np.moveaxis(second, -1, 0)
    shared = (np.minimum(b, d) - np.maximum(a, c)).clip(min=0)
    if sigmas is None:
        return np.asarray(shared)

    def density(z: np.ndarray) -> np.ndarray:
        return np.asarray(np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi))

    def ramp(offsets: np.ndarray) -> np.ndarray:
        z = np.abs(offsets) / sigmas
        return np.asarray(sigmas * (density(z) - z * _erfc(z / math.sqrt(2)) / 2))

    exact = shared + (ramp(b - c) - ramp(a - c)) - (ramp(b - d) - ramp(a - d))
    midpoint = (b - a) * (d - c) * density((a + b - c - d) / (2 * sigmas)) / sigmas
    return np.where(np.maximum(b - a, d - c) < POINTLIKE * sigmas, midpoint, exact.clip(min=0))
