"""The default tolerances: what each method reaches in modest time."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from torch import Tensor

from ndtnn.equations.equation import MAX_CELL_DIM
from ndtnn.planning.rules import Rule
from ndtnn.planning.source_details import has_a_free_jump
from ndtnn.planning.torus import TORUS_TOLERANCE, is_a_smooth_torus
from ndtnn.problem.case import Case
from ndtnn.problem.cells import Cells
from ndtnn.problem.data import Formula
from ndtnn.problem.formula.tree import JUMPS
from ndtnn.problem.operators import Fractional, Laplacian
from ndtnn.problem.roles import Role

if TYPE_CHECKING:
    from ndtnn.planning.plan import Plan

MANY_AXES = 20  # Above it, each digit is dear.
MAX_TNN_DIM = 50  # Above it a TNN stops at three digits, and takes many times as long as a train.
TRAIN_TOLERANCE = 1e-6


def _wall_ends(plan: "Plan") -> bool:
    """Whether a wall and a free face of a Laplacian lie in one plane."""
    boundary = plan.case.boundary
    walls, free = ({(f.axis, f.position) for f in own} for own in (boundary.walls, boundary.free))
    return bool(plan.case.operator and plan.case.conditions and walls & free)


def _is_rough(plan: "Plan") -> bool:
    """Whether a block of functions must resolve the edges of a solid union."""
    return plan.is_operator_on_union and not plan.case.is_steady and plan.case.dim >= MAX_CELL_DIM


def _is_spectral(plan: "Plan") -> bool:
    return plan.is_on_grid and is_a_smooth_torus(plan.case, plan.settings.tolerance)


def _has_interfaces(case: Case) -> bool:
    """Whether a mask's walls or a conductivity's jumps lower a grid's order of convergence."""
    rules, a = case.conditions, case.materials[Role.CONDUCTIVITY]
    is_held = any(r.role is Role.DIRICHLET for r in rules) if rules else case.exterior is not None
    is_ragged = is_held and isinstance(case.inside, Tensor)
    has_jumps = isinstance(a, Formula) and any(part.kind in JUMPS for part in a.node.parts)
    return case.has(Laplacian, Fractional) and (is_ragged or has_jumps or isinstance(a, Cells))


# An outcome is a number, or a function of the dimension.
TOLERANCES: tuple[Rule[float | Callable[[int], float]], ...] = (
    Rule(
        f"A grid in dimension {MAX_CELL_DIM}",
        lambda plan: plan.is_on_grid and plan.case.dim == MAX_CELL_DIM,
        1e-3,
    ),
    Rule(
        "A source that depends on u, on the grid of a smooth torus", _is_spectral, TORUS_TOLERANCE
    ),
    Rule(
        "A source that jumps in u, or depends on u and has a jump that moves",
        lambda plan: has_a_free_jump(plan.case, plan.random),
        1e-3,
    ),
    Rule(
        "A grid with `time` or `modes`; or with a `laplacian` or `fractional` part, and a "
        "`conductivity` that jumps or a mask with walls",
        lambda plan: plan.is_on_grid and (not plan.case.is_steady or _has_interfaces(plan.case)),
        1e-3,
    ),
    Rule("A grid", lambda plan: plan.is_on_grid, 3e-4),
    Rule(
        "`time` or `modes` with a `fractional`, `laplacian` or drift part, on a union from "
        f"dimension {MAX_CELL_DIM} on",
        lambda plan: plan.case.is_singular and _is_rough(plan),
        1e-3,
    ),
    Rule(
        "A `laplacian` in a material with corners, or with a wall on a part of a face, from "
        f"dimension {MAX_CELL_DIM} on; such a material with `time`",
        lambda plan: (
            (plan.case.dim >= MAX_CELL_DIM and (plan.has_material_corners or _wall_ends(plan)))
            or (plan.case.evolving and plan.has_material_corners)
        ),
        1e-3,
    ),
    Rule(
        "A source that depends on u, with `time`, in a masked or Tucker tensor or a sum of trains",
        lambda plan: plan.case.nonlinear and plan.case.evolving and plan.is_operator_on_union,
        1e-3,
    ),
    Rule(
        "An `operator` in a masked or Tucker tensor or a sum of trains",
        lambda plan: plan.is_operator_on_union,
        1e-4,
    ),
    Rule("`modes` in dimension 1", lambda plan: plan.case.modes and plan.case.dim == 1, 1e-7),
    Rule(
        f"`time` or `modes` above dimension {MANY_AXES}",
        lambda plan: not plan.case.is_steady and plan.case.dim > MANY_AXES,
        1e-4,
    ),
    Rule("`time` or `modes`", lambda plan: not plan.case.is_steady, 1e-5),
    Rule("An `operator` with `model=tnn`", lambda plan: plan.case.operator and plan.is_tnn, 5e-4),
    Rule(
        f"An `operator` above dimension {MANY_AXES}, with no `model.rank`",
        lambda plan: (
            plan.case.operator and plan.case.dim > MANY_AXES and not plan.settings.model.rank
        ),
        1e-4,
    ),
    Rule("An `operator`", lambda plan: plan.case.operator, 1e-5),
    Rule("`optimizer=adam_lbfgs`", lambda plan: plan.settings.optimizer.name != "als", 1e-3),
    Rule("The TNN up to dimension 3", lambda plan: plan.is_tnn and plan.case.dim <= 3, 2e-5),
    Rule("The TNN", lambda plan: plan.is_tnn, lambda d: min(5e-5 * max(1, d / 10) ** 1.75, 1e-3)),
    Rule(
        f"The tensor train in the TNN's place, above dimension {MAX_TNN_DIM}",
        lambda plan: plan.outgrows_the_tnn,
        1e-4,
    ),
    Rule("The tensor train", lambda plan: True, TRAIN_TOLERANCE),
)

# The value at a probe aims for the larger of this and the solution's default.
PROBE_TOLERANCES: tuple[Rule[float], ...] = (
    Rule(f"Above dimension {MANY_AXES}", lambda plan: plan.case.dim > MANY_AXES, 1e-3),
    Rule(f"Above dimension {MAX_CELL_DIM}", lambda plan: plan.case.dim > MAX_CELL_DIM, 1e-4),
    Rule("Otherwise", lambda plan: True, 0.0),
)
