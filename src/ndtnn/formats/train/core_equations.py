"""The Galerkin equations of one core, with the other cores held still."""

from collections.abc import Callable, Sequence
from functools import cache, partial

import torch
from torch import Tensor

from ndtnn.formats.train.capacity_diagonal import CapacityDiagonal
from ndtnn.formats.train.cross.nodes import CoreNodes
from ndtnn.formats.train.direct_solve import direct_solve
from ndtnn.formats.train.line_jacobi import has_room_for_lines, line_jacobi
from ndtnn.formats.train.local_operator import LocalOperator
from ndtnn.formats.train.partition import Partition, side_by_side
from ndtnn.formats.train.preconditioners import FastDiagonal, WeightedDiagonal
from ndtnn.formats.train.sites import Environment, Site
from ndtnn.linalg.nodes import NodesOf
from ndtnn.linalg.pencil import Effort, Map, Pencil, Slopes, Subspace
from ndtnn.systems.base import Correction, System

# A block's entries times the operator's terms. Up to here its images fit the processor's cache, and
# a call costs more than its arithmetic, so one call serves all the block's functions.
SMALL_BLOCK = 2**19


class CoreEquations:
    """Their vectors hold the cores of a sum's trains, one after another.

    `sides` has the site and the two environments of A, and then those of any M. `block` is
    (k, r, m, r′).
    """

    def __init__(
        self,
        system: System,
        sides: Sequence[tuple[Site, Environment, Environment]],
        block: Tensor,
        partition: Partition,
        is_symmetric: bool,
        plain: Map | None = None,
        nodes: Callable[[Map, Map], NodesOf] | None = None,
    ) -> None:
        """`plain` applies M without its capacity to a core, if that capacity varies.

        For a source that depends on u, `nodes` are made from the maps `cores` and `vectors`.
        """
        self.system, self.partition, self.start = system, partition, block
        self.has_capacity = plain is not None
        projected = [site.local_system(before, after, block[0]) for site, before, after in sides]
        operators, cores = [operator for operator, _, _ in projected], partition.apart(block[0])
        self.shapes = [core.shape for core in cores]
        self.spans = side_by_side([core.numel() for core in cores])
        self.loads = self.vectors(projected[0][1].view(-1, *block.shape[1:]))[: len(system.loads)]
        self.preconditioners: list[FastDiagonal] = []
        subspaces = [
            subspace
            for number, core in enumerate(cores)
            for subspace in self._subspaces(number, core, operators, is_symmetric)
        ]
        stiff, *mass = map(self._on_vectors, operators, (site for site, _, _ in sides))
        is_line = partition.is_whole and not (partition.before or partition.after)
        matrices = None
        if is_line and mass:
            matrices = lambda: (operators[0].middle.sum(0), operators[1].middle.sum(0))  # noqa: E731
        sampled = nodes and cache(nodes(self.cores, self.vectors))
        size, apply_mass = self.spans[-1].stop, mass[0] if mass else None
        stronger = direct = less_slopes = None
        if partition.is_whole and not is_symmetric:
            direct = partial(direct_solve, operators, sides[0][0].eigenbasis)
        elif partition.is_whole and has_room_for_lines(block[0]):
            stronger = partial(line_jacobi, operators[0], block[0])
            less_slopes = (
                partial(_less_slopes, operators[0], block[0], sampled) if sampled else None
            )
        is_small = len(block) > 1 and len(operators[0].middle) * block.numel() <= SMALL_BLOCK
        self.pencil = Pencil(
            size,
            stiff,
            apply_mass,
            subspaces,
            is_symmetric,
            matrices,
            stronger,
            plain and (lambda x: self.vectors(plain(self.cores(x)))),
            direct=direct,
            nodes=sampled,
            takes_blocks=partition.is_whole and is_small,
            less_slopes=less_slopes,
            is_redundant=not partition.is_whole,
        )

    def solve(self, effort: Effort) -> Correction:
        return self.system.solve(self.pencil, self.loads, self.vectors(self.start), effort)

    def vectors(self, cores: Tensor) -> Tensor:
        """(…, r, m, r′) -> (…, n)."""
        if self.partition.is_whole:
            return cores.flatten(-3)
        return torch.cat([core.flatten(-3) for core in self.partition.apart(cores)], -1)

    def cores(self, vectors: Tensor) -> Tensor:
        pairs = zip(self.spans, self.shapes, strict=True)
        return self.partition.together([vectors[..., a].unflatten(-1, b) for a, b in pairs])

    def _subspaces(
        self, number: int, core: Tensor, operators: Sequence[LocalOperator], is_symmetric: bool
    ) -> list[Subspace]:
        """Those that nearly diagonalise A + shift · M on one train of the sum."""
        axis, (rows, columns) = self.partition.axes[number], self.partition.places[number]
        inverted, *mass = own = [
            LocalOperator(operator.left[:, rows, rows], middle, operator.right[:, columns, columns])
            for operator, middle in zip(operators, axis.matrices, strict=True)
        ]
        if mass:
            shifted = mass[0]._replace(middle=self.system.shift * mass[0].middle)
            inverted = LocalOperator(*map(torch.cat, zip(inverted, shifted, strict=True)))
        given, roots = (inverted, axis.eigenbasis.pieces, core), axis.eigenbasis.roots
        if self.has_capacity:
            self.preconditioners.append(CapacityDiagonal(own, self.system.shift, *given[1:]))
        else:
            self.preconditioners.append(
                WeightedDiagonal(*given, roots) if roots else FastDiagonal(*given)
            )
        subspaces = self.preconditioners[-1].subspaces(own, is_symmetric)
        if self.partition.is_whole:
            return subspaces
        return [_within(subspace, self.spans[number]) for subspace in subspaces]

    def _on_vectors(self, operator: LocalOperator, site: Site) -> Map:
        if site.is_identity:
            return torch.clone
        if self.partition.is_whole:
            apply, shape = operator.folded(site.acting), self.shapes[0]
            return lambda vectors: apply(vectors.unflatten(-1, shape)).flatten(-3)
        return lambda vector: self.vectors(self.partition.applied(operator, self.cores(vector)))


def _less_slopes(operator: LocalOperator, core: Tensor, nodes: NodesOf, slopes: Slopes) -> Map:
    terms = [operator]
    for rule, own in slopes.items():
        fibres = nodes(rule)
        assert isinstance(fibres, CoreNodes)
        terms += fibres.damping(own)
    return line_jacobi(LocalOperator(*map(torch.cat, zip(*terms, strict=True))), core)


def _within(subspace: Subspace, span: slice) -> Subspace:
    return subspace._replace(
        restrict=lambda x: subspace.restrict(x[span]),
        add_to=lambda x, y: subspace.add_to(x[span], y),
    )
