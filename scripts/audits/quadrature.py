"""Points and weights for L² norms, which see boundary layers and serve in many dimensions."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

Function = Callable[[np.ndarray], np.ndarray]  # (N, d) -> (N,)
Features = Mapping[int, Sequence[float]]  # For an axis, where the function jumps or peaks.

SAMPLES = 4000  # A norm needs one digit, and this many give it about two.
PANELS = 40
GRADING = 0.25 ** np.arange(1, 13) / PANELS  # Down to 1e-9 of a side.


class Rule(NamedTuple):
    points: np.ndarray  # (N, d)
    weights: np.ndarray  # (N,), which add up to about 1

    def norm(self, values: np.ndarray) -> float:
        """The root mean square, without overflow or underflow in the squares."""
        peak = np.abs(values).max()
        return float(peak and peak * np.sqrt(self.weights @ (values / peak) ** 2))


def gauss(edges: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and weights of Gauss–Legendre panels."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (1 + nodes)).ravel(), (halves * weights).ravel()


def rule_for(domain: Sequence, function: Function, features: Features | None = None) -> Rule:
    """A rule on a union of boxes, for functions that live where `function` does."""
    boxes = np.array(domain, dtype=float)
    lengths = boxes[..., 1] - boxes[..., 0]
    volumes = (lengths / lengths.max(0)).prod(1)
    rules = [_on_box(box, function, features or {}, SAMPLES // len(boxes)) for box in boxes]
    shares = volumes / volumes.sum()
    return Rule(
        np.concatenate([rule.points for rule in rules]),
        np.concatenate([rule.weights * share for rule, share in zip(rules, shares, strict=True)]),
    )


def _on_axis(low: float, high: float, features: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    """Panels that shrink towards the ends and the features. The weights add up to 1."""
    marks = np.array([0, 1, *((place - low) / (high - low) for place in features)])
    graded = marks[:, None] + np.r_[0, GRADING, -GRADING]
    edges = np.unique(np.r_[np.linspace(0, 1, PANELS + 1), graded.ravel()].clip(0, 1).round(12))
    nodes, weights = gauss(edges, 5)
    return (low + (high - low) * nodes).clip(low, high), weights


def _on_box(box: np.ndarray, function: Function, features: Features, count: int) -> Rule:
    """Above d = 1, a sample of the product of the axes' rules, from two densities.

    One is even. The other follows the function's square along the lines through its peak, since in
    many dimensions even points miss nearly all of a product's norm. In both, about one coordinate
    of a point ignores the weights, and so is likely to lie in a layer.
    """
    axes = [_on_axis(low, high, features.get(axis, ())) for axis, (low, high) in enumerate(box)]
    if len(axes) == 1:
        return Rule(axes[0][0][:, None], axes[0][1])
    random, layered = np.random.default_rng(0), 1 / (len(axes) + 1)
    trials = np.stack([random.choice(nodes, 200, p=weights) for nodes, weights in axes], 1)
    peak = trials[np.abs(function(trials)).argmax()]
    columns, likelihoods = [], np.ones((2, count))
    for axis, (nodes, weights) in enumerate(axes):
        line = np.tile(peak, (len(nodes), 1))
        line[:, axis] = nodes
        sizes = np.abs(function(line))
        peak = line[sizes.argmax()]
        following = weights * ((sizes / sizes.max()) ** 2 if sizes.any() else 1)
        densities = (1 - layered) * np.stack([weights, following / following.sum()])
        densities += layered / len(nodes)
        halves = zip((count // 2, count - count // 2), densities, strict=True)
        picks = np.concatenate([random.choice(len(nodes), size, p=p) for size, p in halves])
        columns.append(nodes[picks])
        likelihoods *= densities[:, picks] / weights[picks]
    return Rule(np.stack(columns, 1), 1 / likelihoods.mean(0) / count)
