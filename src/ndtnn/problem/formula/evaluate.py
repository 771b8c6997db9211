"""A formula's values at many points at once. All the terms of a sum(…) take one operation."""

from collections.abc import Callable, Sequence
from functools import lru_cache, reduce

import torch
from torch import Tensor

from ndtnn.problem.formula.tree import Node, by_shape, function_of
from ndtnn.tensors.memory import ENTRIES_AT_ONCE

UNDERFLOW = 1e-292  # Below it, a number's last digits are too small for float64.

Program = Callable[[Tensor], Tensor]


def evaluate(node: Node, points: Tensor) -> Tensor:
    """(N, d) -> (N,)."""
    program, count = _program(node, points.device), max(1, ENTRIES_AT_ONCE // node.size)
    return torch.cat([program(x.T.contiguous())[0].expand(len(x)) for x in points.split(count)])


def stacked(nodes: Sequence[Node], device: torch.device) -> Program:
    """T nodes of one shape, as a map from (d, N) coordinates to values of shape (T, N or 1)."""
    first, indices = nodes[0], {node: i for i, node in enumerate(dict.fromkeys(nodes))}
    if first.kind in ("number", "coordinate"):
        values = torch.tensor([node.value for node in nodes], dtype=torch.float64, device=device)
        column, axes = values[:, None], values.long()
        return (lambda x: column) if first.kind == "number" else lambda x: x.index_select(0, axes)
    if len(indices) < len(nodes):
        distinct = stacked(list(indices), device)
        copies = torch.tensor([indices[node] for node in nodes], device=device)
        return lambda x: distinct(x).index_select(0, copies)
    if len(first.arguments) == 1:
        function, inner = function_of(first), stacked([node.arguments[0] for node in nodes], device)
        return lambda x: function.value(inner(x))
    groups = [_joined(nodes, group, device) for group in by_shape(first.operands)]
    join = torch.add if first.kind == "+" else torch.mul
    return lambda x: reduce(join, (group(x) for group in groups))


def underflows(node: Node, points: Tensor) -> bool:
    """Whether, at some point, a product or power underflows although none of its operands is 0."""
    candidates = [part for part in node.parts if part.kind in ("*", "^", "exp")]
    for group in by_shape(candidates):
        nodes = [candidates[i] for i in group]
        lost = stacked(nodes, points.device)(points.T).abs() < UNDERFLOW
        for indices in by_shape(nodes[0].operands):
            operands = stacked([node.operands[i] for i in indices for node in nodes], points.device)
            lost = lost & (operands(points.T) != 0).unflatten(0, (len(indices), -1)).all(0)
        if lost.any():
            return True
    return False


@lru_cache(maxsize=64)
def _program(node: Node, device: torch.device) -> Program:
    return stacked([node], device)


def _joined(nodes: Sequence[Node], indices: list[int], device: torch.device) -> Program:
    """For each node, the sum or product of its operands with the given indices."""
    operands = stacked([node.operands[i] for i in indices for node in nodes], device)
    if len(indices) == 1:
        return operands
    join = torch.sum if nodes[0].kind == "+" else torch.prod
    return lambda x: join(operands(x).unflatten(0, (len(indices), len(nodes))), 0)
