"""Which format holds the unknown."""

from typing import TYPE_CHECKING

from ndtnn.equations.equation import MAX_CELL_DIM
from ndtnn.formats.catalogue import FormatName
from ndtnn.formats.full.cells import first_mesh, unknowns
from ndtnn.planning import inseparable
from ndtnn.planning.feature_kinds import GradedPolynomials
from ndtnn.planning.inseparable import FEW_DIGITS, MANY_BOXES, THINNEST, where_the_grid_serves
from ndtnn.planning.rules import Rule
from ndtnn.planning.source_details import has_a_free_jump
from ndtnn.planning.tolerances import TRAIN_TOLERANCE
from ndtnn.planning.torus import ON_A_TORUS
from ndtnn.problem.case import Case
from ndtnn.problem.operators import Fractional
from ndtnn.problem.roles import Role
from ndtnn.surrogates.pixels import PIXELS

if TYPE_CHECKING:
    from ndtnn.planning.plan import Plan

MAX_PATCHES = 32  # The trains of a sum. Each acts on every other.
MAX_JOINT_PATCHES = 8  # In time and for modes, where all are solved for at once.
CHECKERED = 0.5  # The corners of an inclusion have exponents above this, at any contrast.
FEW_BOXES = 4  # A train serves so many better than full tensors, once those are large.
MANY_UNKNOWNS = 1_000_000
CROWDED = 10  # In a solid, the cells that a material cuts have so many times more neighbours.


def _has_graded_network(plan: "Plan") -> bool:
    """Such a network takes its elements from its reference, which must then be a train."""
    model = plan.settings.model
    is_network = model.rank or (plan.is_tnn and model.features == "polynomial")
    return bool(is_network) and isinstance(plan.features, GradedPolynomials)


def _has_few_unknowns(plan: "Plan") -> bool:
    equation = plan.equation
    mesh = first_mesh(equation, plan.settings.tolerance or TRAIN_TOLERANCE)
    is_crowded = any(equation.layers.interfaces) and equation.dim == MAX_CELL_DIM
    return unknowns(mesh, equation.dim) < MANY_UNKNOWNS / (CROWDED if is_crowded else 1)


def _has_material_corners(plan: "Plan") -> bool:
    """A train is truncated in L², which drops the energy that a corner holds in a tiny volume."""
    model = plan.settings.model
    is_open = not (plan.is_tnn or model.rank or model.max_rank)
    if not (is_open and plan.case.dim <= MAX_CELL_DIM):
        return False
    if not (plan.has_material_corners or _has_robin_corners(plan)):
        return False
    # A train's time steps are several times as fast, and truncate little.
    return not plan.case.evolving or plan.equation.interfaces.exponent < CHECKERED


def _has_robin_corners(plan: "Plan") -> bool:
    """Whether a firm Robin face ends within a face of the one box. The fit of β shows that."""
    case = plan.case
    is_plain = case.operator and len(case.domain.boxes) == 1 and case.boundary.is_product
    is_fitted = bool(is_plain and case.conditions and plan.loads)
    return is_fitted and plan.equation.interfaces.has_face_corners


def _has_a_free_jump_in_the_plane(plan: "Plan") -> bool:
    """A train samples its source on a few lines, which across a jump leaves lasting noise."""
    case = plan.case
    is_open = case.dim == 2 and not plan.settings.model.max_rank
    return is_open and has_a_free_jump(case, plan.random)


def _suits_tucker(plan: "Plan") -> bool:
    """Its factors grow along the preconditioned residual, which must then be near the error.

    In a plane, a Laplacian is so cheap to apply that fewer unknowns gain nothing.
    """
    case = plan.case
    is_costly = case.dim > 1 if case.has(Fractional) else case.is_singular and case.dim > 2
    is_uniform = _varying(case) <= ({Role.REACTION} if case.evolving else set())
    has_energy = case.is_symmetric and plan.resonance.is_definite and not case.nonlinear
    return is_costly and is_uniform and has_energy and _is_open_to_tucker(plan)


def _is_slow_without_tucker(plan: "Plan") -> bool:
    """A time step's mass, or a well's own lines, make up for what the preconditioner ignores."""
    case = plan.case
    if case.is_steady or not (case.has(Fractional) and case.dim == MAX_CELL_DIM):
        return False
    is_smooth = not any(
        own.forms or own.rule is not None or own.has_kinks or own.function.may_have_poles
        for own in case.nonlinear
    )
    may_vary = {Role.REACTION, Role.CAPACITY} if case.evolving else {Role.REACTION}
    is_plain = is_smooth and _varying(case) <= may_vary and _is_open_to_tucker(plan)
    return is_plain and not has_a_free_jump(case, plan.random)


def _is_open_to_tucker(plan: "Plan") -> bool:
    return not (plan.case.has_diffusivity or plan.extra_terms or plan.settings.model.max_rank)


def _varying(case: Case) -> set[Role]:
    return {role for role, value in case.materials.items() if not isinstance(value, float)}


# These decide the formulation and the default tolerance, and so must read neither.
ON_THE_GRID: tuple[Rule[FormatName], ...] = (
    Rule("`inside`", lambda plan: plan.case.is_curved, "grid"),
    Rule(ON_A_TORUS, inseparable.suits_fourier, "grid"),
    Rule(
        "A `kernel` with a horizon, which Gaussians miss by over the `tolerance`, or 1e-4",
        where_the_grid_serves(inseparable.has_a_horizon),
        "grid",
    ),
    Rule(
        "A source, material or initial value that jumps along a curve or a diagonal",
        where_the_grid_serves(inseparable.has_an_oblique_jump),
        "grid",
    ),
    Rule(
        f"A material in cells, with over {PIXELS[2]} different layers along two axes "
        f"({PIXELS[3]} in dimension 3)",
        where_the_grid_serves(inseparable.has_a_large_image),
        "grid",
    ),
    Rule(
        f"A steady `fractional` part in dimension 2 on {MANY_BOXES} or more boxes, none thinner "
        f"than 1/{1 / THINNEST:.0f} of the domain, with no probes and a `tolerance` of "
        f"{FEW_DIGITS:g} or more",
        where_the_grid_serves(inseparable.has_many_corners),
        "grid",
    ),
)

FORMATS: tuple[Rule[FormatName], ...] = (
    *ON_THE_GRID,
    # With nothing to damp them, the errors of a train's truncation are carried all over the plane.
    Rule(
        "A steady drift in dimension 2, with no `fractional` or `laplacian` part, `periodic` or "
        "`model.max_rank`",
        lambda plan: (
            plan.case.is_hyperbolic
            and plan.case.is_steady
            and plan.case.dim == 2
            and not (plan.case.periodic or plan.settings.model.max_rank)
        ),
        "masked",
    ),
    Rule(
        "A `laplacian` in a material with corners, or on one box with a large β on a part of a "
        f"face, up to dimension {MAX_CELL_DIM}, unless "
        "`model=tnn` or a rank is set; with `time`, only in a stark checkerboard",
        _has_material_corners,
        "masked",
    ),
    Rule(
        "An `operator` in dimension 2 whose source jumps in u, or depends on u and has a jump that "
        "moves, with no `model.max_rank`",
        lambda plan: plan.case.operator and _has_a_free_jump_in_the_plane(plan),
        "masked",
        since=6,
    ),
    Rule("The same in the paper's model", _has_a_free_jump_in_the_plane, "cells", since=6),
    Rule(
        "An `operator` on one box, with no Dirichlet rule for only a part of a face",
        lambda plan: (
            plan.case.operator
            and len(plan.case.domain.boxes) == 1
            and plan.case.boundary.is_product
        ),
        "train",
    ),
    Rule(
        f"A `fractional`, `laplacian` or drift part, above dimension {MAX_CELL_DIM}",
        lambda plan: plan.case.is_singular and plan.case.dim > MAX_CELL_DIM,
        "train_sum",
    ),
    Rule(
        f"A `fractional` part from dimension 2 on, or a `laplacian` in dimension {MAX_CELL_DIM}, "
        "with no drift, source that depends on u or `model.max_rank`. No coefficient may vary, "
        "except a reaction with `time`, and a steady problem must have an energy to minimise",
        _suits_tucker,
        "tucker",
        since=6,
    ),
    Rule(
        f"A `fractional` part in dimension {MAX_CELL_DIM} with no `model.max_rank`: `modes` under "
        "a reaction that varies; or `time` with a drift, a `capacity` that varies, or a source "
        "that is a smooth formula of u with no pole or nonlocal form",
        _is_slow_without_tucker,
        "tucker",
        since=6,
    ),
    # A masked tensor would serve here too, but takes several times as long.
    Rule(
        f"Any other `fractional`, `laplacian` or drift part in dimension {MAX_CELL_DIM}, "
        "with only walls inside the bounding box, and at "
        f"most {MAX_PATCHES} largest boxes ({MAX_JOINT_PATCHES} with `time` or `modes`), unless "
        "a negative reaction leaves a steady problem no energy to minimise",
        lambda plan: (
            plan.case.is_singular
            and plan.case.dim == MAX_CELL_DIM
            and plan.patches
            and plan.resonance.is_definite
        ),
        "train_sum",
    ),
    Rule(
        f"Any other problem above dimension {MAX_CELL_DIM}",
        lambda plan: plan.case.dim > MAX_CELL_DIM,
        "train",
    ),
    Rule("Any other `operator`", lambda plan: plan.case.operator, "masked"),
    Rule(
        "One box that no material cuts into cells",
        lambda plan: len(plan.equation.cells) == 1,
        "train",
    ),
    Rule("`model.max_rank` is set", lambda plan: plan.settings.model.max_rank, "train"),
    Rule(
        "A network on graded polynomials: one with `model.rank`, or a TNN with "
        "`model.features=polynomial`",
        _has_graded_network,
        "train",
    ),
    Rule(
        f"More than {FEW_BOXES} boxes",
        lambda plan: len(plan.case.domain.boxes) > FEW_BOXES,
        "cells",
    ),
    # A train's time steps are several times as fast.
    Rule(
        f"`time` in dimension {MAX_CELL_DIM}",
        lambda plan: plan.case.evolving and plan.case.dim == MAX_CELL_DIM,
        "train",
    ),
    Rule(
        f"The first mesh has fewer than {MANY_UNKNOWNS:,} unknowns ({MANY_UNKNOWNS // CROWDED:,} "
        f"if a material jumps in dimension {MAX_CELL_DIM})",
        _has_few_unknowns,
        "cells",
    ),
    Rule("Anything else", lambda plan: True, "train"),
)
