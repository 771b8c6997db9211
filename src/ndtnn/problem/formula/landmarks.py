"""Finding where a formula may hide a peak, a kink or a pole that random points would miss.

Such a feature sits where the argument of a nonlinear function is largest, smallest or zero. The
argument itself is smooth there, so a search on it finds a peak however narrow the peak is.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.problem.domain import Box
from ndtnn.problem.formula.evaluate import stacked
from ndtnn.problem.formula.extremes import extremes, on_own_axes
from ndtnn.problem.formula.places import (
    find_places,
    has_many_places,
    may_be_sharp,
    one_variable_parts,
)
from ndtnn.problem.formula.tree import JUMPS, Node, apply, by_shape
from ndtnn.tensors.random import Random

SAMPLES, STARTS = 256, 3  # Each search starts from the best three of these random points.
BESIDE_A_JUMP, BESIDE_A_ZERO = 1e-11, 1e-6  # Offsets, as shares of the box's side.
STEEP = 1e-3  # A value counts as a zero if it is below this share of those at BESIDE_A_ZERO.
# More nodes of one shape than this share their landmarks, whose number would otherwise grow as d.
FEW_ALIKE = 8
# Each blend takes its coordinates from this share of the nodes. If it took them from all, the last
# node on an axis would always overwrite the others.
BLENDS, BLENDED_SHARE = 128, 0.7


class Landmarks(NamedTuple):
    """Points at which a formula may be sharp.

    `blends` mix the coordinates of several landmarks, since a product is large only where every
    factor is.
    """

    points: Tensor  # (L, d)
    singular: Tensor  # (L,) whether a denominator vanishes there
    blends: Tensor  # (B, d)

    @classmethod
    def none(cls, dim: int, device: torch.device) -> "Landmarks":
        points = torch.zeros(0, dim, dtype=torch.float64, device=device)
        return cls(points, points[:, 0].bool(), points)


class _Found(NamedTuple):
    """K points for each of T nodes, on the node's own w axes."""

    axes: Tensor  # (T, w)
    points: Tensor  # (T, K, w)
    singular: Tensor  # (T, K)


def find_landmarks(formula: Node, box: Box, device: torch.device) -> Landmarks:
    """Landmarks in a box, which may be flat along some axes. They depend on no seed."""
    nodes = [node for node in formula.parts if len(node.arguments) == 1]
    if not nodes:
        return Landmarks.none(len(box), device)
    random, bounds = Random(0, device), torch.tensor(box, dtype=torch.float64, device=device)
    samples = random.inside(bounds, SAMPLES)
    groups = [_search([nodes[i] for i in group], samples, bounds) for group in by_shape(nodes)]
    batches = [batch for group in groups if group for batch in _batches(group)]
    batches += _on_every_peak(formula, box, device)
    if not batches:
        return Landmarks.none(len(box), device)
    points, singular, blends = [], [], samples[-BLENDS:].clone()
    for axes, found, vanishes in batches:
        count, columns = found.shape[1], found.transpose(0, 1).flatten(1)
        marks = samples[random.integers(SAMPLES, count)]
        marks[:, axes.flatten()] = columns
        points.append(marks)
        singular.append(vanishes.any(0))
        # The first blends take the same kind of point from every node, the others any kind.
        picks = random.integers(count, BLENDS)
        picks[:count] = torch.arange(count, device=device)
        rows = random.uniform(BLENDS, 1) < BLENDED_SHARE
        rows[:count] = True
        blends[:, axes.flatten()] = torch.where(rows, columns[picks], blends[:, axes.flatten()])
    return Landmarks(torch.cat(points), torch.cat(singular), blends[: BLENDS * (len(batches) > 1)])


def _search(nodes: list[Node], samples: Tensor, bounds: Tensor) -> _Found | None:
    """The extremes of the arguments of nodes of one shape, skipping those that are not sharp."""
    kind, device = nodes[0].kind, samples.device
    arguments = [node.arguments[0] for node in nodes]
    arguments = [apply("cos", argument) for argument in arguments] if kind == "tan" else arguments
    values = stacked(arguments, device)(samples.T)
    ranges = zip(values.amin(1).tolist(), values.amax(1).tolist(), strict=True)
    if not (sharp := [i for i, ends in enumerate(ranges) if may_be_sharp(nodes[0], *ends)]):
        return None
    arguments, values = [arguments[i] for i in sharp], values[sharp]
    axes = torch.tensor([sorted(argument.axes) for argument in arguments], device=device)
    ranking = torch.stack([values, -values, values.abs()], dim=1).argsort(dim=2)[..., :STARTS]
    low, high = bounds[axes].unbind(2)
    starts = samples[ranking[..., None], axes[:, None, None]]
    found, reached = extremes(arguments, starts, low, high)
    divides = kind == "tan" or (kind == "^" and nodes[0].value < 0)
    singular = (reached.abs() <= 1e-14 * values.abs().amax(1, keepdim=True)) & divides
    if singular.any():
        singular &= _vanishes(arguments, found, low, high)
    if kind in JUMPS:  # What lies between two close jumps is missed by points on the jumps.
        zeros = found[:, -STARTS:]
        nudge = (BESIDE_A_JUMP * (high - low)[:, None] + 1e-15 * zeros.abs()) * _oblique(low)
        beside = torch.cat([zeros - nudge, zeros + nudge], dim=1).clamp(low[:, None], high[:, None])
        found = torch.cat([found, beside], dim=1)
        singular = torch.cat([singular, singular[:, : 2 * STARTS]], dim=1)
    return _Found(axes, found, singular)


def _vanishes(nodes: list[Node], points: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """(T, K): whether T nodes are far smaller at their (T, K, w) points than right beside them.

    Being far smaller than elsewhere does not make a zero: cosh(100 x) is so at x = 0.
    """
    nudge = (BESIDE_A_ZERO * (high - low) * _oblique(low))[:, None]
    near = torch.stack([points, points - nudge, points + nudge], dim=1)
    near = near.clamp(low[:, None, None], high[:, None, None])
    sizes = on_own_axes(nodes, points.device)(near).abs()
    return ~(sizes[:, 0] > STEEP * sizes[:, 1:].amax(1))


def _oblique(low: Tensor) -> Tensor:
    """A (w,) direction that lies in no plane such as x = y."""
    return 1 / torch.arange(1, low.shape[1] + 1, dtype=low.dtype, device=low.device)


def _on_every_peak(formula: Node, box: Box, device: torch.device) -> Iterator[_Found]:
    """The places of the subexpressions in one variable, of which `_search` finds only a few."""
    found, axes = [], []
    for axis, part in one_variable_parts(formula).items():
        if has_many_places(part) and box[axis][0] < box[axis][1]:
            probes = find_places(part, box[axis], device).probes(box[axis])
            if len(probes):
                found.append(probes)
                axes.append([axis])
    if found:
        count = min(max(map(len, found)), BLENDS)
        shares = torch.arange(count, device=device)
        points = torch.stack([probes[shares * len(probes) // count] for probes in found])
        yield _Found(shares.new_tensor(axes), points[..., None], torch.zeros_like(points).bool())


def _batches(found: _Found) -> Iterator[_Found]:
    """The nodes one by one; or, if they are many, in sets that have no axis in common."""
    sets: list[tuple[set[int], list[int]]] = []
    for i, axes in enumerate(found.axes.tolist()):
        free = (own for own in sets if len(found.axes) > FEW_ALIKE and own[0].isdisjoint(axes))
        if (chosen := next(free, None)) is None:
            sets.append(chosen := (set(), []))
        chosen[0].update(axes)
        chosen[1].append(i)
    for _, members in sets:
        yield _Found(*(array[members] for array in found))
