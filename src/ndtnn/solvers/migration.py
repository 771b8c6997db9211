"""The states of the formats and of the solvers in checkpoint format 2, turned into format 3."""

import math
from typing import Any

from ndtnn.adaptivity.budget import TRUNCATION
from ndtnn.adaptivity.stopping import REMAINDERS, Convergence

State = dict[str, Any]


def format_from_2(state: State) -> State:
    """The block of a run in time, or of a search for modes."""
    mesh, finer = state["layouts"]
    common = {"mesh": mesh, "finer": finer, "sweeps": state["passes"], "tolerance": None}
    if "block" in state:
        return common | {"block": state["block"]}
    cores = state["cores"]
    ranks = state.get("ranks") or [[], *([core.shape[-1]] for core in cores[:-1]), []]
    own = {"cores": cores, "bases": state["space"], "turned": state["turned"], "ranks": ranks}
    return common | own


def steady_from_2(state: State) -> State:
    """The error of the last step carries over. That of the mesh is measured anew."""
    convergence = Convergence(least_remainder=REMAINDERS[1])
    is_full = "cores" not in state and "trains" not in state
    is_compressed = is_full or state.get("trimmed")
    return {
        "format": _block_of_one(state),
        "convergence": convergence.state(),
        "tolerance": state["tolerance"],
        "steps": state["steps"],
        "error": state["error"],
        "energy": state["energy"],
        "limit": state["limit"],
        "magnification": state["exposure"],
        "storage": TRUNCATION * state["tolerance"] / state["exposure"] if is_compressed else 0.0,
    }


def eigen_from_2(state: State) -> State:
    """Format 2 did not search for lower modes, so that is still to do."""
    kept = {key: state[key] for key in ("steps", "error", "values", "limit", "interim")}
    search = {"is_searched": False, "failed_searches": 0}
    convergence = Convergence(changes=state["convergence"]["changes"] or [math.inf]).state()
    return kept | search | {"format": format_from_2(state["block"]), "convergence": convergence}


def _block_of_one(state: State) -> State:
    state = state | {"passes": state["steps"]}
    if "trains" in state:
        return format_from_2(state | {"block": None}) | {
            "trains": [_block_of_one(train) for train, _ in state["trains"]],
            "shares": [size / (state["size"] or size or 1) for _, size in state["trains"]],
            **{key: state[key] for key in ("changes", "rate", "storage")},
        }
    if "cores" in state:
        return format_from_2(state | {"cores": [state["cores"][0][None], *state["cores"][1:]]})
    if "vector" in state:
        return format_from_2(state | {"block": state["vector"][None]})
    cores = state["function"]["cores"]  # One of them is the whole masked tensor.
    return format_from_2(state | {"block": cores[min(1, len(cores) - 1)].reshape(1, -1)})
