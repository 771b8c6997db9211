"""Solving from Python: the code of `train.py`, without Hydra, wandb or files."""

import warnings
from typing import Any

import torch

from ndtnn.errors import AccuracyWarning
from ndtnn.planning.planning import plan_for
from ndtnn.planning.settings import Settings, read_settings
from ndtnn.problem.description import ProblemLike, read_case
from ndtnn.results.solution import Solution


def solve(problem: ProblemLike, delta: float | None = None, **settings: Any) -> Solution:
    """Solve a built-in problem (by name), a problem file (by path), a mapping or a `Problem`.

    The settings are the keys of `train.py`, such as `dim=10`, `tolerance=1e-6` and
    `model="tensor_train"`. A group's own keys go in a mapping: `model={"rank": 20}`.
    `delta` defaults to the problem's own, or else to 0.05. With 0, the local equation is solved.

    Raises `InputError` for bad input. A doubtful answer comes with an `AccuracyWarning`.
    """
    checked = read_settings({"delta": delta, **settings}, Settings)
    with torch.inference_mode(False), torch.no_grad():
        plan = plan_for(read_case(problem, checked.dim, **checked.entries), checked)
        # Lightning takes seconds to import, which a refusal should not wait for.
        from ndtnn.runs.choice import run_for

        solution = run_for(plan).solve()
    for message in solution.metrics["warnings"].splitlines():
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return solution
