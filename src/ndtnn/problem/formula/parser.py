"""A recursive-descent parser for formulas. The text is never executed."""

import math
import re
from collections.abc import Callable

from ndtnn.errors import InputError, excerpt, suggest
from ndtnn.problem.formula.tree import (
    FUNCTIONS,
    Node,
    apply,
    modulo,
    negative,
    number,
    power,
    product_of,
    sum_of,
)
from ndtnn.problem.hints import WHERE_U_STANDS

MAX_LENGTH = 10_000
MAX_DEPTH = 40
MAX_OPERATIONS = 200_000  # Once every sum(…) and prod(…) is written out.

TOKEN = re.compile(
    r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[+-]?[0-9]+)?|[a-z_][a-z_0-9]*|\*\*|[<>=!]=|&&|\|\||\S"
)
TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "×": "*", "·": "*", "π": "pi", "²": "^2", "³": "^3"}
    | {"＜": "<", "＞": ">", "≠": "!=", "∧": "&", "∨": "|", "¬": "~"}
    | dict.fromkeys("≤⩽≦", "<=")
    | dict.fromkeys("≥⩾≧", ">=")
)


def _at_least(first: Node, second: Node) -> Node:
    return apply("step", sum_of([first, negative(second)]))


def _opposite(condition: Node) -> Node:
    return sum_of([number(1), negative(condition)])


def _equal(first: Node, second: Node) -> Node:
    return product_of([_at_least(first, second), _at_least(second, first)])


def is_stepped(node: Node) -> bool:
    """Whether a node is constant between its jumps, as floor(t) % 2 is."""
    if node.kind == "coordinate":
        return False
    return node.kind in ("floor", "sign", "step") or all(map(is_stepped, node.arguments))


def _heaviside(x: Node, at_zero: Node) -> Node:
    above, from_zero = _opposite(_at_least(number(0), x)), _at_least(x, number(0))
    return sum_of([above, product_of([at_zero, sum_of([from_zero, negative(above)])])])


def _extreme(first: Node, second: Node, sign: int) -> Node:
    """The larger (sign +1) or smaller (sign −1) of two values."""
    gap = sum_of([first, negative(second)])
    return sum_of([second, product_of([gap, apply("step", product_of([number(sign), gap]))])])


SHORTHANDS: dict[str, Callable[[Node], Node]] = {
    "sqrt": lambda x: power(x, number(0.5)),
    "ln": lambda x: apply("log", x),
    "log10": lambda x: product_of([number(1 / math.log(10)), apply("log", x)]),
    "log2": lambda x: product_of([number(1 / math.log(2)), apply("log", x)]),
    "arcsin": lambda x: apply("asin", x),
    "arccos": lambda x: apply("acos", x),
    "arctan": lambda x: apply("atan", x),
    "erfc": lambda x: sum_of([number(1), negative(apply("erf", x))]),
    "ceil": lambda x: negative(apply("floor", negative(x))),
    "heaviside": lambda x: apply("step", x),
}
OF_TWO: dict[str, Callable[[Node, Node], Node]] = {
    "max": lambda x, y: _extreme(x, y, 1),
    "min": lambda x, y: _extreme(x, y, -1),
    "mod": modulo,
    "pow": power,
}
COMPARISONS: dict[str, Callable[[Node, Node], Node]] = {
    ">=": _at_least,
    "<=": lambda x, y: _at_least(y, x),
    "<": lambda x, y: _opposite(_at_least(x, y)),
    ">": lambda x, y: _opposite(_at_least(y, x)),
    "==": _equal,
    "!=": lambda x, y: _opposite(_equal(x, y)),
}
EQUATION = "equation"  # The kind of a node that says its argument is 0. It has no values.
REDUCTIONS = {"sum": sum_of, "prod": product_of}
CALLABLE = [*FUNCTIONS, *SHORTHANDS, *OF_TWO, *REDUCTIONS]
FORMS = ("integral", "smooth")
MAX_FORMS = 20

NonlocalForm = tuple[Node, float | None]  # Its argument, and the width if it is smoothed.


def parse(text: str, dim: int) -> Node:
    """The tree of a formula in `dim` variables. Letter case does not matter."""
    return _Parser(text, dim).formula()


def parse_in_time(text: str, dim: int) -> Node:
    """The same with the time t, which stands as one more coordinate after the last."""
    return _TimeParser(text, dim).formula()


def parse_with_solution(text: str, dim: int, *, timed: bool) -> tuple[Node, list[NonlocalForm]]:
    """The same with u, as the coordinate after t, and with each nonlocal form as one more."""
    parser = _SolutionParser(text, dim, timed=timed)
    return parser.formula(), list(parser.forms)


def parse_with_parameters(text: str, dim: int) -> tuple[Node, list[NonlocalForm], int]:
    """The same with `_0`, `_1` and so on as yet more coordinates. Also returns that of `_0`."""
    parser = _ParameterParser(text, dim, timed=False)
    return parser.formula(), list(parser.forms), parser.first


def parse_component(text: str, dim: int, axis: int) -> Node:
    """One component of a vector, whose number is i outside any sum(…) or prod(…)."""
    parser = _Parser(text, dim)
    parser.index = axis + 1
    return parser.formula()


def parse_radial(text: str, dim: int) -> Node:
    """The tree of a formula in the distance r, which stands as its one coordinate."""
    return _RadialParser(text, dim).formula()


def parse_condition(text: str, dim: int, *, with_equations: bool) -> Node:
    """The tree of a formula that describes a part of space, or `with_equations` of a boundary."""
    return (_BoundaryParser if with_equations else _RegionParser)(text, dim).formula()


def axis_named(name: str, dim: int) -> int | None:
    """The axis of `x`, `y`, `z` or `x1` … `xd`; None for any other name."""
    if name in ("x", "y", "z"):
        axis = "xyz".index(name)
    elif re.fullmatch(r"x[0-9]{1,6}", name):
        axis = int(name[1:]) - 1
    else:
        return None
    if not 0 <= axis < dim:
        raise InputError(f"'{name}' is no coordinate in dimension {dim}; use x1 to x{dim}")
    return axis


class _Parser:
    """One method for each level of precedence, from `expression` down to `atom`."""

    def __init__(self, text: str, dim: int) -> None:
        if len(text) > MAX_LENGTH:
            raise InputError(f"the formula has {len(text)} characters; the limit is {MAX_LENGTH}")
        self.text, self.dim = text, dim
        self.tokens = [*TOKEN.findall(text.translate(TYPOGRAPHY).lower()), ""]
        self.position = self.depth = self.operations = 0
        self.index: int | None = None
        # A sum's value does not depend on an enclosing sum's i, so it is read only once.
        self.reductions: dict[int, tuple[Node, int]] = {}
        self.conditions: set[Node] = set()  # The nodes whose values are known to be 0 or 1.

    def formula(self) -> Node:
        node = self.expression()
        self.expect("")
        return node

    def expression(self) -> Node:
        """A sum, or comparisons joined by `not`, `and` and `or`, which bind in that order."""
        options = [[self.comparison()]]
        while word := self.accept("and", "&", "&&", "or", "|", "||"):
            if word in ("or", "|", "||"):
                options.append([])
            options[-1].append(self.comparison())
        if len(options) == len(options[0]) == 1:
            return options[0][0]
        first, *others = (product_of([*map(self.condition, parts)]) for parts in options)
        if others:
            first = _opposite(product_of([_opposite(option) for option in (first, *others)]))
        self.conditions.add(first)
        return self.counted(first)

    def comparison(self) -> Node:
        """A sum, or a run of comparisons such as a < x < b, which is their product."""
        negations = 0
        while self.accept("not", "~"):
            negations += 1
        left, comparisons = self.sum(), []
        while sign := self.accept(*COMPARISONS):
            right = self.sum()
            comparisons.append(self.compared(left, sign, right))
            left = right
        if not comparisons and not negations:
            return left
        node = product_of(comparisons) if comparisons else self.condition(left)
        node = _opposite(node) if negations % 2 else node
        self.conditions.add(node)
        return self.counted(node)

    def compared(self, left: Node, sign: str, right: Node) -> Node:
        if sign in ("==", "!=") and not (is_stepped(left) and is_stepped(right)):
            raise self.refusal(
                f"'{sign}' between coordinates would depend on rounding; write a range such as "
                "0.4 < x < 0.6, or choose a face with 'where'"
            )
        return COMPARISONS[sign](left, right)

    def condition(self, node: Node) -> Node:
        if node not in self.conditions:
            raise self.refusal(
                "'and', 'or' and 'not' take comparisons, as in (x < 0.5) and (y < 0.5); "
                "a size is written abs(x)"
            )
        return node

    def sum(self) -> Node:
        terms = [self.term()]
        while sign := self.accept("+", "-"):
            terms.append(self.term() if sign == "+" else negative(self.term()))
        return self.counted(sum_of(terms))

    def term(self) -> Node:
        factors = [self.signed()]
        while sign := self.accept("*", "/", "%"):
            if sign == "%":
                factors = [self.counted(modulo(product_of(factors), self.signed()))]
            else:
                factors.append(self.signed() if sign == "*" else power(self.signed(), number(-1)))
        return product_of(factors)

    def signed(self) -> Node:
        self.depth += 1
        self.operations += 1
        if self.depth > MAX_DEPTH:
            raise self.refusal(f"it is nested more than {MAX_DEPTH} deep, which is the limit")
        if sign := self.accept("+", "-"):
            node = self.signed() if sign == "+" else negative(self.signed())
        else:
            node = self.atom()
            if self.accept("^", "**"):
                node = power(node, self.signed())
        self.depth -= 1
        return self.counted(node)

    def atom(self) -> Node:
        if self.accept("("):
            return self.closed_by(")")
        token = self.tokens[self.position]
        if not re.match(r"\.?[0-9]|[a-z_]", token):
            raise self.refusal(f"expected a number, a name or '(' but found {self.found()}")
        self.position += 1
        if re.match(r"[0-9.]", token):
            return number(float(token))
        if token == "x" and self.accept("["):
            index = self.closed_by("]")
            if index.kind != "number" or not float(index.value).is_integer():
                raise self.refusal("the index in x[...] must be a whole number, such as i+1")
            return self.variable(f"x{(int(index.value) - 1) % self.dim + 1}")
        if token in CALLABLE:
            self.expect("(")
            return self.call(token)
        return self.variable(token)

    def variable(self, name: str) -> Node:
        constants = {"pi": math.pi, "e": math.e, "d": self.dim, "i": self.index}
        if (constant := constants.get(name)) is not None:
            return number(float(constant))
        if (axis := axis_named(name, self.dim)) is not None:
            return Node("coordinate", value=axis)
        raise self.refusal(self.why_unknown(name))

    def why_unknown(self, name: str) -> str:
        if name == "i":
            return "'i' has a value only inside sum(...) or prod(...)"
        if name == "t":
            return (
                "'t' may stand only in the source, the boundary and exterior data and 'exact', "
                "of a problem with 'time' and 'initial'; not in coefficients or in 'initial'"
            )
        if name == "time":
            return "the time is written t"
        if name in ("u", *FORMS):
            return f"'{name}' {WHERE_U_STANDS}"
        if self.accept("("):
            return f"unknown function {excerpt(name)}; {suggest(name, CALLABLE)}"
        coordinates = [*"xyz"[: self.dim], *(f"x{i + 1}" for i in range(min(self.dim, 9)))]
        fix = suggest(name, [*coordinates, "pi", "e", "d"])
        return f"unknown variable {excerpt(name)}; {fix} (a name of your own goes in 'parameters')"

    def call(self, name: str) -> Node:
        if name in REDUCTIONS:
            return self.reduction(name)
        if name in OF_TWO:
            return OF_TWO[name](self.closed_by(","), self.closed_by(")"))
        argument = self.expression()
        if name == "heaviside" and self.accept(","):
            return _heaviside(argument, self.closed_by(")"))
        self.expect(")")
        return SHORTHANDS[name](argument) if name in SHORTHANDS else apply(name, argument)

    def reduction(self, name: str) -> Node:
        """sum(…) or prod(…), written out by reading its argument once for each i from 1 to d."""
        start, outer = self.position, self.index
        if start not in self.reductions:
            terms = []
            for index in range(1, self.dim + 1):
                self.position, self.index = start, index
                terms.append(self.closed_by(")"))
            self.reductions[start] = REDUCTIONS[name](terms), self.position
        (node, self.position), self.index = self.reductions[start], outer
        return node

    def closed_by(self, token: str) -> Node:
        node = self.expression()
        self.expect(token)
        return node

    def counted(self, node: Node) -> Node:
        """The node, unless the formula has become too large."""
        if max(node.size, self.operations) > MAX_OPERATIONS:
            raise self.refusal(f"written out, it passes the limit of {MAX_OPERATIONS} operations")
        return node

    def accept(self, *tokens: str) -> str | None:
        token = self.tokens[self.position]
        if token not in tokens:
            return None
        self.position += 1
        return token

    def expect(self, token: str) -> None:
        if self.accept(token) is not None:
            return
        found = self.tokens[self.position]
        hint = ""
        if found == ",":
            hint = "; decimals are written with a point"
        elif found == "=":
            hint = "; comparisons are written <, <=, > or >="
        elif token != "(" and re.match(r"[\w(]", found):
            hint = "; products are written with *"
        raise self.refusal(
            f"expected {repr(token) if token else 'an operator'} but found {self.found()}{hint}"
        )

    def found(self) -> str:
        token = self.tokens[self.position]
        return excerpt(token) if token else "the end"

    def refusal(self, reason: str) -> InputError:
        return InputError(f"in the formula {excerpt(self.text)}: {reason}")


class _TimeParser(_Parser):
    def variable(self, name: str) -> Node:
        return Node("coordinate", value=self.dim) if name == "t" else super().variable(name)


class _SolutionParser(_TimeParser):
    def __init__(self, text: str, dim: int, *, timed: bool) -> None:
        super().__init__(text, dim)
        self.timed = timed
        self.forms: dict[NonlocalForm, Node] = {}

    def variable(self, name: str) -> Node:
        if name == "u":
            if self.tokens[self.position] in ("(", "[", "'"):
                raise self.refusal(self.why_unknown("u'"))
            return Node("coordinate", value=self.dim + 1)
        if name == "t" and not self.timed:
            raise self.refusal(self.why_unknown(name))
        return self.form(name) if name in FORMS else super().variable(name)

    def form(self, name: str) -> Node:
        self.expect("(")
        argument, width = self.expression(), None
        if name == "smooth":
            given = self.expression() if self.accept(",") else number(0)
            if given.kind != "number" or not 0 < given.value < math.inf:
                raise self.refusal(
                    "'smooth' takes a number above 0 as its width, as in smooth(u, 3)"
                )
            width = given.value
        self.expect(")")
        if len(self.forms) == MAX_FORMS and (argument, width) not in self.forms:
            raise self.refusal(f"it passes the limit of {MAX_FORMS} integrals and smoothings")
        variable = Node("coordinate", value=self.dim + 2 + len(self.forms))
        return self.forms.setdefault((argument, width), variable)

    def why_unknown(self, name: str) -> str:
        if re.fullmatch(r"u'|u_?[xyzt]+[0-9]*|d+u.*|grad.*|div|lap.*|nabla|diff", name):
            return (
                "derivatives of u and its values elsewhere are not served; write plain u, and give "
                "a drift or a diffusion as a part of 'operator'"
            )
        if re.fullmatch(r"[vw]|u_?[0-9]+", name):
            return f"unknown variable '{name}'; one species is served, and it is written u"
        return super().why_unknown(name)


class _ParameterParser(_SolutionParser):
    @property
    def first(self) -> int:
        return self.dim + 2 + MAX_FORMS

    def variable(self, name: str) -> Node:
        if re.fullmatch("_[0-9]+", name):
            return Node("coordinate", value=self.first + int(name[1:]))
        return super().variable(name)


class _RegionParser(_Parser):
    def why_unknown(self, name: str) -> str:
        if name in ("t", "time", "u"):
            return f"a shape is fixed, and cannot depend on '{name}'; use only the coordinates"
        if name == "r":
            return "unknown variable 'r'; write a radius out, as in sqrt(x^2 + y^2)"
        return super().why_unknown(name)


class _BoundaryParser(_RegionParser):
    def __init__(self, text: str, dim: int) -> None:
        super().__init__(text, dim)
        self.tokens = ["==" if token == "=" else token for token in self.tokens]

    def compared(self, left: Node, sign: str, right: Node) -> Node:
        if sign not in ("==", "!=") or (is_stepped(left) and is_stepped(right)):
            return COMPARISONS[sign](left, right)
        equation = Node(EQUATION, (sum_of([left, negative(right)]),))
        return equation if sign == "==" else _opposite(equation)


class _RadialParser(_Parser):
    def variable(self, name: str) -> Node:
        if name == "r":
            return Node("coordinate")
        if name in ("pi", "e", "d", "i") or self.tokens[self.position] == "(":
            return super().variable(name)
        raise self.refusal(f"a kernel depends on the distance r alone, not on {excerpt(name)}")
