"""Fluxes at any time, from the solution and in the history."""

import csv
import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from dense_materials import Material, Rule, constant
from support import ROOT, train, wandb_items, wandb_records

import ndtnn
from ndtnn import InputError
from ndtnn.tensors.trajectory import Trajectory

HELD = {"dim": 1, "boundary": "dirichlet", "initial": "sin(pi*x)", "time": 0.1}


def test_each_kind_of_rule_against_a_dense_solve(tmp_path):
    """All data are multiplied by cos 7t, so each dense mode has a closed form."""
    rules = [
        {"where": "x = 0", "dirichlet": "(1 + y) * cos(7*t)"},
        {"where": "x = 1", "robin": "2 + y", "ambient": "3 * cos(7*t)"},
        {"neumann": "x * cos(7*t)"},
    ]
    problem = {"domain": [[[0, 1], [0, 0.5]]], "conductivity": "1 + x", "boundary": rules}
    solved = ndtnn.solve(problem | {"initial": 1, "time": [1, 1.5]}, delta=0.2)
    dense_rules = [
        Rule("dirichlet", [[[0, 0], [0, 0.5]]], lambda p: 1 + p[:, 1]),
        Rule("robin", [[[1, 1], [0, 0.5]]], constant(3), lambda p: 2 + p[:, 1]),
        Rule("neumann", [[[0, 1], [0, 0]], [[0, 1], [0.5, 0.5]]], lambda p: p[:, 0]),
    ]
    dense = Material(problem["domain"], 0.2, dense_rules, conductivity=lambda p: 1 + p[:, 0])
    diagonal, links, load, mass = dense.rows(dense.nodes)
    roots = np.sqrt(dense.weights * mass)
    rates, modes = np.linalg.eigh((roots / mass)[:, None] * (np.diag(diagonal) - links) / roots)
    waves = (roots * load / mass) @ modes / (rates + 7j)

    def expected(t):
        start = roots @ modes - (waves * np.exp(7j)).real
        u = modes @ (start * np.exp(-rates * (t - 1)) + (waves * np.exp(7j * t)).real) / roots
        terms = (dense.pull_and_push(rule, dense.nodes) for rule in dense_rules)
        return [dense.weights @ (pull * u - push * np.cos(7 * t)) for pull, push in terms]

    times = np.linspace(1.01, 1.5, 15)
    known = np.array([*map(expected, times)]).T
    for u in (solved, ndtnn.load(solved.save(tmp_path)), pickle.loads(pickle.dumps(solved))):
        np.testing.assert_allclose([u.flux(k, t=times) for k in (1, 2, 3)], known, atol=1e-4)
        assert u.flux(2) == u.flux(2, t=1.5) == u.metrics["flux_2"]


def test_a_stiff_wall_does_not_magnify_the_error_of_a_loose_tolerance():
    """u = exp(−3x) cos(18t − 3x) solves the local equation. The wall's stiffness is 1e4."""
    rules = [{"where": "x = 0", "dirichlet": "exact"}, "neumann"]
    problem = {"dim": 1, "exact": "exp(-3*x) * cos(18*t - 3*x)", "time": 1, "boundary": rules}
    u, t = ndtnn.solve(problem, delta=1e-4, tolerance=1e-3), np.linspace(0.02, 1, 50)
    np.testing.assert_allclose(u.flux(1, t), 3 * (np.sin(18 * t) - np.cos(18 * t)), atol=0.02)


def test_the_history_and_wandb_have_the_fluxes_at_every_step(tmp_path, no_pictures):
    """The local fluxes, from a series, are 0.8008 and 1.2435."""
    file, run = tmp_path / "p.yaml", tmp_path / "run"
    file.write_text(
        "domain: [[[0, 2], [0, 1]]]\ninitial: 0\ntime: 1\ndelta: 0.002\nboundary:\n"
        "- {where: y = 1, neumann: sin(pi*t)}\n- {where: y = 0, dirichlet: 0}\n- {neumann: 0}"
    )
    assert train(f"problem_file={file}", "tolerance=1e-4", f"hydra.run.dir={run}") == 0
    u, records = ndtnn.load(run), wandb_records(run)
    assert u.flux(2, t=[0.5, 1]) == pytest.approx([0.8008, 1.2435], abs=2e-3)
    logged = [wandb_items(one.history.item) for one in records if one.HasField("history")]
    for rows in (csv.DictReader((run / "history.csv").read_text().splitlines()), logged):
        curve = {float(row["t"]): float(row["flux_2"]) for row in rows if "t" in row}
        assert curve == pytest.approx({t: u.flux(2, t) for t in u.times[1:]})


def test_a_steady_solution():
    rules = [{"where": "x = 0", "dirichlet": 0}, {"dirichlet": 3}]
    u = ndtnn.solve({"dim": 1, "boundary": rules}, delta=1e-3, model="tensor_train")
    assert [u.flux(1), u.flux(2)] == pytest.approx([3, -3], rel=3e-3)
    for k in (0, 3, 1.5, "left"):
        with pytest.raises(InputError, match="has rules 1 to 2"):
            u.flux(k)
    with pytest.raises(InputError, match="does not depend on time"):
        u.flux(1, t=0)


def test_older_files_give_what_their_metrics_have():
    def stored(name):
        return ndtnn.load(ROOT / f"tests/data/{name}.pt")

    for u in map(stored, ["format_2/materials", "format_2/unions/cells_motion"]):
        assert u.flux(1) == u.metrics["flux_1"]
    assert u.flux(1, t=u.times[-1]) == u.flux(1)
    with pytest.raises(InputError, match="kept only the final time's fluxes"):
        u.flux(1, t=u.times[-1] / 2)
    with pytest.raises(InputError, match="an earlier ndtnn stored it"):
        stored("format_1").flux(1)
    with pytest.raises(InputError, match="an 'operator' has none"):
        stored("format_2/operator").flux(1)


def test_a_resumed_older_run_has_the_fluxes_of_its_later_steps():
    whole = ndtnn.solve(HELD, tolerance=1e-3)._family.trajectory
    mixed = replace(whole, steps=[whole.steps[0]._replace(fluxes=()), *whole.steps[1:]])
    restored = Trajectory.from_state(mixed.to(torch.device("cpu")).state())
    assert restored.fluxes(0) == []
    assert restored.fluxes(0.07) == whole.fluxes(0.07) != []
