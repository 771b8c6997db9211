"""`delta: 0`, `exact: local`, and what a run says of the gap between them."""

import numpy as np
import pytest

import ndtnn
from ndtnn import InputError
from ndtnn.jobs.table import table
from ndtnn.results.multirun import JobRecord, Multirun
from ndtnn.results.report import report_page

ROD = {"dim": 1, "conductivity": 2, "source": 4, "boundary": "dirichlet"}
ERRORS = ("l2_error", "h1_error")


def test_the_setting_overrides_the_files_delta():
    local = ndtnn.solve(ROD | {"delta": 0.1}, delta=0)
    assert (local.delta, "note" in local.metrics) == (0, False)
    assert [local(0.5), local.flux(1)] == pytest.approx([0.25, 4])
    nonlocal_ = ndtnn.solve(ROD | {"delta": 0}, delta=0.1, model="tensor_train")
    assert nonlocal_(0.5) > 0.26
    assert not nonlocal_.metrics["warnings"]
    [note] = (line for line in table(nonlocal_.metrics) if line.startswith("Note: "))
    assert "gap to the local equation" in note
    assert "exact: local" in note


@pytest.mark.parametrize(
    ("problem", "exact"),
    [
        (
            {"dim": 3, "boundary": "neumann", "source": "3 * pi^2 * prod(cos(pi * x[i]))"},
            "prod(cos(pi * x[i]))",
        ),
        (
            {"dim": 1, "boundary": "dirichlet", "source": 0, "initial": "sin(pi*x)", "time": 0.1},
            "sin(pi*x) * exp(-pi^2 * t)",
        ),
    ],
)
def test_the_local_solution_measures_what_the_known_one_does(problem, exact):
    local, known = (
        ndtnn.solve(problem | {"exact": own}, delta=0.1, model="tensor_train").metrics
        for own in ("local", exact)
    )
    assert [local[key] for key in ERRORS] == pytest.approx([known[key] for key in ERRORS], rel=1e-3)
    assert local["local_error_estimate"] < 1e-5
    assert not {"note"} & {*local, *known}


def test_a_sweep_through_zero_gives_the_order():
    jobs = []
    for delta in (0, 0.01, 0.02):
        u = ndtnn.solve(ROD | {"exact": "local"}, delta=delta, model="tensor_train")
        jobs.append(JobRecord({"delta": str(delta)}, "finished", metrics=u.metrics))
    none, small, large = (job.metrics["l2_error"] for job in jobs)
    assert (none, large / small) == (0, pytest.approx(2, rel=0.05))
    assert f"<td>{np.log2(large / small):.2f}</td>" in report_page(Multirun("", jobs, ["delta"]))


@pytest.mark.parametrize(
    ("changes", "settings", "message"),
    [
        ({"delta": -1}, {}, "or 0 for the local equation"),
        ({"exact": "local", "source": "exact"}, {}, "only from an 'exact' formula"),
        ({"exact": "local", "time": 1}, {}, "initial"),
        ({"exact": "local", "operator": {"laplacian": 1}}, {}, "limit of the paper's model"),
        ({"operator": {"laplacian": 1}}, {"delta": 0}, "delta is not served with an 'operator'"),
        ({}, {"delta": 0, "optimizer": "adam_lbfgs"}, "not served with delta=0"),
    ],
)
def test_refusal(changes, settings, message):
    with pytest.raises(InputError, match=message):
        ndtnn.solve(ROD | changes, **settings)
