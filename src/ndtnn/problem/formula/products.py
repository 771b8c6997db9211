"""Recognising the formulas that are sums of products of functions of one variable."""

from functools import cache, lru_cache, reduce

from ndtnn.problem.formula.chains import ONE, Chain, Factor
from ndtnn.problem.formula.tree import Node, apply, number, product_of, sum_of

MAX_POWER = 4  # Of a sum.
MAX_STATES = 128
MAX_LINKS = 20_000  # Of one axis, in a product that is not yet merged.

Terms = list[tuple[float, Node]]


class _TooLargeError(Exception):
    pass


@lru_cache(maxsize=8)  # The data that are derived from `exact` share its chain.
def expand(formula: Node) -> Chain | None:
    """The formula as a sum of products; None if it is not one, or needs very many states."""

    @cache
    def chain(node: Node) -> Chain:
        if len(node.axes) <= 1:
            return _single(node, min(node.axes, default=0))
        if node.kind == "exp":
            return _exponential(_terms(node.arguments[0]) or [])
        if node.kind == "^":
            return _power(chain(node.arguments[0]), node.value)
        left, right = node.arguments  # Only the left one can be a number.
        second = chain(right)
        first = chain(left) if left.axes else _single(left, second.start)
        return _bounded(first.plus(second)) if node.kind == "+" else _product(first, second)

    try:
        return chain(formula) if all(map(_may_separate, formula.parts)) else None
    except _TooLargeError:
        return None


def _may_separate(node: Node) -> bool:
    if len(node.axes) <= 1 or node.kind in ("+", "*"):
        return True
    if node.kind == "exp":
        return _terms(node.arguments[0]) is not None
    return node.kind == "^" and float(node.value).is_integer()


def _terms(node: Node, weight: float = 1.0) -> Terms | None:
    """The node as a weighted sum of nodes with one axis at most, if it is one."""
    if len(node.axes) <= 1:
        return [(weight, node)]
    if node.kind == "+":
        first, second = (_terms(it, weight) for it in node.arguments)
        return first and second and first + second
    varying = [it for it in node.operands if it.axes]
    if node.kind != "*" or len(varying) > 1:
        return None
    return _terms(varying[0], weight * product_of([*filter(_is_number, node.operands)]).value)


def _is_number(node: Node) -> bool:
    return not node.axes


def _single(node: Node, axis: int) -> Chain:
    if not node.axes:
        return Chain(axis, [{(0, 0, ONE): node.value}])
    return Chain(axis, [{(0, 0, Factor(node.moved({axis: 0}))): 1.0}])


def _bounded(chain: Chain) -> Chain:
    if any(target >= MAX_STATES for layer in chain.layers for _, target, _ in layer):
        raise _TooLargeError
    return chain


def _product(first: Chain, second: Chain) -> Chain:
    if max(map(len, first.layers)) * max(map(len, second.layers)) > MAX_LINKS:
        raise _TooLargeError
    return _bounded(first.times(second))


def _power(base: Chain, exponent: float) -> Chain:
    if any(len(layer) != 1 for layer in base.layers):
        if not 0 < exponent <= MAX_POWER:
            raise _TooLargeError
        return reduce(_product, [base] * int(exponent))
    layers = [
        {(0, 0, Factor(apply("^", factor.node, exponent))): apply("^", number(w), exponent).value}
        for layer in base.layers
        for (_, _, factor), w in layer.items()
    ]
    return Chain(base.start, layers)


def _exponential(terms: Terms) -> Chain:
    """exp of a sum. Each axis takes a share of the constant, which alone might overflow."""
    exponents: dict[int, list[Node]] = {}
    for weight, node in terms:
        for axis in node.axes:
            exponents.setdefault(axis, []).append(product_of([number(weight), node]))
    share = number(sum(w * node.value for w, node in terms if not node.axes) / len(exponents))
    layers = []
    for axis in range(min(exponents), max(exponents) + 1):
        exponent = sum_of([share, *exponents[axis]]) if axis in exponents else number(0)
        layers += _single(apply("exp", exponent), axis).layers
    return Chain(min(exponents), layers)
