"""The equation projected onto a basis on each axis, and its energy there."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ndtnn.clock import check_time
from ndtnn.equations.terms.term import Operator, Weighted
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.cores import added, change_basis, flip, is_train, transfer
from ndtnn.tensors.quadrature import Panels
from ndtnn.tensors.separated import Separated
from ndtnn.tensors.tt_operator import OperatorBlock, bond_ranks

IDENTICAL = 1e-13


class AxisOperator(NamedTuple):
    """One axis of the operator's chain, between m test functions and m′ trial functions."""

    matrices: Tensor  # (links, m, m′)
    sources: list[int]  # The state before each link.
    targets: list[int]
    states: tuple[int, int]
    identities: frozenset[int] = frozenset()  # The links whose matrix is known to be I.

    def flipped(self) -> "AxisOperator":
        """The same as seen when the axes are visited from last to first."""
        return self._replace(sources=self.targets, targets=self.sources, states=self.states[::-1])

    def rotated(self, rotation: Tensor) -> "AxisOperator":
        """The same in the basis whose functions are the columns of `rotation`."""
        identity = torch.eye(rotation.shape[1], dtype=rotation.dtype, device=rotation.device)
        matrices, found = identity.new_empty(len(self.matrices), *identity.shape), set()
        # One at a time, since temporaries as large as the whole stack cost more than the products.
        for link, (matrix, result) in enumerate(zip(self.matrices, matrices, strict=True)):
            check_time(4 * matrix.numel() * len(identity))
            torch.mm(rotation.T @ matrix, rotation, out=result)
            if (result - identity).abs_().max() < IDENTICAL:
                found.add(link)
        return self._replace(matrices=matrices, identities=frozenset(found))

    def extend(self, before: Tensor, core: Tensor) -> Tensor:
        """Integrate out this axis too: (states, r, r) -> (states′, r′, r′)."""
        incoming = before[self.sources]
        if is_train(core):
            spread = contract_leading(contract_leading(core[None], incoming), self.matrices)
            outgoing = spread.flatten(2) @ core.flatten(0, 1)
        else:
            outgoing = incoming * (core.T @ self.matrices @ core)
        return torch.tensordot(self.arrivals, outgoing, dims=1)

    @property
    def arrivals(self) -> Tensor:
        """(states′, links) ones and zeros. A product adds in a fixed order on any device."""
        states = torch.arange(self.states[1], device=self.matrices.device)
        return (states[:, None] == states.new_tensor(self.targets)).to(self.matrices.dtype)


class Projector:
    """Projects links onto bases, and computes no factor twice for the same bases."""

    def __init__(self) -> None:
        self.factor = cache(lambda factor, tests, trials: factor.matrix(tests, trials))
        self.links = cache(self._links)

    def _links(
        self, links: Sequence[OperatorBlock[Weighted]], tests: AxisFunctions, trials: AxisFunctions
    ) -> AxisOperator:
        check_time()
        matrices = [
            added(weight * self.factor(factor, tests, trials) for weight, factor in link.factors)
            for link in links
        ]
        sources, targets = [it.source for it in links], [it.target for it in links]
        return AxisOperator(torch.stack(matrices), sources, targets, bond_ranks(links))


def contract_leading(tensors: Tensor, matrices: Tensor) -> Tensor:
    """(E or 1, a, b, c) with (E, a, a′) -> (E, b, c, a′). Three in a row restore the order."""
    return (tensors.flatten(2).mT @ matrices).unflatten(1, tensors.shape[2:])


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
        return torch.cat([it.extend(own, core) for it, own in self._paired(before, 0)], 1)

    def flipped(self) -> "AxisLoads":
        return AxisLoads([it.flipped() for it in self.parts])

    def opened(self, before: Tensor) -> Tensor:
        return torch.cat([it.opened(own) for it, own in self._paired(before, 0)], 2)

    def between(self, before: Tensor, after: Tensor) -> Tensor:
        """(parts, r, m, r′)."""
        pairs = zip(self._paired(before, 0), self._paired(after, 2), strict=True)
        return torch.stack([it.between(left, right) for (it, left), (_, right) in pairs])

    def weighed(self, after: Tensor, weights: Tensor) -> Tensor:
        """An environment after the axis, with each part's columns times its weight."""
        pairs = zip(self._paired(after, 2), weights, strict=True)
        return torch.cat([own * weight for (_, own), weight in pairs], 1)

    def _paired(self, environment: Tensor, side: int) -> Iterator[tuple[AxisLoad, Tensor]]:
        ranks = [it.core.shape[side] for it in self.parts]
        return zip(self.parts, environment.expand(-1, sum(ranks)).split(ranks, 1), strict=True)


def tested(load: Separated, bases: Sequence[AxisFunctions]) -> list[AxisLoad]:
    """A function's integrals against the products of the bases."""

    @cache  # Axes with the same basis and the same panels share the interpolation.
    def dual(basis: AxisFunctions, panels: Panels) -> tuple[Panels, Tensor]:
        both = basis.panels if basis.sampled else basis.panels.merged(panels, basis.interval)
        return both, basis.on(both).T * both.weights

    loads = []
    for basis, lines, core in zip(bases, load.lines, load.cores, strict=True):
        both, tests = dual(basis, lines.panels)
        loads.append(AxisLoad(tests @ lines.on(both), core.contiguous()))
    return [loads[0]._replace(basis=load.scale * loads[0].basis), *loads[1:]]


@dataclass(frozen=True, eq=False)
class ProjectedEquation:
    """A u = b, for functions that span the bounding box."""

    operators: list[AxisOperator]
    loads: Sequence[TestedAxis]

    @classmethod
    def project(
        cls, tt_operator: Operator, load: Separated, bases: Sequence[AxisFunctions]
    ) -> "ProjectedEquation":
        projector, axes = Projector(), zip(tt_operator, bases, strict=True)
        return cls([projector.links(links, it, it) for links, it in axes], tested(load, bases))

    def energy(self, cores: Sequence[Tensor]) -> Tensor:
        """½⟨u, Au⟩ − ⟨u, b⟩ for the function with these cores."""
        quadratic, linear = cores[0].new_ones(1, 1, 1), cores[0].new_ones(1, 1)
        for operator, load, core in zip(self.operators, self.loads, cores, strict=True):
            quadratic, linear = operator.extend(quadratic, core), load.extend(linear, core)
        return quadratic.sum() / 2 - linear.sum()
