"""Gradients in any number of parameters, from the adjoint solution or from the modes.

With Jᵀ z = ℓ, the derivative of ℓ(u) is that of the Lagrangian ℓ(u) + b(z) − a(u, z) + ⟨F(u), z⟩
while z and the unknown stay as they are. So a parameter costs only its data and those forms.

Each function returns only the parameters that it can vouch for. The others need differences of
solves: those of a problem in time, and those that move a jump, a wall's end or `inside`.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations

from ndtnn.clock import NEVER, Deadline
from ndtnn.problem.operators import Fractional
from ndtnn.results.solution import function_of
from ndtnn.runs.gradients.elements import OnElements
from ndtnn.runs.gradients.forms import Discretised, Forms, Functional, Pair
from ndtnn.runs.gradients.lattice import OnTheLattice
from ndtnn.runs.gradients.linear_data import Derivative
from ndtnn.runs.gradients.slopes import STEP, Difference, Quantity
from ndtnn.runs.nearby import Solved
from ndtnn.spaces.forms import mass_form, operator_form
from ndtnn.tensors.piecewise import Piecewise

AGREEMENT = 30  # Times the tolerance: how far a gradient may move on the next elements,
LEAST_AGREEMENT = 1e-4  # though this is always enough. The next ones' error is several times less.
DISPLACEMENT = 0.1  # Of a parameter's scale, and at most of the solution.
FEW = 2  # Differences serve so many parameters sooner, if each new mesh costs many Gaussians.
CLUSTER = 1e-3  # Eigenvalues that are relatively so near may have mixed modes.


def gradient(
    solved: Solved, functional: Functional, names: Sequence[str], deadline: Deadline = NEVER
) -> dict[str, float]:
    """Of a linear functional of a steady solution."""
    case = solved.run.plan.case
    if not (case.is_steady and solved.solution.metrics["error_estimate"] < 1):
        return {}
    if case.has(Fractional) and len(names) <= FEW:
        return {}
    problem, displaced = _discretised(solved, deadline), dict[str, float]()
    pairs = problem.pairs(functional, displaced)
    if not (first := next(pairs, None)):
        return {}
    last = _Lagrangian(problem, functional, first)
    waiting = {name: own for name in names if (own := last.difference(name))}
    displaced |= _displaced(solved, waiting, last.size)
    allowed, found = max(AGREEMENT * solved.run.plan.target, LEAST_AGREEMENT), {}
    while waiting and (pair := next(pairs, None)):
        is_new, last = pair is not last.pair, _Lagrangian(problem, functional, pair)
        for name, before in [*waiting.items()]:
            waiting[name] = now = last.over(before.step, name) if is_new else before
            if abs(now.change - before.change) <= allowed * now.scale(last.size):
                found[name] = waiting.pop(name).slope
    return found


def eigenvalue_gradient(
    solved: Solved, weights: Sequence[float], names: Sequence[str], deadline: Deadline = NEVER
) -> dict[str, float]:
    """Of Σ weights · eigenvalues. Each is its mode's Rayleigh quotient, which is stationary.

    A parameter that splits a cluster of unequal weights is left out, since the modes then turn.
    """
    case, solution = solved.run.plan.case, solved.solution
    values, weights = solution.eigenvalues.tolist(), [*map(float, weights)]
    if not (case.modes and case.is_symmetric and solution.metrics["error_estimate"] < 1):
        return {}
    is_simple = len(case.domain.components()) == 1
    is_simple &= case.modes == 1 or (case.dim == 1 and not case.periodic)
    if weights[-1] and not is_simple:  # The last mode's cluster may go on past it.
        return {}
    entries = partial(_Entries, _discretised(solved, deadline))
    total, splittings = entries({(k, k): own for k, own in enumerate(weights) if own}), []
    for i, j in combinations(range(len(values)), 2):
        is_tie = values[j] - values[i] <= CLUSTER * abs(values[j])
        if is_tie and (excess := weights[i] - weights[j]):
            splittings += [entries({(i, i): excess, (j, j): -excess}), entries({(i, j): excess})]
    found = {}
    for name in names:
        if own := total.difference(name):
            split = sum(abs(other.over(own.step, name).change) for other in splittings)
            if split <= LEAST_AGREEMENT * own.scale(total.size):
                found[name] = own.slope
    return found


@dataclass(eq=False)
class _Lagrangian(Quantity):
    functional: Functional
    pair: Pair

    @cached_property
    def size(self) -> float:
        solved, (_, weights, factor) = self.problem.solved, self.functional
        weight = math.prod(solved.run.plan.case.domain.extents, start=abs(factor))
        return (weight + float(weights.norm())) * function_of(solved.solution).norm()

    def read(self, forms: Forms) -> float:
        base, (unknown, adjoint) = self.problem.base, self.pair
        is_kept = forms.has_the_operator_of(base)
        form = self._usual_form if is_kept else operator_form(forms.equation, adjoint, unknown)
        sources = forms.sources(self.pair) if forms.equation.sources else 0.0
        residual = forms.b(adjoint) - form + sources
        return self.functional(forms.solution(unknown)) + forms.unit / base.unit * residual

    def slope(self, derivative: Derivative) -> float:
        return derivative(self.pair.adjoint, self._solution)

    @cached_property
    def _usual_form(self) -> float:
        return operator_form(self.problem.base.equation, self.pair.adjoint, self.pair.unknown)

    @cached_property
    def _solution(self) -> Piecewise:
        return self.problem.base.b.solution(self.pair.unknown)


@dataclass(eq=False)
class _Entries(Quantity):
    """A weighted sum of entries of A − λ M in the basis of the modes, which are counted from 0."""

    weights: Mapping[tuple[int, int], float]

    @cached_property
    def size(self) -> float:
        largest = float(abs(self.problem.solved.solution.eigenvalues).max())
        return largest * sum(map(abs, self.weights.values()))

    def read(self, forms: Forms) -> float:
        equation, values = forms.equation, self.problem.solved.solution.eigenvalues.tolist()
        return sum(
            weight
            * (
                equation.rate * operator_form(equation, v, u)
                - values[i] * mass_form(equation, v, u)
            )
            for i, weight, v, u in self._terms(forms)
        )

    def slope(self, derivative: Derivative) -> float:
        base = self.problem.base
        return -base.equation.rate * sum(
            weight * derivative(v, u) for _, weight, v, u in self._terms(base)
        )

    def _terms(self, forms: Forms) -> Iterator[tuple[int, float, Piecewise, Piecewise]]:
        """Each weight is divided by the norms of its two modes, under this M."""
        for (i, j), weight in self.weights.items():
            v, u = (function_of(self.problem.solved.solution.mode(k + 1)) for k in (i, j))
            masses = [mass_form(forms.equation, own, own) for own in ((v,) if i == j else (v, u))]
            yield i, weight / math.sqrt(masses[0] * masses[-1]), v, u


def _discretised(solved: Solved, deadline: Deadline) -> Discretised:
    return (OnTheLattice if solved.run.plan.is_on_grid else OnElements)(solved, deadline)


def _displaced(solved: Solved, found: dict[str, Difference], size: float) -> dict[str, float]:
    """Values at which the solution holds some of each sensitivity. They move away from zero."""
    draws = solved.run.plan.random.fork("displaced").uniform(len(found)).tolist()
    displaced = {}
    for (name, own), draw in zip(found.items(), draws, strict=True):
        steps = DISPLACEMENT / max(STEP, abs(own.change) / size if size else 0.0)
        value = solved.values[name]
        distance = min(steps * own.step, DISPLACEMENT * max(abs(value), 1))
        displaced[name] = value + math.copysign(distance * (1 + draw) / 2, value)
    return displaced
