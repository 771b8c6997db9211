"""Symbolic tensor trains: sums of products of formulas in one variable.

Each axis has a sparse core, whose entries are weighted factors between two bond indices. Σ_i x_i
x_{i+1} has rank four however large d is. Sums, products and derivatives of such trains are trains
again, so none of them is ever written out term by term.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ndtnn.problem.formula.tree import Node, number, product_of


class FormulaFactor(NamedTuple):
    """The `order`-th derivative of a formula in x1: along an axis, or only at its end `side`."""

    node: Node = number(1)
    order: int = 0
    side: int = 0

    def times(self, other: "FormulaFactor") -> "FormulaFactor":
        """The product of two factors of order 0 along the axis."""
        return FormulaFactor(product_of([self.node, other.node]))


Entry = tuple[int, int, FormulaFactor]  # A factor, with its left and right bond indices.
FactorCore = dict[Entry, float]  # One axis's core: its entries, with their weights.
Change = tuple[int, int, float]  # The order of a derivative, a side, and a multiplier.

ONE = FormulaFactor()


class FactorTrain(NamedTuple):
    """Cores for the axes from `start` on. Both outer bond indices are 0; other axes give 1."""

    start: int
    cores: list[FactorCore]

    @property
    def stop(self) -> int:
        return self.start + len(self.cores)

    def spanning(self, start: int, stop: int) -> list[FactorCore]:
        """The cores, padded with identities to cover the axes from `start` to `stop`."""
        identity: list[FactorCore] = [{(0, 0, ONE): 1.0}]
        return identity * (self.start - start) + self.cores + identity * (stop - self.stop)

    def plus(self, other: "FactorTrain") -> "FactorTrain":
        start, stop = min(self.start, other.start), max(self.stop, other.stop)
        cores = []
        pairs = zip(self.spanning(start, stop), other.spanning(start, stop), strict=True)
        for axis, pair in enumerate(pairs, start):
            entries = (
                ((2 * s + i * (axis > start), 2 * t + i * (axis + 1 < stop), factor), weight)
                for i, core in enumerate(pair)
                for (s, t, factor), weight in core.items()
            )
            cores.append(_summed(entries))
        return FactorTrain(start, _merged(cores))

    def times(self, other: "FactorTrain") -> "FactorTrain":
        if other.start < self.start:
            return other.times(self)
        if self.stop <= other.start:
            return FactorTrain(self.start, self.spanning(self.start, other.start) + other.cores)
        span = self.start, max(self.stop, other.stop)
        cores, base = [], 1 + max((t for core in other.cores for _, t, _ in core), default=0)
        for first, second in zip(self.spanning(*span), other.spanning(*span), strict=True):
            entries = (
                ((s * base + p, t * base + q, f.times(g)), v * w)
                for (s, t, f), v in first.items()
                for (p, q, g), w in second.items()
            )
            cores.append(_summed(entries))
        return FactorTrain(self.start, _merged(cores))


def on_faces(cores: list[FactorCore], normals: Sequence[int], order: int) -> list[FactorCore]:
    """The train (order 0) or its outward derivative (1), on exactly one face at a time."""
    changes: list[list[Change]] = [[] for _ in cores]
    for normal in normals:
        side = 1 if normal > 0 else -1
        changes[abs(normal) - 1].append((order, side, side**order))
    return _changed_once(cores, changes)


def screened_laplacian(cores: list[FactorCore], reaction: float) -> list[FactorCore]:
    """−Δu + κu for the train u."""
    return _changed_once(cores, _screened_laplacian(len(cores), reaction))


def heat_operator(cores: list[FactorCore], reaction: float, capacity: float) -> list[FactorCore]:
    """capacity · ∂u/∂t − Δu + κu, where t is the last axis."""
    in_space = _screened_laplacian(len(cores) - 1, reaction)
    return _changed_once(cores, [*in_space, [(1, 0, capacity)]])


def _screened_laplacian(dim: int, reaction: float) -> list[list[Change]]:
    return [[(2, 0, -1.0), (0, 0, reaction)], *[[(2, 0, -1.0)]] * (dim - 1)]


def _changed_once(cores: list[FactorCore], changes: list[list[Change]]) -> list[FactorCore]:
    """The sum of all the trains that differ from this one by a change on exactly one axis.

    `changes` lists each axis's options. A bond index is even before the changed axis, odd after it.
    """
    doubled = []
    for core, options in zip(cores, changes, strict=True):
        entries: list[tuple[Entry, float]] = []
        for (s, t, factor), weight in core.items():
            entries += [((2 * s + done, 2 * t + done, factor), weight) for done in (0, 1)]
            entries += [
                ((2 * s, 2 * t + 1, FormulaFactor(factor.node, order, side)), weight * multiplier)
                for order, side, multiplier in options
                if factor.node.axes or not order
            ]
        doubled.append(_summed(entries))
    doubled[-1] = {(s, 0, factor): weight for (s, t, factor), weight in doubled[-1].items() if t}
    return _merged(doubled)


def _summed(entries: Iterable[tuple[Entry, float]]) -> FactorCore:
    core: FactorCore = {}
    for entry, weight in entries:
        core[entry] = core.get(entry, 0.0) + weight
    return {entry: weight for entry, weight in core.items() if weight}


def _merged(cores: list[FactorCore]) -> list[FactorCore]:
    """The same function, with proportional bond indices merged and unreachable ones removed."""
    for _ in range(2):  # Each round also mirrors the train.
        mirrored: list[FactorCore] = []
        renamed = {0: (0, 1.0)}
        for core in reversed(cores):
            exits: dict[int, dict[tuple[int, FormulaFactor], float]] = defaultdict(dict)
            for (s, t, factor), weight in core.items():
                if t in renamed:
                    target, ratio = renamed[t]
                    exits[s][target, factor] = exits[s].get((target, factor), 0) + weight * ratio
            bond_indices: dict[frozenset[object], tuple[int, float]] = {}
            entries: FactorCore = {}
            renamed = {}
            for s, steps in exits.items():
                is_unreachable = s and len(mirrored) + 1 == len(cores)
                if is_unreachable or not (size := max(steps.values(), key=abs)):
                    continue
                signature = frozenset((step, w / size) for step, w in steps.items() if w)
                if signature not in bond_indices:
                    entries |= {(t, len(bond_indices), f): w for (t, f), w in steps.items() if w}
                    bond_indices[signature] = len(bond_indices), size
                renamed[s] = bond_indices[signature][0], size / bond_indices[signature][1]
            mirrored.append(entries)
        cores = mirrored
    return cores
