"""The equation projected onto a basis on each axis, and its energy there."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ndtnn.clock import check_time
from ndtnn.equations.terms.term import Factor, Operator, Weighted
from ndtnn.tensors.algebra import add
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.axis_operator import AxisOperator
from ndtnn.tensors.cores import added, change_basis, flip, transfer
from ndtnn.tensors.functional import Functional
from ndtnn.tensors.quadrature import Panels
from ndtnn.tensors.separated import Separated
from ndtnn.tensors.tt_operator import OperatorBlock, bond_ranks


class Projector:
    """Projects operators onto bases, and computes no factor twice for the same bases."""

    def __init__(self) -> None:
        self.factor = cache(_factor_matrix)
        self.axis_operator = cache(partial(_axis_operator, self.factor))


def _factor_matrix(factor: Factor, tests: AxisFunctions, trials: AxisFunctions) -> Tensor:
    check_time()
    return factor.matrix(tests, trials)


def _axis_operator(
    matrix: Callable[[Factor, AxisFunctions, AxisFunctions], Tensor],
    blocks: Sequence[OperatorBlock[Weighted]],
    tests: AxisFunctions,
    trials: AxisFunctions,
) -> AxisOperator:
    check_time()
    matrices = [
        added(weight * matrix(factor, tests, trials) for weight, factor in block.factors)
        for block in blocks
    ]
    sources, targets = [block.source for block in blocks], [block.target for block in blocks]
    return AxisOperator(torch.stack(matrices), sources, targets, bond_ranks(blocks))


class TestedAxis(Protocol):
    """One axis of whatever stands on the right-hand side. `AxisLoad` has the shapes."""

    def extend(self, before: Tensor, core: Tensor) -> Tensor: ...

    def flipped(self) -> "TestedAxis": ...

    def opened(self, before: Tensor) -> Tensor: ...

    def between(self, before: Tensor, after: Tensor) -> Tensor: ...


class AxisLoad(NamedTuple):
    """One axis of the right-hand side's train, tested against m functions."""

    basis: Tensor  # (m, q)
    core: Tensor  # (R, q, R′)

    def extend(self, before: Tensor, core: Tensor) -> Tensor:
        """Integrate out this axis too: (r, R) -> (r′, R′)."""
        return transfer(before, change_basis(self.basis.T, core), self.core)

    def flipped(self) -> "AxisLoad":
        return self._replace(core=flip(self.core).contiguous())

    def opened(self, before: Tensor) -> Tensor:
        """Tested on this axis and those before it: (r, R) -> (r, m, R′)."""
        return change_basis(self.basis, torch.tensordot(before, self.core, dims=1))

    def between(self, before: Tensor, after: Tensor) -> Tensor:
        """Tested on all the axes of a train: (r, m, r′)."""
        return change_basis(self.basis, torch.tensordot(before, self.core, dims=1) @ after.T)


class AxisLoads(NamedTuple):
    """The same axis of several right-hand sides, whose environments stand side by side."""

    parts: Sequence[AxisLoad]

    def extend(self, before: Tensor, core: Tensor) -> Tensor:
        return torch.cat([part.extend(own, core) for part, own in self._paired(before, 0)], 1)

    def flipped(self) -> "AxisLoads":
        return AxisLoads([part.flipped() for part in self.parts])

    def opened(self, before: Tensor) -> Tensor:
        return torch.cat([part.opened(own) for part, own in self._paired(before, 0)], 2)

    def between(self, before: Tensor, after: Tensor) -> Tensor:
        """(parts, r, m, r′)."""
        pairs = zip(self._paired(before, 0), self._paired(after, 2), strict=True)
        return torch.stack([part.between(left, right) for (part, left), (_, right) in pairs])

    def weighed(self, after: Tensor, weights: Tensor) -> Tensor:
        """An environment after the axis, with each part's columns times its weight."""
        pairs = zip(self._paired(after, 2), weights, strict=True)
        return torch.cat([own * weight for (_, own), weight in pairs], 1)

    def _paired(self, environment: Tensor, side: int) -> Iterator[tuple[AxisLoad, Tensor]]:
        ranks = [part.core.shape[side] for part in self.parts]
        return zip(self.parts, environment.expand(-1, sum(ranks)).split(ranks, 1), strict=True)


def tested(
    load: Separated, bases: Sequence[AxisFunctions], weak: Sequence[Functional] = ()
) -> list[AxisLoad]:
    """The integrals of a function, plus any functionals, against the products of the bases."""

    @cache  # Axes with the same basis and the same panels share the interpolation.
    def dual(basis: AxisFunctions, panels: Panels) -> tuple[Panels, Tensor]:
        both = basis.panels if basis.sampled else basis.panels.merged(panels, basis.interval)
        return both, basis.on(both).T * both.weights

    loads = []
    for basis, functions, core in zip(bases, load.axis_functions, load.cores, strict=True):
        both, tests = dual(basis, functions.panels)
        loads.append(AxisLoad(tests @ functions.on(both), core.contiguous()))
    loads[0] = loads[0]._replace(basis=load.scale * loads[0].basis)
    for part in weak:
        matrices = [part.against(axis, basis) for axis, basis in enumerate(bases)]
        # `add` reads no grid, so tested bases add up as functions do.
        summed = add(
            Separated([], [own.basis for own in loads], [own.core for own in loads]),
            replace(part.density, bases=matrices),
        )
        loads = [*map(AxisLoad, [summed.scale * summed.bases[0], *summed.bases[1:]], summed.cores)]
    return loads


@dataclass(frozen=True, eq=False)
class ProjectedEquation:
    """A u = b, for functions that span the bounding box."""

    operators: list[AxisOperator]
    loads: Sequence[TestedAxis]

    @classmethod
    def project(
        cls, tt_operator: Operator, load: Separated, bases: Sequence[AxisFunctions]
    ) -> "ProjectedEquation":
        return cls(
            [*map(Projector().axis_operator, tt_operator, bases, bases)], tested(load, bases)
        )

    def energy(self, cores: Sequence[Tensor]) -> Tensor:
        """½⟨u, Au⟩ − ⟨u, b⟩ for the function with these cores."""
        quadratic, linear = cores[0].new_ones(1, 1, 1), cores[0].new_ones(1, 1)
        for operator, load, core in zip(self.operators, self.loads, cores, strict=True):
            quadratic, linear = operator.extend(quadratic, core), load.extend(linear, core)
        return quadratic.sum() / 2 - linear.sum()
