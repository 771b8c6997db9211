"""Format 2, which stored attribute names and tuples, turned into format 3's named fields."""

from typing import Any

from ndtnn.solvers.migration import eigen_from_2, steady_from_2
from ndtnn.solvers.transient.migration import transient_from_2

State = dict[str, Any]

ESTIMATE_FIELDS = ("total", "solver", "data", "rounding", "h1", "operator_fit")


def from_format_2(state: State) -> State:
    question: State = {}  # A run in time or for modes saved nothing before its first step.
    if "progress" in state:
        question = _steady(state)
    elif "evolution" in state:
        question = _transient(state["evolution"])
    elif "pairs" in state:
        question = {"solver": eigen_from_2(state["pairs"])}
    return {"loads": state["loads"], "seconds": state["spent"], "question": question}


def _transient(state: State) -> State:
    return {
        "solver": transient_from_2(state["state"]),
        "tolerance": state["tolerance"],
        "lowest_eigenvalue": state["slowest"],
        "earlier_steps": state["earlier_steps"],
        "attempt": state["tries"],
    }


def _steady(state: State) -> State:
    question = {"progress": _progress(state["progress"])}
    if module := state.get("module"):
        if "refiner" in module:
            solver = steady_from_2(module["refiner"])
            question["stage"] = {"solver": solver, "stop_reason": module["stop_reason"]}
        else:
            question["stage"] = _network_stage(module)
    if estimator := state.get("estimator"):
        reference = estimator["reference"] and steady_from_2(estimator["reference"])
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
    return dict.fromkeys(ESTIMATE_FIELDS, 0.0) | dict(zip(ESTIMATE_FIELDS, values, strict=False))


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
