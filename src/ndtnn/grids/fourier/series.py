"""The trigonometric polynomial through the values at a torus's nodes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from ndtnn.grids.convolution import frequencies
from ndtnn.grids.discretisation import PairedReaders, Reconstruction, Tail
from ndtnn.grids.lattice import Lattice
from ndtnn.tensors.memory import ENTRIES_AT_ONCE

SHELL = 1 / 4  # Of the band. A thinner shell of waves may hold none that a symmetry allows.


@dataclass(frozen=True)
class FourierSeries(Reconstruction):
    """Each axis has an even number of nodes, and its shortest wave is a cosine."""

    kind = "fourier"
    lattice: Lattice

    def __call__(self, values: Tensor, given: Tensor, points: Tensor) -> Tensor:
        sizes = self.lattice.sizes
        waves = torch.fft.rfftn(values.view(sizes), norm="forward") * multiplicities(self.lattice)
        at_once = max(1, ENTRIES_AT_ONCE // (4 * max(waves[0].numel(), *sizes)))
        return torch.cat([self._sum(waves, chunk) for chunk in points.split(at_once)])

    def on(self, finer: Lattice, values: Tensor) -> Tensor:
        """Its values at the nodes of a lattice that is nowhere coarser."""
        values = values.view(self.lattice.sizes)
        for axis, size in enumerate(finer.sizes):
            if size > values.shape[axis]:
                waves = torch.fft.rfft(values, dim=axis, norm="forward")
                waves.select(axis, -1).div_(2)  # The cosine is now a pair of waves.
                values = torch.fft.irfft(waves, size, axis, norm="forward")
        return values.flatten()

    def compared_with(
        self, coarse: Reconstruction, points: Tensor, weights: Tensor
    ) -> PairedReaders:
        """At its own nodes, which give the norm exactly."""
        assert isinstance(coarse, FourierSeries)
        lattice = self.lattice
        return PairedReaders(
            lambda values, _: values,
            lambda values, _: coarse.on(lattice, values),
            weights.new_full((lattice.count,), lattice.cell_volume),
        )

    def tail(self, functions: Sequence[Tensor]) -> Tail:
        """From the two outermost shells of waves, with a geometric fall past them."""
        lattice = self.lattice
        shares = [
            (own * spacing / math.pi).abs() - 1e-9
            for own, spacing in zip(frequencies(lattice), lattice.spacings, strict=True)
        ]
        shells = torch.stack(torch.broadcast_tensors(*shares)).amax(0).div(SHELL).long().flatten()
        energies = functions[0].new_zeros(round(1 / SHELL))
        for values in filter(Tensor.any, functions):
            waves = torch.fft.rfftn((values / values.abs().max()).view(lattice.sizes))
            own = shells.bincount((waves.abs().square() * multiplicities(lattice)).flatten())
            energies = energies.maximum(own / own.sum())
        inner, outer = energies[-2:].sqrt().clamp_min(torch.finfo(energies.dtype).eps).tolist()
        ratio = min(outer / inner, 1)
        return Tail(outer * ratio, -math.log(ratio) / SHELL)

    def state(self) -> dict[str, Any]:
        return self.lattice.state()

    @classmethod
    def from_state(cls, state: Mapping[str, Any], device: torch.device) -> Self:
        return cls(Lattice.from_state(state, device))

    def _sum(self, waves: Tensor, points: Tensor) -> Tensor:
        lattice, total = self.lattice, waves[None]
        for axis, own in enumerate(frequencies(lattice)):
            phases = (points[:, axis, None] - lattice.origin[axis]) * own.flatten()
            has_sine = torch.arange(own.numel(), device=own.device) != lattice.sizes[axis] // 2
            basis = torch.complex(phases.cos(), phases.sin() * has_sine)
            total = torch.einsum("pk,pk...->p...", basis, total)
        return total.real


def multiplicities(lattice: Lattice) -> Tensor:
    """How many waves each of `rfftn`'s stands for, along the last axis."""
    inner = torch.full((lattice.sizes[-1] // 2 - 1,), 2, dtype=torch.float64, device=lattice.device)
    return torch.nn.functional.pad(inner, (1, 1), value=1)
