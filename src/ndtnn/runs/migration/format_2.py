"""Format 2, which stored attribute names and tuples, turned into format 3's named fields."""

from itertools import zip_longest
from typing import Any

from ndtnn.planning.plan import Plan
from ndtnn.solvers.transient.migration import transient_from_2

State = dict[str, Any]

ESTIMATE_FIELDS = ("total", "solver", "data", "rounding", "h1", "operator_fit")


def from_format_2(state: State, plan: Plan) -> State:
    question: State = {}  # A run in time or for modes saved nothing before its first step.
    if "progress" in state:
        question = _steady(state, plan)
    elif "evolution" in state:
        question = _transient(state["evolution"])
    elif "pairs" in state:
        question = {"solver": _eigensolver(state["pairs"], plan)}
    return {"loads": state["loads"], "seconds": state["spent"], "question": question}


def _steady_solver(state: State, plan: Plan) -> State:
    """The state of a stage's solver, or of the estimator's reference solver."""
    return state


def _eigensolver(state: State, plan: Plan) -> State:
    return state


def _transient(state: State) -> State:
    return {
        "solver": transient_from_2(state["state"]),
        "tolerance": state["tolerance"],
        "lowest_eigenvalue": state["slowest"],
        "earlier_steps": state["earlier_steps"],
        "attempt": state["tries"],
    }


def _steady(state: State, plan: Plan) -> State:
    question = {"progress": _progress(state["progress"])}
    if module := state.get("module"):
        if "refiner" in module:
            solver = _steady_solver(module["refiner"], plan)
            question["stage"] = {"solver": solver, "stop_reason": module["stop_reason"]}
        else:
            question["stage"] = _network_stage(module)
    if estimator := state.get("estimator"):
        reference = estimator["reference"] and _steady_solver(estimator["reference"], plan)
        question["estimator"] = estimator | {"reference": reference}
    return question


def _progress(state: State) -> State:
    best = {
        "function": state["best"],
        "estimate": _estimate(state["best_estimate"]),
        "figures": state["best_metrics"],
    }
    return {
        "rank": state["rank"],
        "digits": state["digits"],
        "stage": state["stage"],
        "earlier_steps": state["earlier_steps"],
        "idle_stages": state["idle_stages"],
        "checks": [{"step": step, "estimate": _estimate(found)} for step, found in state["checks"]],
        "warm_start": state["start"],
        "best": best if state["best"] else None,
        "rounding_share": state.get("rounding_share", 1.0),
    }


def _estimate(values: tuple[float, ...]) -> State:
    return dict(zip_longest(ESTIMATE_FIELDS, values, fillvalue=0.0))  # type: ignore[arg-type]


def _network_stage(state: State) -> State:
    module = {
        "weights": state["network"],
        "optimizers": state["steppers"],
        "steps": state["steps"],
        "stop_reason": state["stop_reason"],
        "order": state["order"],
        "last_loss": state["last_loss"],
        "best_loss": state["best_loss"],
        "best_weights": state["best"],
    }
    mesh = [
        [{"interval": interval, "width": width} for interval, width in axis]
        for axis in state.get("layout", ())  # Format 1 stored none, and the plan makes it again.
    ]
    sweeps = {"cores": state["cores"], "space": state["space"]} if "space" in state else {}
    return {"mesh": mesh, "module": module, "loss_scale": state["loss_scale"], **sweeps}
