"""Recognising the formulas that are sums of products of functions of one variable."""

from functools import cache, lru_cache, reduce

from ndtnn.problem.formula.factor_trains import ONE, FactorTrain, FormulaFactor
from ndtnn.problem.formula.tree import Node, apply, number, product_of, sum_of

MAX_POWER = 4  # Of a sum.
MAX_RANK = 128
MAX_ENTRIES = 20_000  # Of one axis, in a product that is not yet merged.

Terms = list[tuple[float, Node]]


class _TooLargeError(Exception):
    pass


@lru_cache(maxsize=8)  # The data that are derived from `exact` share its train.
def expand(formula: Node) -> FactorTrain | None:
    """The formula as a sum of products; None if it is not one, or needs a very high rank."""

    @cache
    def train(node: Node) -> FactorTrain:
        if len(node.axes) <= 1:
            return _single(node, min(node.axes, default=0))
        if node.kind == "exp":
            return _exponential(_terms(node.arguments[0]) or [])
        if node.kind == "^":
            return _power(train(node.arguments[0]), node.value)
        left, right = node.arguments  # Only the left one can be a number.
        second = train(right)
        first = train(left) if left.axes else _single(left, second.start)
        return _bounded(first.plus(second)) if node.kind == "+" else _product(first, second)

    try:
        return train(formula) if all(map(_may_separate, formula.parts)) else None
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
        first, second = (_terms(argument, weight) for argument in node.arguments)
        return first and second and first + second
    varying = [operand for operand in node.operands if operand.axes]
    if node.kind != "*" or len(varying) > 1:
        return None
    return _terms(varying[0], weight * product_of([*filter(_is_number, node.operands)]).value)


def _is_number(node: Node) -> bool:
    return not node.axes


def _single(node: Node, axis: int) -> FactorTrain:
    if not node.axes:
        return FactorTrain(axis, [{(0, 0, ONE): node.value}])
    return FactorTrain(axis, [{(0, 0, FormulaFactor(node.moved({axis: 0}))): 1.0}])


def _bounded(train: FactorTrain) -> FactorTrain:
    if any(target >= MAX_RANK for core in train.cores for _, target, _ in core):
        raise _TooLargeError
    return train


def _product(first: FactorTrain, second: FactorTrain) -> FactorTrain:
    if max(map(len, first.cores)) * max(map(len, second.cores)) > MAX_ENTRIES:
        raise _TooLargeError
    return _bounded(first.times(second))


def _power(base: FactorTrain, exponent: float) -> FactorTrain:
    if any(len(core) != 1 for core in base.cores):
        if not 0 < exponent <= MAX_POWER:
            raise _TooLargeError
        return reduce(_product, [base] * int(exponent))
    cores = []
    for core in base.cores:
        [((_, _, factor), weight)] = core.items()
        raised = FormulaFactor(apply("^", factor.node, exponent))
        cores.append({(0, 0, raised): apply("^", number(weight), exponent).value})
    return FactorTrain(base.start, cores)


def _exponential(terms: Terms) -> FactorTrain:
    """exp of a sum. Each axis takes a share of the constant, which alone might overflow."""
    exponents: dict[int, list[Node]] = {}
    for weight, node in terms:
        for axis in node.axes:
            exponents.setdefault(axis, []).append(product_of([number(weight), node]))
    share = number(sum(w * node.value for w, node in terms if not node.axes) / len(exponents))
    cores = []
    for axis in range(min(exponents), max(exponents) + 1):
        exponent = sum_of([share, *exponents[axis]]) if axis in exponents else number(0)
        cores += _single(apply("exp", exponent), axis).cores
    return FactorTrain(min(exponents), cores)
