"""One core of a block's train: how the trains of a sum share it, and its equations."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.formats.train.local_operator import FastDiagonal, LocalOperator
from ndtnn.formats.train.sites import Site
from ndtnn.formats.train.spaces import PartAxis
from ndtnn.formats.train.sweeper import Sweeper
from ndtnn.linalg.pencil import Pencil, Subspace
from ndtnn.systems.base import System
from ndtnn.tensors.cores import change_basis


@dataclass(frozen=True, eq=False)
class Division:
    """Each train of a sum has its own rows and columns of a (…, r, m, r′) core.

    `before` and `after` are their ranks, or empty at an end. A single train has the whole core.
    """

    axes: Sequence[PartAxis]
    before: Sequence[int]
    after: Sequence[int]

    @property
    def is_whole(self) -> bool:
        return self.axes[0].embedding is None

    @property
    def places(self) -> list[tuple[slice, slice]]:
        return list(zip(self._runs(self.before), self._runs(self.after), strict=True))

    def apart(self, core: Tensor) -> list[Tensor]:
        """Each train's core in its own modes. A residual is divided in the same way."""
        return [
            core if inside is None else change_basis(inside.T, core[..., rows, :, columns])
            for (*_, inside), (rows, columns) in zip(self.axes, self.places, strict=True)
        ]

    def together(self, cores: Sequence[Tensor]) -> Tensor:
        if self.is_whole:
            return cores[0]
        embeddings = [it.embedding for it in self.axes if it.embedding is not None]
        shape = sum(self.before) or 1, len(embeddings[0]), sum(self.after) or 1
        whole = cores[0].new_zeros(*cores[0].shape[:-3], *shape)
        for core, inside, (rows, columns) in zip(cores, embeddings, self.places, strict=True):
            whole[..., rows, :, columns] = change_basis(inside, core)
        return whole

    def smoothed(self, noise: Tensor) -> Tensor:
        """About what a random load would add to each train."""
        pairs = zip(self.apart(noise), self.axes, strict=True)
        return self.together([own * it.modes.softness[:, None] for own, it in pairs])

    def factored(self, factors: Sequence[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
        """Each train's (r, m, R) frame and (R, k·r′) weights -> those of the sum."""
        if self.is_whole:
            return factors[0]
        frames, weights = zip(*factors, strict=True)
        frame = replace(self, after=[len(it) for it in weights]).together(frames)
        pairs = zip(weights, self.after, strict=True)
        by_function = zip(*(it.split(rank, 1) for it, rank in pairs), strict=True)
        return frame, torch.cat([torch.block_diag(*it) for it in by_function], 1)

    def _runs(self, ranks: Sequence[int]) -> list[slice]:
        if self.is_whole or not ranks:
            return [slice(None)] * len(self.axes)
        return _side_by_side(ranks)


class LocalPencil:
    """The equations of one core. Their vectors hold the trains' cores, one after another."""

    def __init__(
        self,
        system: System,
        sites: Sequence[Site],
        pair: Sequence[Sweeper],
        index: int,
        block: Tensor,
        division: Division,
    ) -> None:
        """`sites` and `pair` are those of A and of M."""
        (operator, loads, _), (mass, _, _) = (
            site.local_system(it.before[index], it.after[index], block[0])
            for site, it in zip(sites, pair, strict=True)
        )
        cores = division.apart(block[0])
        packing = self.packing = _Packing(division, [it.shape for it in cores])
        self.loads = packing.vectors(loads.view(-1, *block.shape[1:]))[: len(system.loads)]
        self.preconditioners: list[FastDiagonal] = []
        patches: list[Subspace] = []
        parts = zip(division.axes, division.places, cores, packing.spans, strict=True)
        for axis, (rows, columns), core, span in parts:
            own, own_mass = (
                LocalOperator(it.left[:, rows, rows], middle, it.right[:, columns, columns])
                for it, middle in zip((operator, mass), axis.matrices, strict=True)
            )
            shifted = own_mass._replace(middle=system.shift * own_mass.middle)
            both = LocalOperator(*map(torch.cat, zip(own, shifted, strict=True)))
            inverse = FastDiagonal(both, axis.modes.pieces, core, None)
            self.preconditioners.append(inverse)
            patches += [_within(it, span) for it in inverse.patches(own, own_mass, core.shape)]
        stiff, inert = map(packing.on_vectors, (operator, mass), sites)
        is_line = len(pair[0].sites) == 1 and division.is_whole
        matrices = (lambda: (operator.middle.sum(0), mass.middle.sum(0))) if is_line else None
        self.pencil = Pencil(packing.spans[-1].stop, stiff, inert, patches, matrices)


def in_orthonormal_frames(cores: Tensor, before: Tensor, after: Tensor) -> Tensor:
    """Cores of a sum, whose trains may cancel, given the Gram matrices of the frames around."""
    pairs = map(torch.linalg.eigh, (before, after))
    left, right = (vectors * sizes.clamp_min(0).sqrt() for sizes, vectors in pairs)
    return (left.T @ (cores @ right).flatten(-2)).view(cores.shape)


class _Packing(NamedTuple):
    division: Division
    shapes: list[torch.Size]

    @property
    def spans(self) -> list[slice]:
        return _side_by_side([it.numel() for it in self.shapes])

    def vectors(self, cores: Tensor) -> Tensor:
        """(…, r, m, r′) -> (…, n)."""
        if self.division.is_whole:
            return cores.flatten(-3)
        return torch.cat([it.flatten(-3) for it in self.division.apart(cores)], -1)

    def cores(self, vectors: Tensor) -> Tensor:
        pairs = zip(self.spans, self.shapes, strict=True)
        return self.division.together([vectors[..., a].unflatten(-1, b) for a, b in pairs])

    def on_vectors(self, operator: LocalOperator, site: Site) -> Callable[[Tensor], Tensor]:
        if self.division.is_whole:
            apply = operator.folded(site.acting)
            return lambda vector: apply(vector.view(self.shapes[0])).flatten()
        return lambda vector: self.vectors(_on_a_sum(operator, self.cores(vector), self.division))


def _on_a_sum(operator: LocalOperator, core: Tensor, division: Division) -> Tensor:
    """The operator, without the products of what lies between the trains' rows and columns."""
    image = torch.zeros_like(core)
    for rows, columns in division.places:
        own = core[rows, :, columns].permute(0, 2, 1)
        spread = (own.flatten(0, 1) @ operator.middle).view(-1, len(own), own[0].numel())
        for tests, following in division.places:
            halfway = (operator.left[:, rows, tests].mT @ spread).unflatten(2, own.shape[1:])
            right = operator.right[:, columns, following]
            image[tests, :, following] += torch.einsum("eabm,ebc->amc", halfway, right)
    return image


def _side_by_side(sizes: Sequence[int]) -> list[slice]:
    return [slice(*it) for it in pairwise(accumulate(sizes, initial=0))]


def _within(patch: Subspace, span: slice) -> Subspace:
    return patch._replace(
        tested=lambda x: patch.tested(x[span]), add_to=lambda x, y: patch.add_to(x[span], y)
    )
