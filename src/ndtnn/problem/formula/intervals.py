"""Interval arithmetic: bounds that a formula certainly keeps within, on each of many boxes."""

import math

import torch
from torch import Tensor

from ndtnn.problem.formula.tree import JUMPS, Node, function_of

Bounds = tuple[Tensor, Tensor]

# Where each function is defined.
DEFINED = {"log": (0.0, math.inf), "asin": (-1.0, 1.0), "acos": (-1.0, 1.0)}


def bounds(node: Node, low: Tensor, high: Tensor) -> Bounds:
    """(N,) lower and upper bounds on boxes with (N, d) corners. No value counts as −1."""
    known: dict[Node, Bounds] = {}
    has_gap, is_void = low.new_zeros(2, len(low), dtype=torch.bool)
    for part in node.parts:
        operands = [known[operand] for operand in part.operands]
        if part.kind == "number":
            known[part] = (low.new_full((1,), part.value),) * 2
        elif part.kind == "coordinate":
            known[part] = low[:, int(part.value)], high[:, int(part.value)]
        elif part.kind in "+*":
            total = operands[0]
            for operand in operands[1:]:
                total = (_sum if part.kind == "+" else _product)(total, operand)
            known[part] = total
        else:
            least, most = operands[0]
            is_root = part.kind == "^" and not float(part.value).is_integer()
            if ends := (0.0, math.inf) if is_root else DEFINED.get(part.kind):
                has_gap = has_gap | (least < ends[0]) | (most > ends[1])
                is_void = is_void | (most < ends[0]) | (least > ends[1])
                least, most = least.clamp(*ends), most.clamp(*ends)
            known[part] = _of_function(part, least, most)
    least, most = known[node][0].nan_to_num(nan=-math.inf), known[node][1].nan_to_num(nan=math.inf)
    least = torch.where(has_gap, least.clamp_max(-1), least)
    return least, torch.where(has_gap, most.clamp_min(-1), most).masked_fill(is_void, -1)


def may_jump(node: Node) -> bool:
    """Whether a formula may jump, have a pole, or cease to have a value."""
    return any(
        part.kind in (*JUMPS, *DEFINED, "tan")
        or (part.kind == "^" and part.value % 1 != 0)
        or (part.kind == "^" and part.value < 0)
        for part in node.parts
    )


def _sum(first: Bounds, second: Bounds) -> Bounds:
    return first[0] + second[0], first[1] + second[1]


def _product(first: Bounds, second: Bounds) -> Bounds:
    a, b, c, d = (x * y for x in first for y in second)
    return a.minimum(b).minimum(c.minimum(d)), a.maximum(b).maximum(c.maximum(d))


def _of_function(node: Node, low: Tensor, high: Tensor) -> Bounds:
    """The values at the ends, widened by any turning point or pole between them."""
    kind, function = node.kind, function_of(node).value
    at_low, at_high = function(low), function(high)
    least, most = at_low.minimum(at_high), at_low.maximum(at_high)

    def passes(place: float, period: float) -> Tensor:
        return ((high - place) / period).floor() >= ((low - place) / period).ceil()

    if kind in ("sin", "cos"):
        peak = math.pi / 2 * (kind == "sin")
        most = most.masked_fill(passes(peak, 2 * math.pi), 1)
        return least.masked_fill(passes(peak + math.pi, 2 * math.pi), -1), most
    if kind == "%":
        wraps, ends = passes(0, abs(node.value)), sorted([0, node.value])
        return least.masked_fill(wraps, ends[0]), most.masked_fill(wraps, ends[1])
    has_zero = (low <= 0) & (high >= 0)
    if kind == "tan" or (kind == "^" and node.value < 0):
        has_pole = passes(math.pi / 2, math.pi) if kind == "tan" else has_zero & (low < 0)
        return least.masked_fill(has_pole, -math.inf), most.masked_fill(has_pole, math.inf)
    if kind in ("^", "abs", "cosh"):
        least = torch.where(has_zero, least.clamp_max(float(kind == "cosh")), least)
    return least, most
