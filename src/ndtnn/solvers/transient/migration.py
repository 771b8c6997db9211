"""The state of a run in time from checkpoint format 2, which stored attributes by their names."""

from typing import Any

from ndtnn.solvers.migration import format_from_2

_STATE = {
    "time": "time",
    "amplitude": "size",
    "offset": "level",
    "norm": "norm",
    "peak_amplitude": "largest",
    "slowest_rate": "slowest",
    "decay_rate": "decay",
    "observed_rate": "trend",
    "e_foldings": "folds",
    "floor": "floor",
    "layer_norm": "expected",
}


def transient_from_2(state: dict[str, Any]) -> dict[str, Any]:
    """What `TransientSolver.restore` takes. A number that an early writer lacked is zero."""
    now, control = state["now"], state["control"]
    return {
        "now": {new: now.get(old, 0.0) for new, old in _STATE.items()} | {"shape": state["shape"]},
        "trajectory": state["trajectory"],
        "errors": state["ledger"],
        "controller": {
            "order": control["order"],
            "length": control["length"],
            "layer_end": control["horizon"],
            "last_step": control["last"],
            "idle_steps": now.get("idle", 0),
            "idle_length": now.get("idle_length", 0.0),
        },
        "format": state["block"] and format_from_2(state["block"]),
        "refits": state.get("refits", []),
        "limit": state["limit"],
    }
