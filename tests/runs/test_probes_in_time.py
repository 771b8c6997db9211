"""Probes in time in many dimensions, which get runs of their own under the adjoint's weights."""

import math
import pickle
from itertools import count

import numpy as np
import pytest
import torch

from ndtnn.equations.cells import constant_on_cells
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.formats.train.adjoint_weights import LONGEST_STEP, AdjointWeight, adjoint_stages
from ndtnn.planning.plan import Plan
from ndtnn.planning.settings import Settings
from ndtnn.problem.description import read_case
from ndtnn.reporting.probing import ProbeValues
from ndtnn.runs.choice import run_for
from ndtnn.runs.probe_runs import ProbeRuns
from ndtnn.solvers.transient.solver import TransientSolver
from ndtnn.solvers.transient.step_solve import SolvedStep, StepSolver
from ndtnn.tensors.algebra import norm, plus_constant, rounded
from ndtnn.tensors.measure import measured_under
from ndtnn.tensors.quadrature import Panels
from ndtnn.tensors.separated import Separated
from ndtnn.training.solver_module import SolverModule

# The bump has a thousandth of the norm, and at the probe most of the value.
BUMP = {
    "dim": 8,
    "domain": [-12, 12],
    "operator": {"laplacian": 1},
    "exterior": "insulated",
    "initial": "1 + 50*exp(-sum((x[i] - 0.5)^2)/2)",
    "time": 0.6,
    "probes": ["centre"],
}
AT_THE_CENTRE = 1 + 50 * (math.sqrt(2 / 4.4) * math.exp(-0.25 / 4.4)) ** 8


def test_a_bump_that_the_norm_does_not_see_reaches_its_probe_also_if_resumed(monkeypatch):
    plan, states = Plan(read_case(BUMP), Settings(tolerance=1e-2)), []
    run, step = run_for(plan), SolverModule.training_step

    def remembering(module, batch):
        step(module, batch)
        states.append(pickle.dumps(run.state()))

    with monkeypatch.context() as patch:
        patch.setattr(SolverModule, "training_step", remembering)
        u = run.solve()
    assert abs(u([0.0] * 8) / AT_THE_CENTRE - 1) > 0.1
    assert abs(u.probes[0] / AT_THE_CENTRE - 1) < 3 * u.metrics["probe_1_error"] < 3e-2
    assert u.metrics["tolerance_met"]

    state = pickle.loads(states[-2])
    assert state["question"]["probes"]["solver"]
    resumed = run_for(plan)
    resumed.restore(state)
    again = resumed.solve()
    assert again.probes[0] == pytest.approx(u.probes[0], rel=1e-8)
    assert again.metrics["steps"] == u.metrics["steps"]

    monkeypatch.setattr(ProbeRuns, "advance", lambda runs: False)
    late = run_for(plan)
    late.restore(state)
    metrics = late.solve().metrics
    assert (metrics["t"], metrics["limited_by"]) == (0.6, "probes")
    assert abs(metrics["probe_1"] - AT_THE_CENTRE) < 3 * metrics["probe_1_error"] * AT_THE_CENTRE


def test_a_tight_run_under_a_weight_keeps_its_tails_down_and_gives_up_if_its_steps_fail(
    monkeypatch,
):
    problem = BUMP | {"dim": 10, "domain": [-0.5, 0.5], "operator": {"laplacian": 0.005}, "time": 1}
    problem |= {"source": "u*(1 - u)", "initial": "exp(-sum(x[i]^2)/4)"}
    run = run_for(Plan(read_case(problem), Settings(tolerance=5e-7)))
    run.fit_data()
    plan = run.plan = run.plan.with_loads(run.loads)
    main = TransientSolver(run._problem_of(plan, run.loads, 0.0), plan.new_format, plan.target)
    unknown = ProbeValues(*torch.ones(3, 1, dtype=torch.float64))

    def finished():
        given = run.loads, main, run._problem_of, run.limit, unknown
        runs = ProbeRuns(plan, run.separator.parts(), *given)
        for _ in range(15):
            if runs.is_done:
                return runs.found
            runs.advance()
        pytest.fail("the run went on")

    value, error, _ = finished()
    assert abs(value / 0.9907841487 - 1) < error < 5e-7

    solve, tries = StepSolver.solve, count()

    def mostly_failing(solver, step, deadline):
        if next(tries) % 7 < 6:
            return SolvedStep(step, None, math.inf, 1.0, 1.0, "convergence")
        return solve(solver, step, deadline)

    monkeypatch.setattr(StepSolver, "solve", mostly_failing)
    assert finished() is unknown


def test_the_weights_move_upstream_and_widen_as_the_adjoint_does():
    dim, speeds = 40, np.linspace(-1, 1, 40)
    operator = [{"laplacian": 0.03}, {"advection": speeds.tolist()}]
    problem = {"dim": dim, "operator": operator, "periodic": ["x1"], "exterior": "insulated"}
    run = run_for(Plan(read_case(problem | {"initial": 1, "time": 0.1}), Settings()))
    run.fit_data()
    equation, point = run.plan.with_loads(run.loads).equation, np.r_[0.97, [0.5] * (dim - 1)]
    one = RightHandSide(constant_on_cells(equation.cells, run.plan.device), 1e-6)
    stages = adjoint_stages(equation, 0.1 * equation.rate, one, torch.tensor(point)[None])
    assert len(stages) > 1
    assert stages[-1].stop == 1
    for start, (stop, weight, longest) in zip([0, *(s.stop for s in stages)], stages, strict=False):
        left = 0.1 * (1 - (start + stop) / 2)
        assert weight.centre == pytest.approx((point - left * speeds) % 1, abs=3e-3)
        variance = 0.06 * max(left, 0.01, 0.1 * (stop - start))
        assert weight.spreads == pytest.approx([math.sqrt(variance)] * dim, rel=0.2)
        gained = 0.06 * 0.1 * min(longest, stop - start) / np.square(weight.spreads)
        assert np.linalg.norm(gained) < 1.1 * LONGEST_STEP


def test_rounding_under_a_weight_keeps_what_is_near_its_centre():
    dim, panels = 60, Panels(torch.linspace(0, 1, 5, dtype=torch.float64))
    bell = Separated.product([panels] * dim, [(-20 * (panels.nodes - 0.5) ** 2).exp()] * dim)
    u, centre = plus_constant(bell, 1.0), torch.full((1, dim), 0.5, dtype=torch.float64)
    assert float(rounded(u, 1e-8)(centre)) == pytest.approx(1)
    with measured_under(AdjointWeight([0.5] * dim, [0.02] * dim).on):
        assert float(rounded(u, 1e-8)(centre)) == pytest.approx(2)
        assert norm(Separated.one([Panels(panels.edges[::4], 3)] * dim)) == pytest.approx(1, 1e-4)
