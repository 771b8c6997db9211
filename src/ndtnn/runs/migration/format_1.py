"""Format 1, which had only steady runs of networks, turned into format 2."""

from typing import Any

from ndtnn.adaptivity.schedules import Descent
from ndtnn.equations.right_hand_side import Load
from ndtnn.planning.feature_kinds import GradedPolynomials, Polynomials
from ndtnn.planning.plan import Plan
from ndtnn.runs.loads import DataSeparator
from ndtnn.surrogates.surrogate import Fit
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.separated import Separated


def from_format_1(state: dict[str, Any], plan: Plan) -> dict[str, Any]:
    """Descent goes on from its weights and moments. ALS starts a stage from the saved network.

    The fitted data and the best solution carry over. The estimator's reference is made anew.
    """
    loads = [
        Load(name, part.role, Fit.from_state(fit), part.rule)
        for (name, _, fit), part in zip(state["loads"], DataSeparator(plan).parts(), strict=False)
    ]
    progress: dict[str, Any] = state["progress"] | {"checks": [], "start": None}
    if progress["best"]:
        best = Piecewise.cut_from(Separated.from_state(progress["best"]), plan.equation.cells)
        error = progress["best_metrics"]["error_estimate"]
        progress |= {"best": best.state(), "best_estimate": (error, error, 0.0)}
    else:
        progress |= {"best": [], "best_estimate": ()}
    migrated = {
        "loads": [load.state() for load in loads],
        "progress": progress,
        "spent": state["spent"],
    }
    if "module" not in state:
        return migrated
    if isinstance(plan.schedule, Descent):
        return migrated | {"module": state["module"]}
    progress["earlier_steps"] += state["module"]["steps"]
    progress["start"] = _network_function(state, loads, plan).state()
    return migrated


def _network_function(state: dict[str, Any], loads: list[Load], plan: Plan) -> Separated:
    kind, progress = plan.features, state["progress"]
    if isinstance(kind, GradedPolynomials):  # Format 1 had one polynomial between boxes' ends.
        kind = Polynomials(plan.equation, plan.device, plan.settings.quadrature, None, False)
    mesh, random = kind.mesh(progress["digits"]), plan.random
    network = plan.network_class(kind.features(mesh, random), progress["rank"], random)
    network.load_state_dict(state["module"]["network"])
    scale = plan.right_hand_side(loads).scale
    return network.function(kind.grid(mesh)).times(scale)
