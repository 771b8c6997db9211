"""A lattice's sine, cosine and Fourier transforms, in which a convolution is nearly diagonal."""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from ndtnn.grids.convolution import crossed
from ndtnn.grids.lattice import Lattice
from ndtnn.linalg.pencil import Subspace

LARGEST_DENSE = 700  # Nodes of an axis. Up to here, a matrix product is quicker than the FFT.


class Transform:
    """Orthonormal products of waves, on those nodes of a lattice that have unknowns.

    `nodes` has their (n,) numbers. `vanishes` says for each axis whether the waves vanish at its
    lower and its upper end, as sines do, or are level there. On a periodic axis it is ignored.
    """

    def __init__(
        self, lattice: Lattice, nodes: Tensor, vanishes: Sequence[tuple[bool, bool]]
    ) -> None:
        self.lattice, self.nodes = lattice, nodes
        self._axes = [
            _Waves(size, None if axis in lattice.periodic else vanishes[axis], lattice.device)
            for axis, size in enumerate(lattice.sizes)
        ]

    @property
    def frequencies(self) -> list[Tensor]:
        """The waves' angular frequencies, as a `Symbol` takes them."""
        pairs = zip(self._axes, self.lattice.spacings, strict=True)
        return crossed([waves.angles / spacing for waves, spacing in pairs])

    def subspace(self, stiffness: Tensor, mass: float, scales: Tensor | float = 1.0) -> Subspace:
        """The waves times the (n,) `scales`, in which A and M are about these diagonals.

        `stiffness` broadcasts to the lattice's shape: a symbol times the cells' volume.
        """

        def restrict(residual: Tensor) -> Tensor:
            values = residual.new_zeros(math.prod(self.lattice.sizes))
            values[self.nodes] = scales * residual
            for waves in reversed(self._axes):  # Each moves its axis from last to first.
                values = waves.analysed(values.reshape(-1, waves.size))
            return values.flatten()

        def add_to(vector: Tensor, weights: Tensor) -> None:
            for waves in self._axes:
                weights = waves.summed(weights.reshape(waves.size, -1))
            vector += scales * weights.flatten()[self.nodes]

        diagonal = stiffness.expand(self.lattice.sizes).flatten()
        return Subspace(
            restrict, add_to, diagonal, diagonal.new_full((1,), mass).expand_as(diagonal)
        )


class _Waves:
    """One axis's orthonormal waves cos(θ_k (j + ½) − φ_k), where θ_k = 2π · harmonic_k / period."""

    def __init__(self, size: int, vanishes: tuple[bool, bool] | None, device: torch.device) -> None:
        self.size, counts = size, torch.arange(size, device=device)
        if vanishes is None:
            self._period, self._harmonics, is_sine = size, (counts + 1) // 2, counts % 2
        else:
            quarters = 2 if vanishes[0] != vanishes[1] else 1
            self._period = 2 * quarters * size
            self._harmonics = quarters * counts + any(vanishes)
            is_sine = torch.full_like(counts, vanishes[0])
        self.angles = self._harmonics.double() * (2 * math.pi / self._period)
        self._is_real = 2 * self._harmonics % self._period == 0  # The constant, or a zigzag.
        norms = ((2 - self._is_real.double()) / size).sqrt()
        self._factors = torch.polar(norms, (self.angles - math.pi * is_sine.double()) / 2)

    def analysed(self, values: Tensor) -> Tensor:
        """(m, size) values -> (size, m) weights."""
        if self.size <= LARGEST_DENSE:
            return self._matrix @ values.T
        spectrum: Tensor = torch.fft.rfft(values, self._period)[:, self._harmonics]
        return spectrum.mul_(self._factors.conj()).real.T

    def summed(self, weights: Tensor) -> Tensor:
        """(size, m) weights -> (m, size) values."""
        if self.size <= LARGEST_DENSE:
            return weights.T @ self._matrix
        terms = weights.T * (self._factors / (2 - self._is_real.double()))
        spectrum = terms.new_zeros(len(terms), self._period // 2 + 1)
        spectrum.index_add_(1, self._harmonics, terms)
        values: Tensor = torch.fft.irfft(spectrum, self._period, norm="forward")
        return values[:, : self.size]

    @cached_property
    def _matrix(self) -> Tensor:
        phases = self.angles[:, None] * torch.arange(self.size, device=self.angles.device)
        return self._factors.abs()[:, None] * torch.cos(phases + self._factors.angle()[:, None])
