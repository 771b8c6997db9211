"""Sums of products, with the factors that they share written once.

Σ_i B_i ⊗_{j≠i} D_j has d products of d factors each. As a chain it has two states between
neighbouring axes, "B not yet used" and "B used", so one pass along the axes costs O(d).
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

Factor = TypeVar("Factor", bound=Hashable)


@dataclass(frozen=True)
class Link(Generic[Factor]):
    """A sum of factors on one axis, from a state before the axis to a state after it."""

    source: int
    target: int
    factors: tuple[Factor, ...]


def merge_products(products: Iterable[Sequence[Factor]], dim: int) -> list[list[Link[Factor]]]:
    """Each axis's links. The paths from the first axis to the last add up to the products."""
    # Products with a common beginning share their states: a prefix tree.
    trees: list[dict[tuple[int, Factor], int]] = [{} for _ in range(dim - 1)]
    last: list[tuple[int, Factor, int]] = []
    for product in products:
        state = 0
        for tree, factor in zip(trees, product, strict=False):
            state = tree.setdefault((state, factor), len(tree))
        last.append((state, product[-1], 0))
    layers = [[(*step, target) for step, target in tree.items()] for tree in trees] + [last]

    # Then, from the last axis back, states with the same continuations become one.
    chain: list[list[Link[Factor]]] = []
    renamed = {0: 0}
    for layer in reversed(layers):
        exits: dict[int, list[tuple[Factor, int]]] = defaultdict(list)
        for source, factor, target in layer:
            exits[source].append((factor, renamed[target]))
        states: dict[Hashable, int] = {}
        sums: dict[tuple[int, int], list[Factor]] = defaultdict(list)
        renamed = {}
        for source, steps in exits.items():
            signature = frozenset(Counter(steps).items())
            if signature not in states:
                states[signature] = len(states)
                for factor, target in steps:
                    sums[states[signature], target].append(factor)
            renamed[source] = states[signature]
        chain.append([Link(*ends, tuple(factors)) for ends, factors in sums.items()])
    return chain[::-1]


def state_counts(links: Sequence[Link[Factor]]) -> tuple[int, int]:
    """How many states stand before and after one axis's links."""
    return 1 + max(link.source for link in links), 1 + max(link.target for link in links)
