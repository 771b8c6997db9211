"""Seeded random tensors that are the same on every device."""

import zlib
from functools import cached_property

import numpy as np
import torch
from torch import Tensor


class Random:
    """A stream of float64 draws. It never touches the global generators."""

    def __init__(self, seed: int, device: torch.device, path: tuple[int, ...] = ()) -> None:
        self.device = device
        self._seed, self._path = seed, path

    @cached_property
    def _generator(self) -> np.random.Generator:
        """Many streams are only forked, or never used."""
        return np.random.default_rng(np.random.SeedSequence(self._seed, spawn_key=self._path))

    def fork(self, label: object) -> "Random":
        """An independent stream that depends on the label, and not on the draws made so far."""
        return Random(self._seed, self.device, (*self._path, zlib.crc32(str(label).encode())))

    def uniform(self, *shape: int) -> Tensor:
        """Uniform on [0, 1)."""
        return torch.as_tensor(self._generator.random(shape), device=self.device)

    def normal(self, *shape: int) -> Tensor:
        return torch.as_tensor(self._generator.standard_normal(shape), device=self.device)

    def integers(self, stop: int, count: int) -> Tensor:
        return torch.as_tensor(self._generator.integers(stop, size=count), device=self.device)

    def permutation(self, count: int) -> Tensor:
        return torch.as_tensor(self._generator.permutation(count), device=self.device)

    def inside(self, bounds: Tensor, count: int) -> Tensor:
        """(count, d) uniform points in the box with (d, 2) bounds."""
        return torch.lerp(bounds[:, 0], bounds[:, 1], self.uniform(count, len(bounds)))
