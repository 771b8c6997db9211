"""One axis of a TT operator, as matrices.

Every matrix in the package is indexed (test, trial), so that A u is `matrix @ coefficients`. That
holds for the environments of a sweep too.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.clock import check_time
from ndtnn.tensors.cores import is_train

IDENTICAL = 1e-13


class AxisOperator(NamedTuple):
    """The nonzero blocks of a TT operator's core, between m test and m′ trial functions."""

    matrices: Tensor  # (blocks, m, m′)
    sources: list[int]  # Each block's bond index before the axis,
    targets: list[int]  # and after it.
    ranks: tuple[int, int]
    identities: frozenset[int] = frozenset()  # The blocks that are known to be I.

    def flipped(self) -> "AxisOperator":
        """The same as seen when the axes are visited from last to first."""
        return self._replace(sources=self.targets, targets=self.sources, ranks=self.ranks[::-1])

    def rotated(self, rotation: Tensor) -> "AxisOperator":
        """The same in the basis whose functions are the columns of `rotation`."""
        identity = torch.eye(rotation.shape[1], dtype=rotation.dtype, device=rotation.device)
        matrices, found = identity.new_empty(len(self.matrices), *identity.shape), set()
        # One at a time, since temporaries as large as the whole stack cost more than the products.
        for number, (matrix, result) in enumerate(zip(self.matrices, matrices, strict=True)):
            check_time(4 * matrix.numel() * len(identity))
            torch.mm(rotation.T @ matrix, rotation, out=result)
            if (result - identity).abs_().max() < IDENTICAL:
                found.add(number)
        return self._replace(matrices=matrices, identities=frozenset(found))

    def extend(self, before: Tensor, core: Tensor) -> Tensor:
        """Integrate out this axis too: (ranks[0], r, r) -> (ranks[1], r′, r′)."""
        incoming = before[self.sources]
        if is_train(core):
            spread = apply_leading(self.matrices, apply_leading(incoming, core[None]))
            outgoing = (spread.flatten(2) @ core.flatten(0, 1)).mT
        else:
            outgoing = incoming * (core.T @ self.matrices @ core)
        return torch.tensordot(self.arrivals, outgoing, dims=1)

    @property
    def arrivals(self) -> Tensor:
        """(ranks[1], blocks) ones and zeros. A product adds in a fixed order on any device."""
        bonds = torch.arange(self.ranks[1], device=self.matrices.device)
        return (bonds[:, None] == bonds.new_tensor(self.targets)).to(self.matrices.dtype)


def apply_leading(matrices: Tensor, tensors: Tensor) -> Tensor:
    """(E, a′, a) on (E or 1, a, b, c) -> (E, b, c, a′). Three in a row restore the order."""
    return (tensors.flatten(2).mT @ matrices.mT).unflatten(1, tensors.shape[2:])
