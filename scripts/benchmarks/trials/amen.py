"""torchTT's `amen_solve`, with given settings or with a search for its fastest ones."""

import math
import signal
import sys
import time
import warnings
from typing import Any

import torch

from benchmarks.trials import known, timing
from benchmarks.trials.system import TrainSystem

with warnings.catch_warnings(action="ignore"):  # It warns if its C++ extension is not built.
    import torchtt

Options = dict[str, Any]  # Of `amen_solve`.
Trial = dict[str, Any]  # Its `error`, `seconds` and `options`.

# A Dirichlet system's residual is about its error, and a Neumann one's is far larger.
DIRICHLET_EPS, NEUMANN_EPS = 2, 70
CLOSE = 0.4  # An error between this share of the level and the level wastes little time.
AIM = 0.75
MAX_TRIALS = 5
VARIATIONS = ({"kickrank": 8}, {"local_iterations": 40, "resets": 2}, {"max_full": 100})


def solved(
    problem: str, dim: int, table: str, level: float, limit: float, options: Options, repeats: int
) -> Trial:
    system = TrainSystem(problem, dim, level)
    return timing.median(lambda: _trial(system, options, table, limit), repeats)


def tuned(problem: str, dim: int, table: str, level: float, limit: float, patience: float) -> Trial:
    """The fastest trial that reaches the level, or the most accurate one if none does."""
    system = TrainSystem(problem, dim, level)
    eps = level * (DIRICHLET_EPS if system.equation.model.walls else NEUMANN_EPS)
    options, trials = {"eps": eps, "local_iterations": 10, "resets": 1}, []

    def spent() -> float:
        return sum(trial["seconds"] for trial in trials)

    def best() -> Trial:
        return min(trials, key=lambda trial: (max(trial["error"], level), trial["seconds"]))

    for _ in range(MAX_TRIALS):
        trials.append(_trial(system, options, table, limit))
        excess = trials[-1]["error"] / level
        if CLOSE < excess <= 1 or math.isinf(excess) or spent() > patience:
            break
        options = options | {"eps": float(f"{options['eps'] * AIM / excess:.1e}")}
    if spent() < patience / 3:
        options = best()["options"]
        trials += [_trial(system, options | variation, table, limit) for variation in VARIATIONS]
    return best()


def _trial(system: TrainSystem, options: Options, table: str, limit: float) -> Trial:
    """Only `amen_solve` is timed. A solve that is cut off at `limit` has an infinite error."""
    operator, load = torchtt.TT(system.operator()), torchtt.TT(system.load())
    torch.manual_seed(0)
    signal.signal(signal.SIGALRM, _time_out)
    signal.setitimer(signal.ITIMER_REAL, limit)
    start = time.perf_counter()
    try:
        u = torchtt.solvers.amen_solve(operator, load, preconditioner="c", nswp=40, **options)
    except TimeoutError:
        u = None
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
    seconds = time.perf_counter() - start
    error = math.inf if u is None else known.error(system.function(u.cores), table)
    print(f"{seconds:6.1f} s  AMEn {options}: error {error:.1e}", file=sys.stderr)
    return {"error": error, "seconds": seconds, "options": options}


def _time_out(*_: object) -> None:
    raise TimeoutError
