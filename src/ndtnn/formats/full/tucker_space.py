"""The space of a masked tensor in Tucker's form: a few combinations of each axis's functions.

A combination never mixes functions of two kinds, so the mask and the subdomains carry over.

An error e in a Galerkin solution also pollutes it by about ⟨e, Ae⟩/λ, for the lowest eigenvalue λ.
Both are within a tolerance ε if ‖e‖² + (ε/λ) ⟨e, Ae⟩ is within ε². That is the norm used here, and
ε/λ is its `energy_weight`. L² alone would drop the energy that a corner holds in a tiny volume.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple, Self
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.equations.terms.term import Operator
from ndtnn.formats.full.conversion import full_load, transformed_rows
from ndtnn.formats.full.masked_axes import mask_of
from ndtnn.formats.full.masked_operator import MaskedOperator, applied, subspace_of
from ndtnn.formats.full.nodes import NodesAlong, nodes_for
from ndtnn.linalg.nodes import NodesOf
from ndtnn.linalg.pencil import Pencil
from ndtnn.spaces.axis_nodes import AxisNodes
from ndtnn.spaces.projection import AxisLoad, tested
from ndtnn.systems.base import System
from ndtnn.systems.nonlinear import NonlinearSystem
from ndtnn.tensors.cores import left_singular
from ndtnn.tensors.quadrature import Interval

ROUNDING = 1e-9  # What a factor misses of functions with the norm one, if it holds them.


class Directions(NamedTuple):
    """Orthonormal combinations that one axis lacks, and how much of each it lacks."""

    vectors: Tensor  # (m, j)
    sizes: Tensor  # (j,)


def total_size(directions: Sequence[Directions]) -> float:
    return math.hypot(*(float(own.sizes.norm()) for own in directions))


@dataclass(frozen=True, eq=False)
class TuckerSpace:
    """`whole` has all functions of a mesh, against which the `axis_loads` have been tested."""

    whole: MaskedOperator
    factors: Sequence[Tensor]  # (m, r) for each axis.
    axis_loads: WeakKeyDictionary[RightHandSide, list[AxisLoad]]
    along: NodesAlong  # For a source that depends on u.

    @classmethod
    def empty(cls, whole: MaskedOperator, thinnest: float) -> Self:
        """`thinnest` is the layer that the nodes resolve."""

        @cache
        def along(axis: int, interval: Interval) -> AxisNodes:
            return AxisNodes.sparse(whole.equation, thinnest, axis, whole.bases[axis], interval)

        return cls(whole, [axis.gram[:, :0] for axis in whole.axes], WeakKeyDictionary(), along)

    @cached_property
    def operator(self) -> MaskedOperator:
        pairs = zip(self.whole.axes, self.factors, strict=True)
        return replace(self.whole, axes=[axis.combined(factor) for axis, factor in pairs])

    @cached_property
    def pencil(self) -> Pencil:
        return replace(self.operator.pencil, takes_blocks=True, direct=None, nodes=self._nodes())

    def tested(self, loads: Sequence[RightHandSide], opened: int | None = None) -> Tensor:
        """(loads, n). An `opened` axis is tested against all functions of its mesh."""

        def on(axis: int, load: AxisLoad) -> AxisLoad:
            basis = load.basis if axis == opened else self.factors[axis].T @ load.basis
            return load._replace(basis=basis)

        mask = (self.operator.mask if opened is None else self._opened_masks[opened]).flatten()
        rows = self.factors[0].new_empty(len(loads), len(mask))
        for row, load in zip(rows, loads, strict=True):
            if load not in self.axis_loads:
                self.axis_loads[load] = tested(load.whole, self.whole.bases, load.unit_weak)
            row.copy_(full_load([on(*axis) for axis in enumerate(self.axis_loads[load])]))
        return rows.mul_(mask)

    def contents(self, block: Tensor) -> list[Tensor]:
        """For each axis, (m, r) functions that have the block's singular values along it."""
        shape = self.operator.mask.shape
        return [
            factor @ torch.linalg.qr(self._unfolded(block, shape, axis).T, mode="r").R.T
            for axis, factor in enumerate(self.factors)
        ]

    def holding(self, other: Self, energy_weight: float) -> Self:
        """Widened by all of a space on a coarser mesh."""
        pairs = zip(self.whole.axes, other.operator.bases, strict=True)
        functions = [axis.coefficients(basis) for axis, basis in pairs]
        return self.widened(self.missed(functions, energy_weight), ROUNDING)

    def projected(self, block: Tensor, other: Self) -> Tensor:
        """The block of another space, as near as this one holds it."""
        pairs = zip(self.operator.axes, other.operator.bases, strict=True)
        changes = [axis.coefficients(basis).T for axis, basis in pairs]
        return transformed_rows(block, changes).mul_(self.operator.mask.flatten())

    def missed(self, functions: Sequence[Tensor], energy_weight: float) -> list[Directions]:
        """What the factors miss of some (m, j) functions on each axis."""
        axes = zip(self.whole.axes, self.whole.lines, self.factors, functions, strict=True)
        return [
            _missed(given, factor, axis.gram + energy_weight * line, axis.kinds)
            for axis, line, factor, given in axes
        ]

    def errors(self, system: System, block: Tensor, sketch: Tensor) -> list[Tensor]:
        """For each axis, the (m, j) content of sketch · E, for a Galerkin block's weighed error E.

        That is the preconditioned residual, with all functions of the axis as its tests.
        """
        mixing = torch.linalg.solve(system.coupling, sketch @ system.metric, left=False)
        terms = [(self.whole.stiffness, mixing @ system.coupling @ block)]
        terms += [(self.whole.mass, mixing @ system.inertia @ block)] * system.needs_mass
        shift = system.shift / self.whole.equation.capacity.contrast  # Where the capacity is least.
        errors, sources = [], self._sources(system, block, mixing)
        for axis, mask in enumerate(self._opened_masks):
            residual = mixing @ system.shares @ self.tested(system.loads, axis)
            for values in sources:
                residual += self._nodes(axis)(None).load(values)
            for operator, rows in terms:
                residual -= self._images(operator, rows, axis)
            error = self._preconditioned(residual.mul_(mask.flatten()), shift, axis)
            errors.append(self._unfolded(error, mask.shape, axis))
        return errors

    def widened(self, directions: Sequence[Directions], left: float) -> Self:
        """With the largest directions, until the others are no more than `left` together."""
        sizes = torch.cat([own.sizes for own in directions]).sort().values
        least = float(sizes[sizes.square().cumsum(0) <= left**2][-1:].sum())
        factors = []
        for factor, own in zip(self.factors, directions, strict=True):
            wider = torch.cat([factor, own.vectors[:, own.sizes > least]], 1)
            # In the order of their places, a subdomain's columns are a slice.
            factors.append(wider[:, wider.abs().argmax(0).argsort(stable=True)])
        return replace(self, factors=factors)

    def _nodes(self, opened: int | None = None) -> NodesOf:
        bases, mask = self.operator.bases, self.operator.mask
        if opened is not None:
            bases[opened], mask = self.whole.bases[opened], self._opened_masks[opened]
        return nodes_for(self.whole.equation, [bases], mask, along=self.along)

    def _sources(self, system: System, block: Tensor, mixing: Tensor) -> list[Tensor]:
        """At the nodes, what each source that depends on u adds to mixing · the equations."""
        if not isinstance(system, NonlinearSystem):
            return []
        assert self.pencil.nodes
        terms = system.sampled(self.pencil.nodes).at(block).terms
        return [mixing @ system.instants.moments @ term.values for term in terms]

    def _images(self, operator: Operator, block: Tensor, opened: int) -> Tensor:
        pairs = enumerate(zip(self.operator.axes, operator, strict=True))
        axes = [(own.images if i == opened else own.project)(blocks) for i, (own, blocks) in pairs]
        if opened + 1 < len(axes):
            return applied(axes, block)
        # The wide axis is cheapest when it is acted on last, so the axes are reversed.
        mirrored = applied(
            [own.flipped() for own in axes[::-1]], _reversed(block, self.operator.mask.shape)
        )
        return _reversed(mirrored, self._opened_masks[opened].shape[::-1])

    def _preconditioned(self, residual: Tensor, shift: float, opened: int) -> Tensor:
        error, mask = torch.zeros_like(residual), self._opened_masks[opened]
        for whole, own in zip(self.whole.subdomains, self.operator.subdomains, strict=True):
            subspace = subspace_of([*own[:opened], whole[opened], *own[opened + 1 :]], mask)
            subspace.add_to(error, subspace.restrict(residual).div_(subspace.stiffness + shift))
        return error

    def _unfolded(self, block: Tensor, shape: Sequence[int], axis: int) -> Tensor:
        """A matrix whose rows are one axis's functions, with the others made orthonormal."""
        slices = block.view(-1, *shape).movedim(1 + axis, 0).flatten(0, 1)
        roots = [own.root for own in self.operator.axes]
        return transformed_rows(slices, roots[:axis] + roots[axis + 1 :]).view(shape[axis], -1)

    @cached_property
    def _opened_masks(self) -> list[Tensor]:
        own = self.operator.axes
        return [
            mask_of(self.whole.equation, [*own[:axis], whole, *own[axis + 1 :]])
            for axis, whole in enumerate(self.whole.axes)
        ]


def _missed(
    functions: Tensor, factor: Tensor, metric: Tensor, kinds: Sequence[Tensor]
) -> Directions:
    """Kind by kind, the singular vectors of the part that is orthogonal to the factor."""
    vectors, sizes = [functions[:, :0]], [functions.new_zeros(0)]
    for numbers in kinds:
        held = factor[numbers][:, factor[numbers].any(0)]
        if held.shape[1] < len(numbers):
            root = torch.linalg.cholesky(metric[numbers[:, None], numbers], upper=True)
            rest = torch.linalg.qr(root @ held, mode="complete").Q[:, held.shape[1] :]
            left, values = left_singular(rest.T @ root @ functions[numbers])
            vectors.append(functions.new_zeros(len(functions), len(values)))
            vectors[-1][numbers] = torch.linalg.solve_triangular(root, rest @ left, upper=True)
            sizes.append(values)
    return Directions(torch.cat(vectors, 1), torch.cat(sizes))


def _reversed(block: Tensor, shape: Sequence[int]) -> Tensor:
    """A block of flattened tensors of this shape, with their axes in the opposite order."""
    return block.view(-1, *shape).permute(0, *range(len(shape), 0, -1)).flatten(1)
