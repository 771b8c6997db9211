"""What boxes fit poorly, so that a problem goes to the grid without `inside`.

Nothing here may take long, or read the plan's formulation or tolerance, which depend on it.
"""

from typing import TYPE_CHECKING, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from ndtnn.equations.equation import MAX_CELL_DIM
from ndtnn.equations.growth import Resonance
from ndtnn.equations.jumps.radial_kernels import RadialSymbol
from ndtnn.planning.formulation import Formulation
from ndtnn.planning.jump_formulation import JumpFormulation
from ndtnn.planning.rules import Test
from ndtnn.planning.settings import (
    ModelSettings,
    OptimizerSettings,
    QuadratureSettings,
    SurrogateSettings,
)
from ndtnn.planning.torus import is_a_smooth_torus, trial_spacing
from ndtnn.problem.cells import Cells
from ndtnn.problem.data import Datum, Formula, PythonFunction, TensorFunction
from ndtnn.problem.operators import Fractional, Laplacian, Radial
from ndtnn.problem.timed_functions import TimedFunction
from ndtnn.surrogates.oblique_jumps import jumps_obliquely
from ndtnn.surrogates.pixels import PIXELS

if TYPE_CHECKING:
    from ndtnn.planning.plan import Plan

GRID_DIGITS = 1e-4  # With no tolerance given, boxes keep a kernel that Gaussians fit so closely.
MANY_BOXES, FEW_DIGITS = 8, 1e-3  # From these on, graded elements are slower than the grid,
THINNEST = 1 / 32  # unless a box is narrower than this share of the domain.

_OBLIQUE: WeakKeyDictionary[Datum, bool] = WeakKeyDictionary()  # A plan is copied several times.


def where_the_grid_serves(test: Test) -> Test:
    """The test, for problems and settings that a grid takes as they are, and in modest time."""

    def applies(plan: "Plan") -> bool:
        case = plan.case
        return bool(
            _is_left_open(plan)
            and 1 < case.dim <= MAX_CELL_DIM
            and not case.is_hyperbolic
            and test(plan)
            and plan.on_a_grid.is_modest
        )

    return applies


def _is_left_open(plan: "Plan") -> bool:
    settings = plan.settings
    return (
        settings.model in (ModelSettings(), ModelSettings("tensor_train"))
        and settings.optimizer.name == OptimizerSettings().name
        and (settings.quadrature, settings.surrogate) == (QuadratureSettings(), SurrogateSettings())
        and not (plan.extra_terms or plan.keeps_boxes)
    )


def suits_fourier(plan: "Plan") -> bool:
    """Fronts and patterns have no low rank, and move away from any elements graded to them."""
    if not (_is_left_open(plan) and is_a_smooth_torus(plan.case, plan.settings.tolerance)):
        return False
    return plan.on_a_grid.is_modest and not plan.on_a_grid.unseen_peak(trial_spacing(plan.case))


def has_a_horizon(plan: "Plan") -> bool:
    """One that is felt: Gaussians follow a kernel that has faded before it is cut off."""
    case = plan.case
    kernels = (part.profile for part in case.operator if isinstance(part, Radial))
    if not any(RadialSymbol(own, case.dim, max(case.domain.extents)).horizon for own in kernels):
        return False
    on_boxes = trial_formulation(JumpFormulation, plan)
    return on_boxes.model.gaussians.error > on_boxes.target


def has_an_oblique_jump(plan: "Plan") -> bool:
    case = plan.case
    data = [case.source, *case.materials.values(), case.evolving and case.evolving.initial]
    data += [e.value for part in case.operator if isinstance(part, Laplacian) for e in part.entries]
    data += [
        datum for source in case.nonlinear if not source.faces for datum in source.coefficients
    ]
    written = [
        own
        for own in data
        if type(own) is Formula or isinstance(own, PythonFunction | TensorFunction | TimedFunction)
    ]
    for datum in written:
        if datum not in _OBLIQUE:
            clock = [case.interval] if case.interval and datum.is_timed(case.dim) else []
            boxes = [(*box, *clock) for box in case.domain.boxes]
            _OBLIQUE[datum] = jumps_obliquely(datum, boxes, case.dim, plan.random.fork("jumps"))
    return any(_OBLIQUE[datum] for datum in written)


def has_a_large_image(plan: "Plan") -> bool:
    """Whether a material changes between more layers of cells than elements can end at."""

    def layers(array: np.ndarray, axis: int) -> int:
        return 1 + int(
            np.diff(np.moveaxis(array, axis, 0), axis=0).any(tuple(range(1, array.ndim))).sum()
        )

    dim, images = (
        plan.case.dim,
        (own for own in plan.case.materials.values() if isinstance(own, Cells)),
    )
    return any(
        sum(layers(image.array, axis) > PIXELS[dim] for axis in range(dim)) > 1 for image in images
    )


def has_many_corners(plan: "Plan") -> bool:
    case, tolerance = plan.case, plan.settings.tolerance or 0.0
    if not (case.has(Fractional) and case.is_steady and case.dim == 2 and not case.probes):
        return False
    sides = [high - low for box in case.domain.boxes for low, high in box]
    is_stout = min(sides) >= THINNEST * max(case.domain.extents)
    return len(case.domain.boxes) >= MANY_BOXES and tolerance >= FEW_DIGITS and is_stout


Kind = TypeVar("Kind", bound=Formulation)


def trial_formulation(kind: type[Kind], plan: "Plan") -> Kind:
    target = plan.settings.tolerance or GRID_DIGITS
    return kind(plan.case, plan.settings, (), target, False, plan.random, Resonance())
