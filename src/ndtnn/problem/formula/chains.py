"""Sums of products of functions of one variable, held as paths through states between the axes.

Σ_i x_i x_{i+1} needs four states however large d is. Sums, products and derivatives of chains
are chains, so none of them is ever written out term by term.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ndtnn.problem.formula.tree import Node, number, product_of


class Factor(NamedTuple):
    """The `order`-th derivative of a formula in x1: along an axis, or only at its end `side`."""

    node: Node = number(1)
    order: int = 0
    side: int = 0


Link = tuple[int, int, Factor]  # The states before and after the axis, and what lies between.
Layer = dict[Link, float]  # One axis's links, with their weights.

ONE = Factor()


class Chain(NamedTuple):
    """Layers for the axes from `start` on. Paths begin and end in state 0; other axes give 1."""

    start: int
    layers: list[Layer]

    @property
    def stop(self) -> int:
        return self.start + len(self.layers)

    def spanning(self, start: int, stop: int) -> list[Layer]:
        idle: list[Layer] = [{(0, 0, ONE): 1.0}]
        return idle * (self.start - start) + self.layers + idle * (stop - self.stop)

    def plus(self, other: "Chain") -> "Chain":
        start, stop = min(self.start, other.start), max(self.stop, other.stop)
        layers = []
        pairs = zip(self.spanning(start, stop), other.spanning(start, stop), strict=True)
        for axis, pair in enumerate(pairs, start):
            layers.append(
                _summed(
                    ((2 * s + i * (axis > start), 2 * t + i * (axis + 1 < stop), factor), weight)
                    for i, layer in enumerate(pair)
                    for (s, t, factor), weight in layer.items()
                )
            )
        return Chain(start, _merged(layers))

    def times(self, other: "Chain") -> "Chain":
        if other.start < self.start:
            return other.times(self)
        if self.stop <= other.start:
            return Chain(self.start, self.spanning(self.start, other.start) + other.layers)
        span = self.start, max(self.stop, other.stop)
        layers, base = [], 1 + max((t for layer in other.layers for _, t, _ in layer), default=0)
        for first, second in zip(self.spanning(*span), other.spanning(*span), strict=True):
            layers.append(
                _summed(
                    ((s * base + p, t * base + q, Factor(product_of([f.node, g.node]))), v * w)
                    for (s, t, f), v in first.items()
                    for (p, q, g), w in second.items()
                )
            )
        return Chain(self.start, _merged(layers))


def on_faces(layers: list[Layer], normals: Sequence[int], order: int) -> list[Layer]:
    """The chain (order 0) or its outward derivative (1), on exactly one face at a time."""
    changes: list[list[tuple[int, int, float]]] = [[] for _ in layers]
    for normal in normals:
        side = 1 if normal > 0 else -1
        changes[abs(normal) - 1].append((order, side, side**order))
    return _changed_once(layers, changes)


def screened_laplacian(layers: list[Layer], reaction: float) -> list[Layer]:
    """−Δu + κu for the chain u."""
    bend = (2, 0, -1.0)
    return _changed_once(layers, [[bend, (0, 0, reaction)], *[[bend]] * (len(layers) - 1)])


def heat_operator(layers: list[Layer], reaction: float, capacity: float) -> list[Layer]:
    """The same plus capacity · ∂u/∂t, where t is the last axis."""
    bend = (2, 0, -1.0)
    changes = [[bend, (0, 0, reaction)], *[[bend]] * (len(layers) - 2), [(1, 0, capacity)]]
    return _changed_once(layers, changes)


def _changed_once(layers: list[Layer], changes: list[list[tuple[int, int, float]]]) -> list[Layer]:
    """The sum of the chains in which one axis's factors take an (order, side, multiplier).

    Even states come before the change and odd ones after it.
    """
    doubled = []
    for layer, options in zip(layers, changes, strict=True):
        links: list[tuple[Link, float]] = []
        for (s, t, factor), weight in layer.items():
            links += [((2 * s + done, 2 * t + done, factor), weight) for done in (0, 1)]
            links += [
                ((2 * s, 2 * t + 1, Factor(factor.node, order, side)), weight * multiplier)
                for order, side, multiplier in options
                if factor.node.axes or not order
            ]
        doubled.append(_summed(links))
    doubled[-1] = {(s, 0, factor): weight for (s, t, factor), weight in doubled[-1].items() if t}
    return _merged(doubled)


def _summed(links: Iterable[tuple[Link, float]]) -> Layer:
    layer: Layer = {}
    for link, weight in links:
        layer[link] = layer.get(link, 0.0) + weight
    return {link: weight for link, weight in layer.items() if weight}


def _merged(layers: list[Layer]) -> list[Layer]:
    """The same function without dead ends, and with one state for those that are proportional."""
    for _ in range(2):  # Each round also mirrors the chain.
        mirrored: list[Layer] = []
        renamed = {0: (0, 1.0)}
        for layer in reversed(layers):
            exits: dict[int, dict[tuple[int, Factor], float]] = defaultdict(dict)
            for (s, t, factor), weight in layer.items():
                if t in renamed:
                    target, ratio = renamed[t]
                    exits[s][target, factor] = exits[s].get((target, factor), 0) + weight * ratio
            states: dict[frozenset[object], tuple[int, float]] = {}
            links: Layer = {}
            renamed = {}
            for s, steps in exits.items():
                is_unreachable = s and len(mirrored) + 1 == len(layers)
                if is_unreachable or not (size := max(steps.values(), key=abs)):
                    continue
                signature = frozenset((step, w / size) for step, w in steps.items() if w)
                if signature not in states:
                    links |= {(t, len(states), f): w for (t, f), w in steps.items() if w}
                    states[signature] = len(states), size
                renamed[s] = states[signature][0], size / states[signature][1]
            mirrored.append(links)
        layers = mirrored
    return layers
