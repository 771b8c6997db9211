"""How the trains of a sum share one core: each has its own rows and columns of it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from ndtnn.formats.train.local_operator import LocalOperator
from ndtnn.formats.train.train_space import SummandAxis
from ndtnn.tensors.cores import change_basis


@dataclass(frozen=True, eq=False)
class Partition:
    """`before` and `after` are the trains' ranks on the two bonds, or empty at an end.

    Cores are (…, r, m, r′). A single train has the whole core, and nothing is copied for it.
    """

    axes: Sequence[SummandAxis]
    before: Sequence[int]
    after: Sequence[int]

    @property
    def is_whole(self) -> bool:
        return self.axes[0].embedding is None

    @property
    def places(self) -> list[tuple[slice, slice]]:
        return list(zip(self._runs(self.before), self._runs(self.after), strict=True))

    def apart(self, core: Tensor) -> list[Tensor]:
        """Each train's core in its own eigenbasis. A residual is divided in the same way."""
        return [
            core if inside is None else change_basis(inside.T, core[..., rows, :, columns])
            for (*_, inside), (rows, columns) in zip(self.axes, self.places, strict=True)
        ]

    def together(self, cores: Sequence[Tensor]) -> Tensor:
        if self.is_whole:
            return cores[0]
        embeddings = [axis.embedding for axis in self.axes if axis.embedding is not None]
        shape = sum(self.before) or 1, len(embeddings[0]), sum(self.after) or 1
        whole = cores[0].new_zeros(*cores[0].shape[:-3], *shape)
        for core, inside, (rows, columns) in zip(cores, embeddings, self.places, strict=True):
            whole[..., rows, :, columns] = change_basis(inside, core)
        return whole

    def smoothed(self, noise: Tensor) -> Tensor:
        """About what a random load would add to each train."""
        pairs = zip(self.apart(noise), self.axes, strict=True)
        return self.together([own * axis.eigenbasis.softness[:, None] for own, axis in pairs])

    def factored(self, factors: Sequence[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
        """Each train's (r, m, R) frame and (R, k·r′) weights -> those of the sum."""
        if self.is_whole:
            return factors[0]
        frames, weights = zip(*factors, strict=True)
        frame = replace(self, after=[*map(len, weights)]).together(frames)
        pairs = zip(weights, self.after, strict=True)
        by_function = zip(*(own.split(rank, 1) for own, rank in pairs), strict=True)
        return frame, torch.cat([torch.block_diag(*matrices) for matrices in by_function], 1)

    def applied(self, operator: LocalOperator, core: Tensor) -> Tensor:
        """The operator, without the products of what lies between the trains' rows and columns."""
        image = torch.zeros_like(core)
        for rows, columns in self.places:
            own = core[rows, :, columns].permute(0, 2, 1)
            spread = (own.flatten(0, 1) @ operator.middle.mT).view(-1, len(own), own[0].numel())
            for test_rows, test_columns in self.places:
                halfway = (operator.left[:, test_rows, rows] @ spread).unflatten(2, own.shape[1:])
                right = operator.right[:, test_columns, columns]
                image[test_rows, :, test_columns] += torch.einsum("eabm,ecb->amc", halfway, right)
        return image

    def _runs(self, ranks: Sequence[int]) -> list[slice]:
        if self.is_whole or not ranks:
            return [slice(None)] * len(self.axes)
        return side_by_side(ranks)


def side_by_side(sizes: Sequence[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]
