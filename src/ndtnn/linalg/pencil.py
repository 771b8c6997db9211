"""A pair of operators A and M on coefficient vectors, with a preconditioner. M is the mass.

A *block* is a (k, n) tensor: the coefficients of k functions in one space.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.clock import Deadline, check_time
from ndtnn.linalg.kronecker_sum import KroneckerSum
from ndtnn.linalg.nodes import NodesOf

Map = Callable[[Tensor], Tensor]
Slopes = dict[int | None, Tensor]

SHIFT_RATIO = 16.0
SKEWED = 0.1  # A skew part that is larger beside the symmetric one belongs in the preconditioner.


class Subspace(NamedTuple):
    """Some functions in which A and M are nearly diagonal, and those diagonals.

    If A is not symmetric, only its symmetric part is so. Then `by_axes` holds the rest too.
    """

    restrict: Map  # An (n,) residual -> its integrals against the functions.
    add_to: Callable[[Tensor, Tensor], object]  # Adds to an (n,) vector a sum of the functions.
    stiffness: Tensor
    mass: Tensor | None = None
    by_axes: KroneckerSum | None = None


@dataclass(frozen=True, eq=False)
class Pencil:
    """A and M, on (n,) vectors. The subspaces together span the space, and may overlap.

    Without `apply_mass`, M is the identity, and the subspaces need not have its diagonal. On a
    line, `matrices` gives both operators as (n, n) matrices. `stronger` builds a preconditioner
    for A that costs more than the subspaces', for when that one fails. If a capacity varies,
    errors are not measured under M, but under `apply_plain`, which is M without it. M is then
    far from diagonal in A's subspaces, and `subspaces_for` a shift suit A + shift · M instead.
    If A is not symmetric, `direct(shift)` factorises A + shift · M, unless that costs too much.
    If M is diagonal and a transform diagonalises both, `resolvents(shifts)` is the exact inverse of
    A + shift · M, on a complex block with a row for each shift.
    For a source that depends on u, `nodes` gives those of a rule by its number, or of the domain.
    With such a source's (Q,) slopes at each rule's nodes, `less_slopes` preconditions the Jacobian.
    If it `takes_blocks`, its maps and those of its subspaces act on all rows of a block at once.
    """

    size: int
    apply_operator: Map
    apply_mass: Map | None
    subspaces: Sequence[Subspace]
    is_symmetric: bool = True
    matrices: Callable[[], tuple[Tensor, Tensor]] | None = None
    stronger: Callable[[], Map] | None = None
    apply_plain: Map | None = None
    subspaces_for: Callable[[float], Sequence[Subspace]] | None = None
    direct: Callable[[complex], Map | None] | None = None
    resolvents: Callable[[Tensor], Map] | None = None
    nodes: NodesOf | None = None
    takes_blocks: bool = False
    less_slopes: Callable[[Slopes], Map] | None = None
    is_redundant: bool = False  # Whether its functions can cancel, as the trains of a sum do.

    def tuned_to(self, shift: float) -> "Pencil":
        """The shift is rounded to a power of `SHIFT_RATIO`, so that many steps share subspaces."""
        if not self.subspaces_for:
            return self
        power = SHIFT_RATIO ** round(math.log(shift, SHIFT_RATIO)) if shift > 0 else 0.0
        return replace(self, subspaces=self.subspaces_for(power))

    def operator(self, block: Tensor) -> Tensor:
        if self._dense:
            return block @ self._dense[0].T
        return self._by_rows(self.apply_operator, block)

    def mass(self, block: Tensor) -> Tensor:
        if self._dense:
            return block @ self._dense[1].T
        return self._by_rows(self.apply_mass, block) if self.apply_mass else block

    def plain(self, block: Tensor) -> Tensor:
        """The images under the weight by which errors are measured."""
        return self._by_rows(self.apply_plain, block) if self.apply_plain else self.mass(block)

    def norm(self, vector: Tensor) -> float:
        image = self.apply_mass(vector) if self.apply_mass else vector
        return math.sqrt(max(float(vector @ image), 0))

    def precondition(self, residual: Tensor) -> Tensor:
        """About A⁻¹ times a residual: the sum of the solutions in all subspaces."""
        vector = torch.zeros_like(residual)
        for subspace in self.subspaces:
            loads = subspace.restrict(residual)
            if self._is_skewed and subspace.by_axes:
                subspace.add_to(vector, subspace.by_axes.solve(loads, 0).real.contiguous())
            else:
                subspace.add_to(vector, loads.div_(subspace.stiffness))
        return vector

    def is_skewed(self, shift: float) -> bool:
        """Whether the diagonals of A + shift · M would make a poor preconditioner."""
        return any(own.by_axes and own.by_axes.skewness(shift) > SKEWED for own in self.subspaces)

    def solved_by_axes(self, loads: Tensor, *shifts: complex) -> Tensor:
        """About (A + shift · M)⁻¹ in each subspace, on N complex integrals for each shift."""
        sums = [subspace.by_axes for subspace in self.subspaces if subspace.by_axes]
        parts = loads.split([len(subspace.stiffness) for subspace in self.subspaces], -1)
        pairs = zip(sums, parts, strict=True)
        return torch.cat([own.solve(part, *shifts) for own, part in pairs], -1)

    def restricted(self, residuals: Tensor) -> Tensor:
        """(k, n) -> (k, N): the integrals against the functions of all subspaces."""

        def restrict(rows: Tensor) -> Tensor:
            first, *rest = (subspace.restrict(rows) for subspace in self.subspaces)
            return torch.cat([first, *rest], -1) if rest else first

        return self._by_rows(restrict, residuals)

    def prolonged(self, weights: Tensor) -> Tensor:
        """(k, N) weights of the subspaces' functions -> a block."""
        block = weights.new_zeros(len(weights), self.size)
        sizes = [len(subspace.stiffness) for subspace in self.subspaces]
        by_rows = zip(block, _in_time(weights), strict=True)
        for vectors, rows in [(block, weights)] if self.takes_blocks else by_rows:
            for subspace, own in zip(self.subspaces, rows.split(sizes, -1), strict=True):
                subspace.add_to(vectors, own.contiguous())
        return block

    def _by_rows(self, apply: Map, block: Tensor) -> Tensor:
        if not self.takes_blocks:
            return torch.stack([*map(apply, _in_time(block))])
        check_time()
        return apply(block)

    @cached_property
    def _is_skewed(self) -> bool:
        return self.is_skewed(0.0)

    @cached_property
    def _dense(self) -> tuple[Tensor, Tensor] | None:
        return self.matrices() if self.matrices else None

    @cached_property
    def diagonals(self) -> tuple[Tensor, Tensor]:
        """The (N,) diagonals of A and of M."""
        stiffness = torch.cat([subspace.stiffness for subspace in self.subspaces])
        mass = torch.cat([own.mass for own in self.subspaces if own.mass is not None])
        return stiffness.clamp_min(0), mass.clamp_min(0)


class Effort(NamedTuple):
    """An iteration ends at a `reduction` of its error, or at a relative error of `enough`."""

    reduction: float
    enough: float
    max_iterations: int
    deadline: Deadline
    is_indicator: bool = False  # The solve only measures what richer elements would add.


def _in_time(block: Tensor) -> Iterator[Tensor]:
    """The rows, while there is time. At a high rank, one block's images take seconds."""
    for row in block:
        check_time()
        yield row
