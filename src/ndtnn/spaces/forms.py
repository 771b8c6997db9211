"""An equation's bilinear forms between two given functions, and its transpose."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from ndtnn.equations.equation import Equation, couplings_of
from ndtnn.equations.terms.term import Coupling, Factor, Term
from ndtnn.problem.domain import Box
from ndtnn.spaces.projection import Projector
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.cores import as_train, change_basis, transfer
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.precision import LOSSLESS
from ndtnn.tensors.separated import Separated


def operator_form(equation: Equation, v: Piecewise, u: Piecewise) -> float:
    """⟨v, A u⟩ without the constraints, for functions that are zero on the walls."""
    if equation.is_continuous and equation.boundary.is_enclosed and equation.cells[1:]:
        # A fractional part integrates by parts, which a function cut off at a cell does not allow.
        tests, trials = [v.joined(LOSSLESS)], [u.joined(LOSSLESS)]
        return _form(equation.couplings([equation.hull], constrained=False), tests, trials)
    return form_of(equation.terms, v, u)


def mass_form(equation: Equation, v: Piecewise, u: Piecewise) -> float:
    """⟨v, M u⟩."""
    return form_of([equation.mass], v, u)


def form_of(terms: Sequence[Term], v: Piecewise, u: Piecewise) -> float:
    return _form(couplings_of(terms, u.cells), v.parts, u.parts)


def _form(
    couplings: Sequence[Coupling], tests: Sequence[Separated], trials: Sequence[Separated]
) -> float:
    projector, total = Projector(), 0.0
    test_bases, trial_bases = ([u.axis_functions for u in own] for own in (tests, trials))
    for test, source, operator in couplings:
        v, u = tests[test], trials[source]
        axes = map(projector.axis_operator, operator, test_bases[test], trial_bases[source])
        bonds = {0: u.cores[0].new_ones(1, 1)}
        for axis, left, right in zip(axes, as_train(v.cores), as_train(u.cores), strict=True):
            arrived: dict[int, Tensor] = {}
            for before, after, matrix in zip(
                axis.sources, axis.targets, axis.matrices, strict=True
            ):
                carried = transfer(bonds[before], left, change_basis(matrix, right))
                arrived[after] = carried + arrived.get(after, 0)
            bonds = arrived
        total += v.scale * u.scale * float(bonds[0])
    return total


def transposed(equation: Equation) -> Equation:
    """The equation of Aᵀ, on the same functions."""
    terms = tuple(term if term.symmetric else _TransposedTerm(term) for term in equation.terms)
    return equation if all(t.symmetric for t in equation.terms) else replace(equation, terms=terms)


@dataclass(frozen=True)
class _TransposedFactor:
    factor: Factor

    def matrix(self, tests: AxisFunctions, trials: AxisFunctions) -> Tensor:
        return self.factor.matrix(trials, tests).T

    def image(self, functions: AxisFunctions) -> Callable[[Tensor], Tensor]:
        raise TypeError("a transposed factor has only a weak form")


@dataclass(frozen=True, eq=False)
class _TransposedTerm:
    term: Term

    name = "transposed term"
    symmetric = False

    def couplings(self, boxes: Sequence[Box]) -> Iterator[Coupling]:
        for test, source, operator in self.term.couplings(boxes):
            blocks = [
                tuple(
                    own._replace(factors=tuple((w, _TransposedFactor(f)) for w, f in own.factors))
                    for own in axis
                )
                for axis in operator
            ]
            yield Coupling(source, test, blocks)
