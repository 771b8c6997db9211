"""All the places where a formula in one variable jumps, has a kink, or may have a narrow peak.

They are the zeros and the extrema of its functions' arguments. An argument is smooth between its
own such places, so those are found first, and panels that resolve it between them show every
extremum. Between two extrema the argument is monotonic, and crosses each level at most once.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.problem.formula.evaluate import evaluate
from ndtnn.problem.formula.tree import JUMPS, Node, apply, number, product_of, sum_of
from ndtnn.tensors.bisection import ROUGHLY, resolve
from ndtnn.tensors.precision import NOISE
from ndtnn.tensors.quadrature import SAME_EDGE, Interval, Panels

WIDE_RANGE = 12.0  # An argument that varies this much can make exp, tanh or sin sharp.
SHARP_AT_ZERO = ("log", "abs", "sign", "step", "tan")
MOST_PLACES = 50_000  # A run in time could not take a step to each of more places than this.
FIRST_PANELS = 16
SECTIONS, ROUNDS = 32, 14  # A round shrinks a bracket at least 16-fold, so these exhaust float64.
# A value so many times those on both sides is a pulse of no width. Two closed ranges that share an
# end add up to at most twice the larger side there, and must not count as one.
SPIKE = 4
TOO_MANY = f"has more than {MOST_PLACES} jumps or peaks along one axis, and some may be lost"
TOO_NARROW = "has a pulse that is too narrow for float64 where it lies, and is lost; widen it"
LOST_PULSES = (TOO_MANY, TOO_NARROW)


class Places(NamedTuple):
    """Sorted points inside an interval. `caveat` is a warning's text, if some pulse is lost."""

    breaks: Tensor  # Jumps and kinks: each is the first float on the far side.
    peaks: Tensor  # The middles of peaks and of steep fronts.
    caveat: str = ""

    @classmethod
    def none(cls, device: torch.device) -> "Places":
        nowhere = torch.zeros(0, dtype=torch.float64, device=device)
        return cls(nowhere, nowhere)

    def joined(self, *others: "Places") -> "Places":
        breaks, peaks, caveats = zip(self, *others, strict=True)
        return Places(torch.cat(breaks).unique(), torch.cat(peaks).unique(), max(caveats))

    def probes(self, interval: Interval) -> Tensor:
        """A point on every peak, and one between every two breaks."""
        if not len(self.breaks):
            return self.peaks
        edges = edges_at(self.breaks, interval)
        return torch.cat([self.peaks, (edges[:-1] + edges[1:]) / 2])


def edges_at(points: Tensor, interval: Interval) -> Tensor:
    """The interval's ends and the points, less those that differ only by rounding."""
    low, high = interval
    least = SAME_EDGE * max(abs(low), abs(high))
    inner = points[(points > low + least) & (points < high - least)].unique()
    inner = inner[inner.diff(prepend=inner.new_tensor([low])) > least]
    return torch.cat([inner.new_tensor([low]), inner, inner.new_tensor([high])])


@lru_cache(maxsize=16)
def one_variable_parts(formula: Node) -> dict[int, Node]:
    """For each axis, the formula's subexpressions in that variable alone, as one formula in x1.

    Axes on which nothing can be sharp are left out. The factors of one product stay together, since
    a range such as a < x < b is the product of its two conditions.
    """
    found: dict[int, dict[Node, None]] = {}
    if len(formula.axes) == 1:
        found[min(formula.axes)] = {formula: None}
    for node in (part for part in formula.parts if len(part.axes) > 1):
        by_axis: dict[int, list[Node]] = {}
        for operand in node.operands:
            if len(operand.axes) == 1 and any(map(_has_places, operand.parts)):
                by_axis.setdefault(min(operand.axes), []).append(operand)
        for axis, operands in by_axis.items():
            joined = product_of(operands) if node.kind == "*" else sum_of(operands)
            found.setdefault(axis, {})[joined] = None
    return {axis: sum_of([*nodes]).moved({axis: 0}) for axis, nodes in found.items()}


@lru_cache(maxsize=256)
def find_places(formula: Node, interval: Interval, device: torch.device) -> Places:
    """The places of a formula in x1, within an interval."""
    found = _within(formula, interval, device)
    return found._replace(caveat=found.caveat or TOO_NARROW * _has_spike(formula, found, interval))


def may_be_sharp(node: Node, low: float, high: float) -> bool:
    """Whether a node's function may be sharp when its argument ranges from `low` to `high`."""
    nears_zero = low * high <= 0 or min(abs(low), abs(high)) < 0.3 * max(abs(low), abs(high))
    if node.kind == "^":
        return abs(node.value) > WIDE_RANGE or (nears_zero and not _is_polynomial(node))
    if node.kind in SHARP_AT_ZERO:
        return nears_zero
    return node.kind in ("floor", "%") or high - low > WIDE_RANGE


def has_many_places(formula: Node) -> bool:
    """Whether some argument may have more than one extremum, as no quadratic has."""
    return any(_degree(node.arguments[0]) > 2 for node in formula.parts if _has_places(node))


def _has_places(node: Node) -> bool:
    """Whether a node's function can hide a feature between samples. Waves and low powers cannot."""
    is_tame = node.kind in ("sin", "cos", "tan") or (
        _is_polynomial(node) and node.value <= WIDE_RANGE
    )
    return len(node.arguments) == 1 and not is_tame


def _is_polynomial(node: Node) -> bool:
    return node.kind == "^" and node.value > 0 and float(node.value).is_integer()


def _degree(node: Node) -> float:
    """The degree of a polynomial; infinite for any other formula."""
    degrees = [_degree(operand) for operand in node.operands]
    if len(degrees) == 1:
        return degrees[0] * node.value if _is_polynomial(node) else math.inf
    return (max if node.kind == "+" else sum)(degrees or [len(node.axes)])


def _within(formula: Node, interval: Interval, device: torch.device) -> Places:
    own = (_of_function(node, interval, device) for node in formula.parts if _has_places(node))
    return Places.none(device).joined(*own)


@lru_cache(maxsize=1024)
def _of_function(node: Node, interval: Interval, device: torch.device) -> Places:
    """The places that a node of one argument adds to those of its argument."""

    def argument(x: Tensor) -> Tensor:
        values = evaluate(node.arguments[0], x.reshape(-1, 1)).reshape(x.shape)
        return values.nan_to_num(0.0, 1e150, -1e150)

    def periods(x: Tensor) -> Tensor:
        return (argument(x) // node.value).nan_to_num(0.0, 0.0, 0.0)

    inner, nothing = _within(node.arguments[0], interval, device), Places.none(device)
    x, is_resolved = _samples(argument, inner, interval)
    if not may_be_sharp(node, *map(float, argument(x).aminmax())):
        return nothing
    extrema = _extrema(argument, x)
    x = torch.cat([x, extrema]).unique()
    crossings = _crossings(
        periods if node.kind == "%" else argument, x, node.kind in ("floor", "%")
    )
    if crossings is None or len(extrema) > MOST_PLACES or not is_resolved:
        return nothing._replace(caveat=TOO_MANY)
    if node.kind in (*JUMPS, "abs"):
        return nothing._replace(breaks=crossings)
    return nothing._replace(peaks=torch.cat([extrema, crossings]).unique())


def _samples(
    function: Callable[[Tensor], Tensor], own: Places, interval: Interval
) -> tuple[Tensor, bool]:
    """Sorted points that resolve a function, with both sides of its breaks; and whether they do."""
    even = torch.linspace(*interval, FIRST_PANELS + 1, dtype=torch.float64, device=own.peaks.device)
    panels = Panels(edges_at(torch.cat([even, own.breaks, own.peaks]), interval))
    most = len(panels.edges) + MOST_PLACES
    panels, _ = resolve(lambda x: function(x)[:, None], panels, even[:0], ROUGHLY, most)
    sides = [own.breaks, own.breaks.nextafter(even[0])]
    return torch.cat([panels.nodes, panels.edges, *sides]).unique(), len(panels.edges) <= most


def _extrema(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """The local extrema of a function: one wherever its values at the sorted points x turn."""
    values = function(x)
    changes = values.diff()
    moving = (changes.abs() > NOISE * values[1:].abs()).nonzero()[:, 0]
    signs = changes[moving].sign()
    turns = (signs[1:] != signs[:-1]).nonzero()[:, 0][: MOST_PLACES + 1]
    low, high = x[moving[turns], None], x[moving[turns + 1] + 1, None]
    best = x[moving[turns] + 1, None]
    for _ in range(ROUNDS if len(turns) else 0):
        # The best point stays among the candidates, since a peak may be narrower than a section.
        grid = torch.cat([_sections(low, best)[:, :-1], _sections(best, high)], 1)
        heights = signs[turns, None] * function(grid)
        is_best = heights[:, SECTIONS, None] >= heights.amax(1, keepdim=True)
        top = torch.where(is_best, SECTIONS, heights.argmax(1, keepdim=True))
        low, best, high = (grid.gather(1, (top + i).clamp(0, 2 * SECTIONS)) for i in (-1, 0, 1))
    return best[:, 0]


def _crossings(function: Callable[[Tensor], Tensor], x: Tensor, integers: bool) -> Tensor | None:
    """Where a function that is monotonic between sorted points passes zero, or any integer.

    None if that is too often.
    """
    values = function(x)
    floors = values.floor() if integers else -(values < 0).to(x.dtype)
    counts = floors.diff().abs()
    if counts.sum() > MOST_PLACES:
        return None
    gaps = torch.repeat_interleave(counts.long())
    earlier = torch.arange(len(gaps), device=x.device) - (counts.cumsum(0) - counts)[gaps]
    levels = (floors[gaps].minimum(floors[gaps + 1]) + 1 + earlier)[:, None]
    low, high, starts_above = x[gaps, None], x[gaps + 1, None], values[gaps, None] >= levels
    for _ in range(ROUNDS if len(gaps) else 0):
        grid = _sections(low, high)
        has_passed = (function(grid) >= levels) != starts_above
        first = has_passed.to(torch.uint8).argmax(1, keepdim=True).clamp_min(1)
        low, high = grid.gather(1, first - 1), grid.gather(1, first)
    return high[:, 0].unique()


def _sections(low: Tensor, high: Tensor) -> Tensor:
    """(n, 1) ends -> (n, SECTIONS + 1) points from the one to the other."""
    shares = torch.linspace(0, 1, SECTIONS + 1, dtype=low.dtype, device=low.device)
    return torch.lerp(low, high, shares)


def _has_spike(formula: Node, found: Places, interval: Interval) -> bool:
    """Whether the formula has a pulse that is narrower than any panel can be.

    Its values at the places are compared with those just beside them. A step counts as ½ at zero,
    so that a range whose two ends round to the same float does not vanish.
    """
    (low, high), breaks = interval, found.breaks
    x = torch.cat([breaks, breaks.nextafter(breaks.new_tensor(low)), found.peaks])
    reach = 2 * SAME_EDGE * max(abs(low), abs(high))
    if not len(x := x[(x > low + reach) & (x < high - reach)]):
        return False
    halved = _with_half_steps(formula)
    at, *beside = (evaluate(halved, (x + side * reach)[:, None]).abs() for side in (0, -1, 1))
    return bool(at.max() > SPIKE * torch.cat(beside).max())


def _with_half_steps(node: Node) -> Node:
    arguments = tuple(map(_with_half_steps, node.arguments))
    if node.kind != "step":
        return Node(node.kind, arguments, node.value)
    return product_of([number(0.5), sum_of([number(1), apply("sign", arguments[0])])])
