"""Gradients in any number of parameters, from the adjoint solution or from the modes.

With Jᵀ z = ℓ, the derivative of ℓ(u) is that of the Lagrangian ℓ(u) + b(z) − a(u, z) + ⟨F(u), z⟩
while z and the unknown stay as they are. So a parameter costs only its data and those forms.

Each function returns only the parameters that it can vouch for. The others need differences of
solves: those of a problem in time, and those that move a jump, a wall's end or `inside`.
"""

import math
from collections.abc import Sequence
from functools import partial
from itertools import combinations

from ndtnn.clock import NEVER, Deadline
from ndtnn.results.solution import function_of
from ndtnn.runs.gradients.elements import OnElements
from ndtnn.runs.gradients.forms import Discretised, Forms, Functional, Pair
from ndtnn.runs.gradients.lattice import OnTheLattice
from ndtnn.runs.gradients.slopes import STEP, Difference, Read, difference
from ndtnn.runs.nearby import Solved
from ndtnn.spaces.forms import mass_form, operator_form

AGREEMENT = 30  # Times the tolerance: how far a gradient may move on the next elements,
LEAST_AGREEMENT = 1e-4  # though this is always enough. The next ones' error is several times less.
CANCELLED = 0.1  # A derivative below this share of the usual one is held to that absolute error.
DISPLACEMENT = 0.1  # Of a parameter's scale, and at most of the solution.
CLUSTER = 1e-3  # Eigenvalues that are relatively so near may have mixed modes.


def gradient(
    solved: Solved, functional: Functional, names: Sequence[str], deadline: Deadline = NEVER
) -> dict[str, float]:
    """Of a linear functional of a steady solution."""
    if not solved.run.plan.case.is_steady or not solved.solution.metrics["error_estimate"] < 1:
        return {}
    problem, size = _discretised(solved, deadline), _size(solved, functional)
    displaced: dict[str, float] = {}
    pairs = problem.pairs(functional, displaced)
    if not (last := next(pairs, None)):
        return {}
    read = _lagrangian(problem.base, functional, last)
    here = read(problem.base)
    waiting = {name: own for name in names if (own := difference(problem, read, name, here, size))}
    displaced |= _displaced(solved, waiting, size)
    allowed, found = max(AGREEMENT * solved.run.plan.target, LEAST_AGREEMENT), {}
    while waiting and (pair := next(pairs, None)):
        read = _lagrangian(problem.base, functional, pair)
        for name, before in [*waiting.items()]:
            now = before if pair is last else Difference.of(problem, read, name, before.step, here)
            scale = max(abs(now.change), CANCELLED * STEP * size)
            waiting[name] = now
            if abs(now.change - before.change) <= allowed * scale:
                found[name] = waiting.pop(name).slope
        last = pair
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
    may_tie = case.dim > 1 or case.periodic or case.domain.boxes[1:]
    if weights[1:] and weights[-1] and may_tie:  # The last mode's cluster may go on.
        return {}
    problem, modes = (
        _discretised(solved, deadline),
        [function_of(solution.mode(k + 1)) for k in range(len(values))],
    )

    def entry(i: int, j: int, forms: Forms) -> float:
        """Of A against M, in the modes' basis."""
        equation, v, u = forms.equation, modes[i], modes[j]
        mass = math.sqrt(mass_form(equation, v, v) * mass_form(equation, u, u))
        coupling = values[i] * mass_form(equation, v, u) if i != j else 0.0
        return (equation.rate * operator_form(equation, v, u) - coupling) / mass

    def total(forms: Forms) -> float:
        return sum(weight * entry(k, k, forms) for k, weight in enumerate(weights) if weight)

    def splitting(i: int, j: int, name: str, step: float) -> float:
        def change(i: int, j: int) -> float:
            return Difference.of(problem, partial(entry, i, j), name, step, 0.0).change

        return abs(weights[i] - weights[j]) * math.hypot(change(i, i) - change(j, j), change(i, j))

    ties = [
        (i, j)
        for i, j in combinations(range(len(values)), 2)
        if weights[i] != weights[j] and values[j] - values[i] <= CLUSTER * abs(values[j])
    ]
    size, here, found = sum(map(abs, weights)) * max(map(abs, values)), total(problem.base), {}
    for name in names:
        if own := difference(problem, total, name, here, size):
            scale = max(abs(own.change), CANCELLED * STEP * size)
            if sum(splitting(*tie, name, own.step) for tie in ties) <= LEAST_AGREEMENT * scale:
                found[name] = own.slope
    return found


def _discretised(solved: Solved, deadline: Deadline) -> Discretised:
    return (OnTheLattice if solved.run.plan.is_on_grid else OnElements)(solved, deadline)


def _size(solved: Solved, functional: Functional) -> float:
    """About the functional's value, if nothing in it cancelled."""
    u, domain = function_of(solved.solution), solved.run.plan.case.domain
    weight = float(functional.weights.norm()) + abs(functional.integral) * math.prod(domain.extents)
    return weight * u.norm()


def _lagrangian(base: Forms, functional: Functional, pair: Pair) -> Read:
    unknown, adjoint = pair
    usual = operator_form(base.equation, adjoint, unknown)

    def read(forms: Forms) -> float:
        is_kept = forms.has_the_operator_of(base)
        form = usual if is_kept else operator_form(forms.equation, adjoint, unknown)
        residual = forms.b(adjoint) - form + (forms.sources(pair) if forms.equation.sources else 0)
        return functional(forms.solution(unknown)) + forms.unit / base.unit * residual

    return read


def _displaced(solved: Solved, found: dict[str, Difference], size: float) -> dict[str, float]:
    """Values at which the solution holds some of each sensitivity. They move away from zero."""
    draws = solved.run.plan.random.fork("displaced").uniform(len(found)).tolist()
    displaced = {}
    for (name, own), draw in zip(found.items(), draws, strict=True):
        steps = DISPLACEMENT / max(STEP, abs(own.change) / size if size else 0.0)
        value = solved.values[name]
        displaced[name] = value + math.copysign(steps * own.step * (1 + draw) / 2, value)
    return displaced
