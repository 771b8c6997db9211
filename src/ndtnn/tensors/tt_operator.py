"""Sums of products, with the factors that they share written once.

Σ_i B_i ⊗_{j≠i} D_j has d products of d factors each. As a chain it has two states between
neighbouring axes, "B not yet used" and "B used", so one pass along the axes costs O(d).
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import Generic, NamedTuple, TypeVar

from ndtnn.clock import check_time

Factor = TypeVar("Factor", bound=Hashable)


class OperatorBlock(NamedTuple, Generic[Factor]):
    """A sum of factors on one axis, from a state before the axis to a state after it."""

    source: int
    target: int
    factors: tuple[Factor, ...]


# Each axis's links. The chain is the sum, over the paths through it, of their links' products.
TTOperator = list[tuple[OperatorBlock[Factor], ...]]
_Step = tuple[Hashable, Hashable, Factor]


def kronecker_product(factors: Sequence[Factor]) -> TTOperator[Factor]:
    return [(OperatorBlock(0, 0, (factor,)),) for factor in factors]


def merge_products(products: Iterable[Sequence[Factor]], dim: int) -> TTOperator[Factor]:
    """The sum of products of `dim` factors each."""
    return add_operators(kronecker_product(product[:dim]) for product in products)


def kronecker_sum(
    usual: Sequence[Factor], special: Sequence[Sequence[Factor]]
) -> TTOperator[Factor]:
    """Σ_i (the sum of special[i] on axis i, and the usual factors on the others)."""
    axes = [axis for axis, factors in enumerate(special) if factors]
    layers: list[list[_Step[Factor]]] = []
    for axis, factor in enumerate(usual):
        layers.append([("unused", "used", it) for it in special[axis]])
        if axis < axes[-1]:
            layers[-1].append(("unused", "unused", factor))
        if axis > axes[0]:
            layers[-1].append(("used", "used", factor))
    return _linked(layers)


def add_operators(tt_operators: Iterable[TTOperator[Factor]]) -> TTOperator[Factor]:
    """The sum, in which states with the same past or the same future are one."""
    layers: list[list[_Step[Factor]]] = [
        [
            ((number, link.source), (number, link.target), factor)
            for number, links in enumerate(axis)
            for link in links
            for factor in link.factors
        ]
        for axis in zip(*tt_operators, strict=True)
    ]
    layers[0] = [(0, target, factor) for _, target, factor in layers[0]]
    layers[-1] = [(source, 0, factor) for source, _, factor in layers[-1]]
    return _linked(_reversed(_share_pasts(_reversed(_share_pasts(layers)))))


def bond_ranks(links: Sequence[OperatorBlock[Factor]]) -> tuple[int, int]:
    """How many states stand before and after one axis's links."""
    return 1 + max(link.source for link in links), 1 + max(link.target for link in links)


def _share_pasts(layers: list[list[_Step[Factor]]]) -> list[list[_Step[Factor]]]:
    shared: list[list[_Step[Factor]]] = []
    renamed: dict[Hashable, Hashable] = {0: 0}
    for layer in layers:
        check_time()
        entries = defaultdict(list)
        for source, target, factor in layer:
            entries[target].append((renamed[source], factor))
        states: dict[Hashable, int] = {}
        shared.append([])
        renamed = {}
        for target, steps in entries.items():
            past = frozenset(Counter(steps).items())
            if past not in states:
                states[past] = len(states)
                shared[-1] += [(source, states[past], factor) for source, factor in steps]
            renamed[target] = states[past]
    return shared


def _reversed(layers: list[list[_Step[Factor]]]) -> list[list[_Step[Factor]]]:
    return [[(target, source, it) for source, target, it in layer] for layer in layers[::-1]]


def _linked(layers: list[list[_Step[Factor]]]) -> TTOperator[Factor]:
    """Number the states, and join the steps between the same two into one link."""
    tt_operator: TTOperator[Factor] = []
    before = {layers[0][0][0]: 0}
    for layer in layers:
        after: dict[Hashable, int] = {}
        sums = defaultdict(list)
        for source, target, factor in layer:
            sums[before[source], after.setdefault(target, len(after))].append(factor)
        tt_operator.append(
            tuple(OperatorBlock(*ends, tuple(factors)) for ends, factors in sums.items())
        )
        before = after
    return tt_operator
