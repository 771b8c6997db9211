"""Operators in tensor-train format, built from sums of Kronecker products.

Each axis has a sparse matrix of blocks, and the operator is the product of those matrices, with ⊗
between their entries. A block's row and column are its bond indices. The sum Σ_i B_i ⊗_{j≠i} D_j
has d products of d factors, but only two bond indices, "B not yet used" and "B used". Its inner
cores are [[D, B], [0, D]], so applying it costs O(d). A factor is anything hashable.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import Generic, NamedTuple, TypeVar

from ndtnn.clock import check_time

Factor = TypeVar("Factor", bound=Hashable)


class OperatorBlock(NamedTuple, Generic[Factor]):
    """A sum of factors on one axis, between the bond indices `source` and `target`."""

    source: int
    target: int
    factors: tuple[Factor, ...]


# Each axis's nonzero blocks.
TTOperator = list[tuple[OperatorBlock[Factor], ...]]
_Entry = tuple[Hashable, Hashable, Factor]  # One factor of a block, between labelled bond indices.


def kronecker_product(factors: Sequence[Factor]) -> TTOperator[Factor]:
    return [(OperatorBlock(0, 0, (factor,)),) for factor in factors]


def kronecker_sum(
    usual: Sequence[Factor], special: Sequence[Sequence[Factor]]
) -> TTOperator[Factor]:
    """Σ_i (the sum of special[i] on axis i, and the usual factors on the others)."""
    axes = [axis for axis, factors in enumerate(special) if factors]
    cores: list[list[_Entry[Factor]]] = []
    for axis, factor in enumerate(usual):
        cores.append([("unused", "used", term) for term in special[axis]])
        if axis < axes[-1]:
            cores[-1].append(("unused", "unused", factor))
        if axis > axes[0]:
            cores[-1].append(("used", "used", factor))
    return _as_blocks(cores)


def add_operators(tt_operators: Iterable[TTOperator[Factor]]) -> TTOperator[Factor]:
    """The sum. Bond indices are merged if all that is left of them, or right of them, is equal."""
    cores: list[list[_Entry[Factor]]] = [
        [
            ((number, block.source), (number, block.target), factor)
            for number, blocks in enumerate(axis)
            for block in blocks
            for factor in block.factors
        ]
        for axis in zip(*tt_operators, strict=True)
    ]
    cores[0] = [(0, target, factor) for _, target, factor in cores[0]]
    cores[-1] = [(source, 0, factor) for source, _, factor in cores[-1]]
    return _as_blocks(_reversed(_merge_equal_prefixes(_reversed(_merge_equal_prefixes(cores)))))


def bond_ranks(blocks: Sequence[OperatorBlock[Factor]]) -> tuple[int, int]:
    """The number of bond indices on the left of one axis's blocks, and on their right."""
    return 1 + max(block.source for block in blocks), 1 + max(block.target for block in blocks)


def _merge_equal_prefixes(cores: list[list[_Entry[Factor]]]) -> list[list[_Entry[Factor]]]:
    """From left to right, merge the bond indices that the same entries lead to."""
    shared: list[list[_Entry[Factor]]] = []
    renamed: dict[Hashable, Hashable] = {0: 0}
    for core in cores:
        check_time()
        entries = defaultdict(list)
        for source, target, factor in core:
            entries[target].append((renamed[source], factor))
        bond_indices: dict[Hashable, int] = {}
        shared.append([])
        renamed = {}
        for target, incoming in entries.items():
            prefix = frozenset(Counter(incoming).items())
            if prefix not in bond_indices:
                bond_indices[prefix] = len(bond_indices)
                shared[-1] += [
                    (source, bond_indices[prefix], factor) for source, factor in incoming
                ]
            renamed[target] = bond_indices[prefix]
    return shared


def _reversed(cores: list[list[_Entry[Factor]]]) -> list[list[_Entry[Factor]]]:
    return [[(target, source, factor) for source, target, factor in core] for core in cores[::-1]]


def _as_blocks(cores: list[list[_Entry[Factor]]]) -> TTOperator[Factor]:
    """Number the bond indices, and collect the entries between the same two in one block."""
    tt_operator: TTOperator[Factor] = []
    before = {cores[0][0][0]: 0}
    for core in cores:
        after: dict[Hashable, int] = {}
        sums = defaultdict(list)
        for source, target, factor in core:
            sums[before[source], after.setdefault(target, len(after))].append(factor)
        tt_operator.append(
            tuple(OperatorBlock(*ends, tuple(factors)) for ends, factors in sums.items())
        )
        before = after
    return tt_operator
