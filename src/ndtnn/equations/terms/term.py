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
    """A linear operator B on one axis. Equal factors are computed once."""

    def __hash__(self) -> int: ...

    def matrix(self, tests: AxisFunctions, trials: AxisFunctions) -> Tensor:
        """The (m, m′) entries ∫ v_i B u_j, for m test functions v and m′ trial functions u."""

    def image(self, functions: AxisFunctions) -> Callable[[Tensor], Tensor]:
        """B applied to m functions, as a map from (N,) points to (N, m) values."""


Weighted = tuple[float, Factor]
Operator = TTOperator[Weighted]


def product(factors: Sequence[Factor], weight: float = 1.0) -> Operator:
    """weight · ⊗ factors. The weight is on the first axis, so that terms share the others."""
    return kronecker_product([(1.0 if axis else weight, f) for axis, f in enumerate(factors)])


def multiplication_by(train: Separated, factor: Callable[[int, AxisFunctions], Factor]) -> Operator:
    """The TT operator with a train's ranks, in which `factor(axis, p)` replaces each function p.

    If that factor multiplies by p, the operator multiplies by the train.
    """
    tt_operator: Operator = []
    for axis, (basis, core) in enumerate(
        zip(train.axis_functions, as_train(train.cores), strict=True)
    ):
        entries = (core * (1.0 if axis else train.scale)).transpose(1, 2)
        used = entries.any(2)
        used[0] |= ~used.any(0)  # Every bond index keeps a block on each side, even a zero one.
        used[:, 0] |= ~used.any(1)
        weights, profiles = entries[used], basis.values
        # With few blocks, as an end axis has, one function each costs less than a sum of them all.
        if has_own := 1 < len(weights) <= profiles.shape[1]:
            profiles = profiles @ weights.T
        factors = [factor(axis, AxisFunctions(basis.panels, p)) for p in profiles.split(1, 1)]
        if has_own:
            sums: list[tuple[Weighted, ...]] = [((1.0, own),) for own in factors]
        else:
            sums = [tuple(zip(row, factors, strict=True)) for row in weights.tolist()]
        pairs = zip(used.nonzero().tolist(), sums, strict=True)
        tt_operator.append(tuple(OperatorBlock(a, b, own) for (a, b), own in pairs))
    return tt_operator


class Coupling(NamedTuple):
    """The block of A that maps the function on box `source` to its image on box `test`."""

    test: int
    source: int
    operator: Operator

    def times(self, number: float) -> "Coupling":
        first, *rest = self.operator
        scaled = tuple(
            block._replace(factors=tuple((number * w, factor) for w, factor in block.factors))
            for block in first
        )
        return self._replace(operator=[scaled, *rest])


class Term(Protocol):
    """A summand of the operator A. Class attributes serve for `name` and `symmetric`."""

    @property
    def name(self) -> str:
        """For messages, and for stored solutions."""

    @property
    def symmetric(self) -> bool:
        """Whether ⟨v, A u⟩ = ⟨u, A v⟩. Preconditioners are made of the symmetric terms."""

    def couplings(self, boxes: Sequence[Box]) -> Iterator[Coupling]:
        """The term's blocks between boxes that tile the domain, in unit coordinates."""


class MassTerm(Term, Protocol):
    """M, which multiplies by a positive weight."""

    def factor(self, axis: int, test: Interval) -> Factor:
        """The weight's factor on one axis of the bounding box."""

    def times(self, u: Piecewise, tolerance: float) -> Piecewise:
        """M u, to a relative tolerance."""
