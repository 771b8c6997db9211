"""What Neumann and Robin data add to the right-hand side, and its balance where a level is free."""

import math
from collections.abc import Sequence
from dataclasses import replace

from ndtnn.equations.cells import constant_on_cells
from ndtnn.equations.densities import multiplied
from ndtnn.equations.equation import Equation
from ndtnn.equations.jumps.model import JumpModel
from ndtnn.equations.jumps.transfers import over_faces
from ndtnn.equations.paper.loads import transfer_of
from ndtnn.equations.pointwise import contracted
from ndtnn.equations.right_hand_side import LOAD_ROUNDING, Load, RightHandSide
from ndtnn.problem.domain import volume
from ndtnn.problem.roles import Role
from ndtnn.tensors.algebra import norm, plus_constant, rounded
from ndtnn.tensors.cores import added
from ndtnn.tensors.functional import Functional
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.precision import LOSSLESS

SPRING = 4  # A wall pulls on the smoothest solutions like a spring of so many times ν / extent.


def with_face_data(
    b: RightHandSide, model: JumpModel, loads: Sequence[Load], rules: int
) -> RightHandSide:
    """b + ∫ h v over the Neumann faces + ∫ β u∞ v over the Robin faces. `rules` is a count."""
    if not rules:
        return b
    one = constant_on_cells(b.function.cells, b.function.device)
    weak, sizes, misfits, inflows = list(b.weak), [], [], [0.0] * rules
    for load in loads:
        if load.role in (Role.NEUMANN, Role.AMBIENT) and not load.is_zero:
            part = _functional(model, load, loads)
            inflows[load.rule or 0] += math.prod(model.domain.extents, start=part(one))
            weak.append(part.times(1 / model.stiffness))
            sizes.append(norm(weak[-1].as_function()))
            misfits.append(sizes[-1] * load.fit.error)
    b = replace(b, weak=tuple(weak), inflows=tuple(inflows))
    if not sizes:
        return b
    misfit, softest = math.hypot(*misfits), model.scales.softest
    return replace(
        b,
        error=max(b.error, misfit / (b.scale or 1)),
        shift=math.hypot(b.shift, misfit / softest),
        noise=math.hypot(b.noise, LOAD_ROUNDING * math.hypot(*sizes) / softest),
    )


def balanced(b: RightHandSide, model: JumpModel) -> RightHandSide:
    """b − λ, with the λ of each floating group of boxes that leaves no integral there."""
    parts, imbalances = list(b.function.parts), []
    for group in model.floating:
        one = constant_on_cells(b.function.cells, b.function.device)
        excess = b(_indicator(one, group)) / sum(volume(one.cells[box]) for box in group)
        imbalances.append(excess * model.stiffness)
        for box in group:
            parts[box] = rounded(plus_constant(parts[box], -excess), LOSSLESS)
    return replace(b, function=Piecewise(parts), imbalances=tuple(imbalances))


def imbalances_of(u: Piecewise, equation: Equation, b: RightHandSide) -> list[float]:
    """The λ of each floating group, read from the solution of A u = b − λ.

    Under advection the data must balance against a weight that only a solve could find.
    """
    one, left = constant_on_cells(u.cells, u.device), [0.0] * len(u.parts)
    for test, source, operator in equation.couplings(u.cells, constrained=False):
        axes = zip(
            operator, one.parts[test].axis_functions, u.parts[source].axis_functions, strict=True
        )
        images = (
            [(i, j, added(w * f.matrix(tests, trials) for w, f in sums)) for i, j, sums in blocks]
            for blocks, tests, trials in axes
        )
        left[test] -= float(contracted(images, u.parts[source]))
    return [
        equation.stiffness
        * (b(_indicator(one, group)) + sum(left[box] for box in group))
        / sum(volume(u.cells[box]) for box in group)
        for group in equation.floating
    ]


def _indicator(one: Piecewise, group: Sequence[int]) -> Piecewise:
    return Piecewise([part.times(box in group) for box, part in enumerate(one.parts)])


def _functional(model: JumpModel, load: Load, loads: Sequence[Load]) -> Functional:
    surrogate, domain = load.fit.surrogate, model.domain
    if load.role is Role.NEUMANN:
        return over_faces(domain, surrogate)
    transfer = transfer_of(load, loads).fit
    extent = max(domain.extents[abs(normal) - 1] for normal in surrogate.region.normals)
    # However large β is, the face holds u no more firmly than a wall would.
    effect = 1 / (1 + transfer.size * extent / (SPRING * model.gaussians.laplacian))
    return replace(over_faces(domain, multiplied(transfer.surrogate, surrogate)), effect=effect)
