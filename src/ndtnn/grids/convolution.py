"""Convolutions on a lattice by FFT: Toeplitz on closed axes, and circulant on periodic ones."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ndtnn.grids.lattice import Lattice

# Each axis's angular frequencies in the problem's units, shaped to broadcast -> the multiplier.
Symbol = Callable[[Sequence[Tensor]], Tensor]

WAVES_AT_ONCE = 2**15  # So many fit the cache, and outweigh Python's cost.


@dataclass(frozen=True)
class Convolution:
    """(C u)_i = Σ_j c(i − j) u_j, with u zero past the lattice's closed ends."""

    sizes: tuple[int, ...]
    periods: tuple[int, ...]  # Of the circulant matrix that C is a corner of.
    spectrum: Tensor  # Its eigenvalues, laid out as by `rfftn`.

    @classmethod
    def of_stencil(cls, lattice: Lattice, stencil: Tensor) -> "Convolution":
        """The stencil is c, with odd sizes and c(0) in its middle. It may be of any width."""
        periods = _periods(lattice, [size // 2 for size in stencil.shape])
        for axis, (size, period) in enumerate(zip(lattice.sizes, periods, strict=True)):
            middle = stencil.shape[axis] // 2
            reach = middle if axis in lattice.periodic else min(middle, size - 1)
            places = torch.arange(-reach, reach + 1, device=stencil.device) % period
            wrapped = stencil.new_zeros(*stencil.shape[:axis], period, *stencil.shape[axis + 1 :])
            stencil = wrapped.index_add_(
                axis, places, stencil.narrow(axis, middle - reach, len(places))
            )
        return cls(lattice.sizes, periods, torch.fft.rfftn(stencil))

    @classmethod
    def of_symbol(cls, lattice: Lattice, symbol: Symbol, reaches: Sequence[int]) -> "Convolution":
        """For band-limited functions. The kernel must be negligible past `reaches` cells."""
        periods = _periods(lattice, reaches, is_cropped=False)
        return cls(lattice.sizes, periods, symbol(frequencies(lattice, periods)))

    def __call__(self, values: Tensor) -> Tensor:
        """(N,) values at all the nodes, or the same in the lattice's shape."""
        # Axis by axis, so that the padding's zeros and the unwanted results are not transformed.
        waves = torch.fft.rfft(values.reshape(self.sizes), self.periods[-1])
        others, slabs = range(len(self.sizes) - 1), self._slabs
        for slab, spectrum in zip(waves.movedim(-1, 0).split(len(slabs[0])), slabs, strict=True):
            own = slab
            for axis in reversed(others):
                own = torch.fft.fft(own, self.periods[axis], 1 + axis)
            own = own.mul_(spectrum)
            for axis in others:
                own = torch.fft.ifft(own, dim=1 + axis).narrow(1 + axis, 0, self.sizes[axis])
            slab.copy_(own)
        image: Tensor = torch.fft.irfft(waves, self.periods[-1])[..., : self.sizes[-1]]
        return image.reshape(values.shape)

    def transposed(self) -> "Convolution":
        return Convolution(self.sizes, self.periods, self.spectrum.conj())

    @cached_property
    def _slabs(self) -> Sequence[Tensor]:
        """The spectrum, a few of the last axis's frequencies at a time, with that axis first."""
        count = max(WAVES_AT_ONCE // math.prod(self.periods[:-1]), 1)
        return self.spectrum.movedim(-1, 0).contiguous().split(count)


def stencil_symbol(lattice: Lattice, stencil: Tensor) -> Symbol:
    """Σ_j c(j) Π cos(ξ h j): the symbol of the part of a stencil that is even along each axis."""

    def symbol(waves: Sequence[Tensor]) -> Tensor:
        total = stencil
        for own, spacing in zip(waves, lattice.spacings, strict=True):
            steps = torch.arange(len(total), device=total.device) - len(total) // 2
            total = torch.tensordot(
                total, torch.cos(steps[:, None] * own.flatten() * spacing), ([0], [0])
            )
        return total

    return symbol


def frequencies(lattice: Lattice, periods: Sequence[int] = ()) -> list[Tensor]:
    """The angular ones, laid out as by `rfftn`. The periods are by default the lattice's sizes."""
    axes = []
    for axis, size in enumerate(periods or lattice.sizes):
        of = torch.fft.rfftfreq if axis == lattice.dim - 1 else torch.fft.fftfreq
        step = lattice.spacings[axis] / (2 * math.pi)
        axes.append(of(size, step, dtype=torch.float64, device=lattice.device))
    return crossed(axes)


def crossed(axes: Sequence[Tensor]) -> list[Tensor]:
    """Views of each axis's numbers that broadcast to their grid."""
    return [own.view(-1, *[1] * (len(axes) - 1 - axis)) for axis, own in enumerate(axes)]


def fast_size(least: int) -> int:
    """The next even size with no prime factor above 5."""
    smooth = 30 ** least.bit_length()
    return next(size for size in itertools.count(least + least % 2, 2) if not smooth % size)


def _periods(lattice: Lattice, reaches: Sequence[int], is_cropped: bool = True) -> tuple[int, ...]:
    """So long that nothing reaches round a closed axis."""
    return tuple(
        size
        if axis in lattice.periodic
        else fast_size(size + (min(reach, size - 1) if is_cropped else reach))
        for axis, (size, reach) in enumerate(zip(lattice.sizes, reaches, strict=True))
    )
