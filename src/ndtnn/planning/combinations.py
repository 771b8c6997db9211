"""Which features do not combine, and what the user is told.

Keys of a problem that exclude each other are refused as it is read, by `problem/description.py`.
"""

from itertools import product
from typing import TYPE_CHECKING, NamedTuple

from ndtnn.equations.equation import MAX_CELL_DIM
from ndtnn.errors import InputError
from ndtnn.planning.formats import MAX_JOINT_PATCHES, MAX_PATCHES
from ndtnn.planning.rules import Test
from ndtnn.planning.settings import KernelSettings, QuadratureSettings, SurrogateSettings
from ndtnn.problem.operators import Fractional

if TYPE_CHECKING:
    from ndtnn.planning.plan import Plan


class Feature(NamedTuple):
    name: str
    is_present: Test


class Refusal(NamedTuple):
    """None of the `features` is served beside any of the `contexts`."""

    features: list[Feature]
    contexts: list[Feature]
    advice: str
    wording: str = "{feature} is not served with {context}: {advice}; leave it out"


TIME = Feature("'time'", lambda plan: plan.case.evolving)
MODES = Feature("'modes'", lambda plan: plan.case.modes)
OPERATOR = Feature("an 'operator'", lambda plan: plan.case.operator and plan.case.delta is None)
LOCAL = Feature("delta=0", lambda plan: plan.case.delta == 0)
FRACTIONAL = Feature("a fractional part", lambda plan: plan.case.has(Fractional))
SINGULAR = Feature("a fractional or laplacian part", lambda plan: plan.case.is_singular)
DIRECTED = Feature(
    "a drift or a shifted Gaussian, which is not symmetric", lambda plan: not plan.case.is_symmetric
)
NONLINEAR = Feature("a source or a flux that depends on u", lambda plan: plan.case.nonlinear)
FIT = Feature("parameters to be fitted", lambda plan: plan.is_fit)
UNION = Feature("an 'operator' on a union", lambda plan: plan.is_operator_on_union)
GRID = Feature("a uniform grid, which 'inside' needs", lambda plan: plan.is_on_grid)
MASKED = Feature(
    "an 'operator' in a masked tensor",
    lambda plan: plan.case.operator and plan.format_name == "masked",
)
SUM_OF_TRAINS = Feature(
    "a fractional, laplacian or drift part on a union of boxes",
    lambda plan: plan.case.operator and plan.format_name == "train_sum",
)

INSULATED = Feature(
    "'exterior: insulated'",
    lambda plan: (
        plan.case.exterior is None and plan.case.boundary.free and not plan.case.conditions
    ),
)
FREE_INSIDE = Feature(
    "a Neumann, Robin or outflow face inside the bounding box",
    lambda plan: plan.case.boundary.borders_a_void(plan.case.domain),
)
INTRICATE = Feature(
    f"a shape with more than {MAX_PATCHES} largest boxes",
    lambda plan: plan.case.is_steady and not plan.patches,
)
INTRICATE_FOR_BLOCKS = Feature(
    f"a shape with more than {MAX_JOINT_PATCHES} largest boxes in time or for modes",
    lambda plan: not plan.case.is_steady and not plan.patches,
)

TNN = Feature("model=tnn", lambda plan: plan.settings.model.name == "tnn")
DESCENT = Feature("optimizer=adam_lbfgs", lambda plan: plan.settings.optimizer.name != "als")
SINES = Feature("model.features=sine", lambda plan: plan.settings.model.features == "sine")
RANK = Feature("model.rank", lambda plan: plan.settings.model.rank)
MAX_RANK = Feature("model.max_rank", lambda plan: plan.settings.model.max_rank)
WIDTH = Feature("model.width", lambda plan: plan.settings.model.width)
DEPTH = Feature("model.depth", lambda plan: plan.settings.model.depth)
QUADRATURE = Feature("quadrature", lambda plan: plan.settings.quadrature != QuadratureSettings())
SURROGATE = Feature("surrogate", lambda plan: plan.settings.surrogate != SurrogateSettings())
DELTA = Feature("delta", lambda plan: plan.settings.delta is not None)
KERNEL = Feature("kernel.s", lambda plan: plan.settings.kernel != KernelSettings())

REFUSALS = (
    Refusal(
        [INSULATED],
        [FRACTIONAL],
        "give a number",
        "{label}: exterior: 'insulated' is not served with {context}; {advice}",
    ),
    Refusal(
        [TNN, DESCENT, RANK, MAX_RANK, SINES, WIDTH, DEPTH, QUADRATURE],
        [GRID],
        "it has no network and no ranks, and its spacing follows from tolerance",
    ),
    Refusal([SURROGATE], [GRID], "it reads the data point by point, and fits none"),
    Refusal([TNN, DESCENT, RANK], [DIRECTED], "such an operator has no energy to minimise"),
    Refusal([MODES], [DIRECTED], "its eigenvalues need not be real, and minimise no energy"),
    Refusal(
        [TNN, DESCENT, RANK, SINES, WIDTH, DEPTH, QUADRATURE],
        [NONLINEAR],
        "Newton's method trains no network, and its ranks and elements follow from tolerance",
    ),
    Refusal([TNN, DESCENT], [FIT], "its error is not smooth in the parameters, as a train's is"),
    Refusal([TNN], [TIME, MODES], "only the tensor train can serve"),
    Refusal([DESCENT], [TIME, MODES], "only als can serve"),
    Refusal(
        [RANK], [TIME, MODES], "ranks and elements follow from tolerance, up to model.max_rank"
    ),
    Refusal(
        [SINES, WIDTH, DEPTH, QUADRATURE], [TIME, MODES], "ranks and elements follow from tolerance"
    ),
    Refusal([DELTA, KERNEL], [OPERATOR], "its parts have their own widths"),
    Refusal([DESCENT], [OPERATOR, LOCAL], "only als can train it"),
    Refusal([SINES, WIDTH, DEPTH], [OPERATOR, LOCAL], "it needs graded elements"),
    Refusal([QUADRATURE], [OPERATOR, LOCAL], "it is integrated exactly"),
    Refusal([RANK], [UNION], "the ranks follow from tolerance"),
    Refusal([MAX_RANK], [MASKED], "a union takes one full tensor"),
    Refusal(
        [INSULATED, FREE_INSIDE, INTRICATE, INTRICATE_FOR_BLOCKS],
        [SUM_OF_TRAINS],
        "use one box, or gaussian and kernel parts",
        f"with {{context}}, {{feature}} is served only up to dimension {MAX_CELL_DIM}; {{advice}}",
    ),
)


def check_combinations(plan: "Plan") -> None:
    """Raise `InputError` for the first refusal that applies."""
    for features, contexts, advice, wording in REFUSALS:
        for context, feature in product(contexts, features):
            if context.is_present(plan) and feature.is_present(plan):
                names = {"feature": feature.name, "context": context.name}
                raise InputError(wording.format(**names, advice=advice, label=plan.case.label))
