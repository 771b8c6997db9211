"""Solving from Python: the code of `train.py`, without Hydra, wandb or files."""

import warnings
from typing import Any

import torch

from ndtnn.errors import AccuracyWarning
from ndtnn.planning.planning import plan_for
from ndtnn.planning.settings import Settings, read_settings
from ndtnn.problem.description import ProblemLike, read_case
from ndtnn.problem.detached import Detacher
from ndtnn.results.solution import Solution, taped
from ndtnn.results.tape import Tape
from ndtnn.tensors.quadrature import temporary_stencils


def solve(problem: ProblemLike, delta: float | None = None, **settings: Any) -> Solution:
    """Solve a built-in problem (by name), a problem file (by path), a mapping or a `Problem`.

    The settings are the keys of `train.py`, such as `dim=10`, `tolerance=1e-6` and
    `model="tensor_train"`. A group's own keys go in a mapping: `model={"rank": 20}`.
    `delta` defaults to the problem's own, or else to 0.05. With 0, the local equation is solved.

    The solution is differentiable in those `parameters` that are tensors and require grad.

    Raises `InputError` for bad input. A doubtful answer comes with an `AccuracyWarning`.
    """
    detacher = Detacher()
    checked = read_settings(detacher.entries({"delta": delta, **settings}), Settings)
    with torch.inference_mode(False), torch.no_grad(), temporary_stencils():
        case = read_case(detacher.problem(problem), checked.dim, **checked.entries)
        tensors = detacher.tracked(case)
        detacher.try_functions(case)
        for message in detacher.messages.values():
            warnings.warn(message, stacklevel=2)
        plan = plan_for(case, checked)
        # Lightning takes seconds to import, which a refusal should not wait for.
        from ndtnn.runs.choice import run_for
        from ndtnn.runs.gradients.backward import Backward
        from ndtnn.runs.nearby import Solved

        run = run_for(plan)
        solution = run.solve()
    for message in solution.metrics["warnings"].splitlines():
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    if not tensors:
        return solution
    return taped(solution, Tape(tensors, Backward(Solved(run, solution), list(tensors))))
