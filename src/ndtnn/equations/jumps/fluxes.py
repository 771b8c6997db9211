"""What leaves through each boundary rule's faces of a Laplacian.

A Neumann rule's flux is its datum, and a Robin rule's is ∫ β (u − u∞). That of a wall is what the
equation leaves over, b(v) − a(u, v) − m(u′, v), for a test function v that is one on the wall. This
has about the error of u itself, while the gradient on the wall has a far larger one.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache

import torch
from torch import Tensor

from ndtnn.equations.equation import Equation, couplings_of
from ndtnn.equations.fluxes import StepLoads, StepSources, pushes
from ndtnn.equations.jumps.transfers import over_faces
from ndtnn.equations.jumps.wall_tests import WallTests
from ndtnn.equations.right_hand_side import Load, RightHandSide
from ndtnn.equations.terms.term import Coupling, Factor
from ndtnn.problem.case import Condition
from ndtnn.problem.roles import Role
from ndtnn.tensors.cores import added, as_train
from ndtnn.tensors.functional import Functional
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.separated import Separated

# Where a wall ends beside a Robin face, its flux is like r^−½ on one side only, and no layer could
# tell the two apart. Then a Robin rule must be so many times firmer to count as a wall.
BESIDE_CORNERS = 1e4

# One axis of a TT operator between the tests' functions and a train's: bond indices and a matrix.
Blocks = list[tuple[int, int, Tensor]]


class FaceFluxes:
    """A `FluxMeter`. A Robin rule counts as a wall if its β exceeds `firm`.

    Such a β would magnify the error of u on the face. Adding what the equation leaves over there
    cancels that error.
    """

    def __init__(
        self, equation: Equation, rules: Sequence[Condition], loads: Sequence[Load], firm: float
    ) -> None:
        self.equation, self.rules = equation, len(rules)
        robins = [load for load in loads if load.role is Role.ROBIN and not load.is_zero]
        self._rates = [(own.rule, over_faces(equation.domain, own.fit.surrogate)) for own in robins]
        walls = {k for k, rule in enumerate(rules) if rule.role is Role.DIRICHLET and rule.faces}

        def held_above(beta: float) -> list[int]:
            return sorted(walls | {own.rule or 0 for own in robins if own.fit.size > beta})

        self._held = held_above(firm)
        device = loads[0].fit.surrogate.cores[0].device
        tests = cache(lambda *held: WallTests(equation, [rules[k].faces for k in held], device))
        # Tests have several levels only if the faces of two held rules meet.
        if equation.interfaces.has_face_corners and tests(*self._held).levels > 1:
            self._held = held_above(BESIDE_CORNERS * firm)
        if self._held:
            self._tests = tests(*self._held)
            self._within = cache(lambda axis, ends: self._tests.bases[axis].within(ends))
            self._operator = equation.couplings(equation.cells, constrained=False)
            self._mass = couplings_of([equation.mass], equation.cells)

    def steady(self, u: Piecewise, b: RightHandSide) -> list[float]:
        parts = b.unknown(u).parts
        one = parts[0].cores[0].new_ones(1)
        return list(self(parts, [(b, one)], 0 * one[None])[:, 0].tolist())

    def __call__(
        self,
        polynomials: Sequence[Separated],
        loads: StepLoads,
        inertia: Tensor,
        sources: StepSources = (),
    ) -> Tensor:
        extents = self.equation.domain.extents
        fluxes = inertia.new_zeros(self.rules, len(inertia))
        for rule, rate in self._rates:
            lifts = (rate(load.lift) * series for load, series in loads if load.lift)
            fluxes[rule] += math.prod(extents) * added([*map(rate.of_each, polynomials), *lifts])
        fluxes -= pushes(loads)
        for rule, nodes, values in sources:
            if rule is not None:
                fluxes[rule] -= nodes.integral(values)
        if self._held:
            left = -self._applied(self._operator, polynomials)
            if inertia.any():
                left = left - self._applied(self._mass, polynomials) @ inertia.T
            for load, series in loads:
                left = left + self._supplied(load) * series
            left = self.equation.stiffness * math.prod(extents) * left
            for _, nodes, values in sources:
                tested = [nodes.tested(values, v) for v in self._tests.functions]
                left = left + torch.stack(tested).view_as(left)
            fluxes[self._held] += _shared(left)
        return fluxes

    def _applied(self, couplings: Sequence[Coupling], polynomials: Sequence[Separated]) -> Tensor:
        cells = self.equation.cells
        trials = [p.axis_functions for p in polynomials]

        def blocks(test: int, source: int, operator: Iterable[Sequence]) -> Iterator[Blocks]:
            for axis, entries in enumerate(operator):
                tests, own = self._within(axis, cells[test][axis]), trials[source][axis]
                matrix: Callable[[Factor], Tensor] = cache(lambda f: f.matrix(tests, own))  # noqa: B023
                yield [(i, j, added(w * matrix(f) for w, f in sums)) for i, j, sums in entries]

        return added(self._tested([*blocks(*own)], polynomials[own.source]) for own in couplings)

    def _supplied(self, b: RightHandSide) -> Tensor:
        def tested(part: Functional) -> Tensor:
            axes = [[(0, 0, part.against(*axis))] for axis in enumerate(self._tests.bases)]
            return self._tested(axes, part.density)

        return added(map(tested, [*map(Functional.of, b.function.parts), *b.weak]))

    def _tested(self, axes: Sequence[Blocks], u: Separated) -> Tensor:
        """(tests, levels, j): each test function's integral against the operator's image of u."""
        levels, found = self._tests.levels, []
        for train in self._tests.trains:
            bonds = {0: u.cores[0].new_ones(levels, 1, 1)}
            for blocks, test, core in zip(axes, train, as_train(u.cores), strict=True):
                arrived: dict[int, Tensor] = {}
                for source, target, matrix in blocks:
                    image = torch.einsum("lem,bmd->lbed", matrix.unflatten(0, (levels, -1)), core)
                    carried = torch.einsum("lab,lbed->laed", bonds[source], image)
                    carried = torch.einsum("aec,laed->lcd", test, carried)
                    arrived[target] = carried + arrived.get(target, 0)
                bonds = arrived
            found.append(u.scale * bonds[0][:, 0])
        return torch.stack(found)


def _shared(left: Tensor) -> Tensor:
    """(walls, j) from (tests, levels, j). The first test is the constant, and gives their sum.

    What the others miss of that sum is shared among the walls by the sizes of their fluxes.
    """
    if len(left) == 1:
        return left[:, 0]
    each = torch.stack([_settled(levels) for levels in left[1:]])
    sizes = each.abs().amax(1, keepdim=True).clamp_min(torch.finfo(each.dtype).tiny)
    return each + sizes / sizes.sum() * (left[0, 0] - each.sum(0))


def _settled(levels: Tensor) -> Tensor:
    """Thinner layers take in less of the neighbours' flux, until they magnify the error of u."""
    changes = [*levels.diff(dim=0).norm(dim=1).tolist(), math.inf]
    rises = (level for level in range(1, len(changes)) if changes[level] >= changes[level - 1])
    return levels[next(rises, 0)]
