"""Recognising the formulas that are sums of products of functions of one variable."""

import math
from typing import NamedTuple

from ndtnn.problem.formula.tree import Node, apply, number, product_of, sum_of

MAX_TERMS = 1024


class Term(NamedTuple):
    """coefficient · Π factors[axis]; an axis that is left out has the factor 1."""

    coefficient: float
    factors: dict[int, Node]


def expand(node: Node) -> list[Term] | None:
    """The formula as a sum of products; None if it is not one, or is a very long one."""
    if node.kind == "number":
        return [Term(node.value, {})]
    if len(node.axes) == 1:
        return [Term(1.0, dict.fromkeys(node.axes, node))]
    parts = []
    for argument in node.arguments:
        if (part := expand(argument)) is None:
            return None
        parts.append(part)
    if node.kind == "+":
        terms = parts[0] + parts[1]
        return terms if len(terms) <= MAX_TERMS else None
    if node.kind == "*":
        return _multiply(parts)
    if node.kind == "^":
        return _power(parts[0], node.value)
    if node.kind == "exp" and all(len(term.factors) <= 1 for term in parts[0]):
        return [_exponential(parts[0])]
    return None


def _multiply(sums: list[list[Term]]) -> list[Term] | None:
    if math.prod(len(terms) for terms in sums) > MAX_TERMS:
        return None
    products = [Term(1.0, {})]
    for terms in sums:
        products = [_product(first, second) for first in products for second in terms]
    return products


def _product(first: Term, second: Term) -> Term:
    factors = dict(first.factors)
    for axis, factor in second.factors.items():
        factors[axis] = product_of([factors[axis], factor]) if axis in factors else factor
    return Term(first.coefficient * second.coefficient, factors)


def _power(terms: list[Term], exponent: float) -> list[Term] | None:
    if not float(exponent).is_integer():
        return None
    if len(terms) == 1:
        factors = {axis: apply("^", node, exponent) for axis, node in terms[0].factors.items()}
        return [Term(apply("^", number(terms[0].coefficient), exponent).value, factors)]
    return _multiply([terms] * int(exponent)) if 0 < exponent <= 4 else None


def _exponential(terms: list[Term]) -> Term:
    """exp of a sum whose terms each depend on one axis at most."""
    exponents: dict[int, list[Node]] = {}
    for term in terms:
        for axis, factor in term.factors.items():
            exponents.setdefault(axis, []).append(product_of([number(term.coefficient), factor]))
    constant = number(sum(term.coefficient for term in terms if not term.factors))
    factors = {axis: apply("exp", sum_of(nodes)) for axis, nodes in exponents.items()}
    return Term(apply("exp", constant).value, factors)
