"""What the solvers need to know of a term of the operator, and of its factors."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol

from torch import Tensor

from ndtnn.problem.domain import Box
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.cores import as_train
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.quadrature import Interval
from ndtnn.tensors.separated import Separated
from ndtnn.tensors.tt_operator import OperatorBlock, TTOperator, kronecker_product


class Factor(Protocol):
    """A linear operator on one axis. Equal factors are computed once."""

    def __hash__(self) -> int: ...

    def matrix(self, tests: AxisFunctions, trials: AxisFunctions) -> Tensor:
        """The integral of each test function times each trial function's image."""

    def image(self, lines: AxisFunctions) -> Callable[[Tensor], Tensor]:
        """The images of m functions, as a map from (N,) points to (N, m) values."""


Weighted = tuple[float, Factor]
Operator = TTOperator[Weighted]


def product(factors: Sequence[Factor], weight: float = 1.0) -> Operator:
    """weight · ⊗ factors. The weight is on the first axis, so that terms share the others."""
    return kronecker_product([(1.0 if axis else weight, it) for axis, it in enumerate(factors)])


def multiplication_by(train: Separated, factor: Callable[[int, AxisFunctions], Factor]) -> Operator:
    """A train as a chain. `factor` takes an axis and one of its basis's functions."""
    tt_operator: Operator = []
    for axis, (lines, core) in enumerate(zip(train.lines, as_train(train.cores), strict=True)):
        factors = [
            factor(axis, AxisFunctions(lines.panels, it)) for it in lines.values.split(1, dim=1)
        ]
        entries = (core * (1.0 if axis else train.scale)).transpose(1, 2)
        used = entries.any(2)
        used[0] |= ~used.any(0)  # Every state keeps a way in and a way out.
        used[:, 0] |= ~used.any(1)
        weights = entries[used].tolist()
        pairs = zip(used.nonzero().tolist(), weights, strict=True)
        links = (OperatorBlock(a, b, tuple(zip(it, factors, strict=True))) for (a, b), it in pairs)
        tt_operator.append(tuple(links))
    return tt_operator


class Coupling(NamedTuple):
    """How the function on the box numbered `source` acts in the box numbered `test`."""

    test: int
    source: int
    operator: Operator


class Term(Protocol):
    """A summand of the operator A. Class attributes serve for `name` and `symmetric`."""

    @property
    def name(self) -> str:
        """For messages, and for stored solutions."""

    @property
    def symmetric(self) -> bool:
        """Whether ⟨v, A u⟩ = ⟨u, A v⟩. Preconditioners are made of the symmetric terms."""

    def couplings(self, boxes: Sequence[Box]) -> Iterator[Coupling]:
        """The term between boxes that make up the domain, in unit coordinates."""


class MassTerm(Term, Protocol):
    """M, which multiplies by a positive weight."""

    def factor(self, axis: int, test: Interval) -> Factor:
        """The weight's factor on one axis of the bounding box."""

    def times(self, u: Piecewise, tolerance: float) -> Piecewise:
        """M u, to a relative tolerance."""
