"""One axis's linear system, Σ_e left_e ⊗ middle_e ⊗ right_e."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.tensors.axis_operator import apply_leading
from ndtnn.tensors.cores import added


class LocalOperator(NamedTuple):
    """Acts on (…, r, m, r′) cores. A TNN's core is one with r = 1 and both sides in `right`."""

    left: Tensor  # (E, r, r)
    middle: Tensor  # (E, m, m)
    right: Tensor  # (E, r′, r′)

    def __call__(self, core: Tensor) -> Tensor:
        # The index that counts the cores goes last, and the three products bring it to the front.
        cores = core.reshape(-1, core.shape[-3:].numel()).T.reshape(1, *core.shape[-3:-1], -1)
        spread = apply_leading(self.middle, apply_leading(self.left, cores))
        rights = self.right.mT.flatten(0, 1)
        return (spread.view(len(rights), -1).T @ rights).view(core.shape)

    def within(self, piece: slice) -> "LocalOperator":
        """The operator on some of the axis's functions."""
        return self._replace(middle=self.middle[:, piece, piece])

    def means(self, core: Tensor) -> Tensor:
        """(3, E): each matrix's Rayleigh quotient, acting on its own index of a core."""
        rows = (core.movedim(index, 0).flatten(1) for index in range(3))
        densities = (own @ own.T for own in rows)
        pairs = zip(self, densities, strict=True)
        return torch.stack([(stack * own).sum((1, 2)) / own.trace() for stack, own in pairs])

    def on_lines(self, core: Tensor) -> tuple[list[Tensor], float]:
        """The operator on each index, averaged over a core's other two; and over all three."""
        means = self.means(core)
        others = means.roll(1, 0) * means.roll(2, 0)
        lines = [torch.tensordot(*pair, dims=1) for pair in zip(others, self, strict=True)]
        return lines, float(means.prod(0).sum())

    def folded(self, acting: Sequence[Sequence[int]]) -> Callable[[Tensor], Tensor]:
        """The same map, for fewer products.

        `acting` lists the terms that are I except on the left, except in the middle and except on
        the right, and then the others.
        """
        if not any(acting[:3]):
            return self.__call__
        left, middle, right = (
            added(stack[term] for term in terms) if terms else None
            for stack, terms in zip(self, acting, strict=False)
        )
        rest = torch.tensor(acting[3], dtype=torch.int64, device=self.left.device)
        others = LocalOperator(*(stack.index_select(0, rest) for stack in self))

        def apply(core: Tensor) -> Tensor:
            image = others(core) if acting[3] else core.new_zeros(core.shape)
            if left is not None:
                rows = core.reshape(-1, len(left), core.shape[-2:].numel())
                image.view(rows.shape).baddbmm_(left.expand(len(rows), -1, -1), rows)
            if middle is not None:
                slices = core.flatten(0, -3)
                image.view(slices.shape).baddbmm_(middle.expand(len(slices), -1, -1), slices)
            if right is not None:
                image.flatten(0, -2).addmm_(core.flatten(0, -2), right.T)
            return image

        return apply
