"""How much of a formula's value float64 loses: a running error bound, to first order."""

import torch
from torch import Tensor

from ndtnn.problem.formula.jets import differentiate
from ndtnn.problem.formula.tree import Node, function_of
from ndtnn.tensors.precision import EPSILON


def rounding_bound(formula: Node, x: Tensor, order: int = 0) -> Tensor:
    """The absolute error of a formula in x1, or of a derivative, at (N,) points.

    The points' own rounding counts too. Each derivative multiplies the error by about the steepest
    rate of change of any function's argument.
    """
    error = _bounded(formula, x)[1].expand(len(x))
    if order:
        arguments = (node.arguments[0] for node in formula.parts if len(node.arguments) == 1)
        rates = [differentiate(node, x[:, None], 1).first[0].abs() + 0 * x for node in arguments]
        error = error * torch.stack([0 * x, *rates]).amax(0) ** order
    return error.nan_to_num(0.0, 0.0)


def _bounded(node: Node, x: Tensor) -> tuple[Tensor, Tensor]:
    """The value, and its error."""
    if node.kind == "number":
        return x.new_full((), node.value), x.new_zeros(())
    if node.kind == "coordinate":
        return x, EPSILON * x.abs()
    (first, error), *others = (_bounded(argument, x) for argument in node.arguments)
    if not others:
        function = function_of(node)
        value = function.value(first)
        error = error * function.first(first, value).abs()
    elif node.kind == "+":
        value, error = first + others[0][0], error + others[0][1]
    else:
        second, second_error = others[0]
        value, error = first * second, error * second.abs() + second_error * first.abs()
    return value, torch.add(error, value.abs(), alpha=EPSILON)
