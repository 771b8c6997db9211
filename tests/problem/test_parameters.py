"""Named parameters: where they may stand, how they are set, and what is refused."""

import json
import math

import numpy as np
import pytest
import torch
from support import run_main, train

import ndtnn
from ndtnn.cli import report
from ndtnn.problem.description import read_case
from ndtnn.problem.operators import Fractional, Gaussian
from ndtnn.problem.parameters import Parameter, read_parameters

ROD = {
    "parameters": {"Q": 10, "κ": "4/2", "length": 1},
    "domain": [[[0, "length"]]],
    "delta": 0,
    "conductivity": "κ",
    "source": "q",
    "boundary": [{"where": "x = length", "dirichlet": 0}, {"neumann": 0}],
}


def at(datum, *point):
    return float(datum(torch.tensor([point], dtype=torch.float64), torch.zeros(1).long()))


def test_a_solution_follows_its_parameters(tmp_path):
    u = ndtnn.solve(ROD, parameters={"q": np.float32(-3), "LENGTH": torch.tensor([2.0])})
    assert u([0.5]) == pytest.approx(-3 * (4 - 0.25) / 4)
    assert u.metrics["integral"] == pytest.approx(-4)
    assert ndtnn.load(u.save(tmp_path)).parameters == {"Q": -3, "κ": 2, "length": 2}


def test_they_stand_for_any_number_and_in_functions():
    parts = [{"fractional": "a", "weight": "2*a²"}, {"gaussian": ["a", 1], "shift": "-e3"}]
    problem = {"dim": 2, "operator": parts, "exterior": "a^e3", "time": "e3", "probes": [["a", 1]]}
    problem |= {"source": lambda e3, x, a: a + e3 * x[:, 0], "initial": "1e3 * a - e3^2"}
    case = read_case(problem | {"parameters": {"a": 0.1, "e3": 5}}).at({"a": 0.5, "e3": 2})
    assert case.operator == (Fractional(0.5, 0.5), Gaussian(1, (0.5, 1), (-2, -2)))
    assert (case.exterior, case.interval, case.probes) == (0.25, (0, 2), ((0.5, 1),))
    assert (at(case.source, 3, 0), at(case.evolving.initial, 0, 0)) == (6.5, 496)


def test_a_file_is_not_a_formula(tmp_path):
    np.save(tmp_path / "q.npy", [1.0, 2.0])
    (tmp_path / "q.csv").write_text("x,q\n0,1\n1,2\n")
    data = {"reaction": str(tmp_path / "q.npy")}
    data["conductivity"] = {"samples": str(tmp_path / "q.csv"), "column": "q"}
    assert read_case(ROD | data | {"boundary": {"dirichlet": "κ"}}).parameters[0].value == 10


def test_an_override_keeps_what_it_does_not_name():
    written = {"k": {"Start": 5, "range": [0.1, ".inf"]}, "h": {"start": 1}, "q": 2}
    overrides = {"K": {"start": 7}, "h": 3, "q": {"range": [None, 4]}}
    assert read_parameters(written, overrides) == (
        Parameter("k", 7, True, 0.1, math.inf),
        Parameter("h", 3),
        Parameter("q", 2, True, -math.inf, 4),
    )


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        *(({name: 1}, f"'{name}' would hide a coordinate") for name in ("x", "Z", "x12")),
        *(({name: 1}, f"'{name}' would hide a function") for name in ("exp", "sum", "smooth")),
        ({"D": 1}, "hide the dimension, since letter case does not matter; rename it"),
        ({"π": 1}, "hide a constant"),
        ({"t": 1}, "hide the time"),
        ({"2k": 1}, "is no name"),
        ({"lenght": 1}, "nothing uses 'lenght'; did you mean 'length'"),
        ({"colour": 1}, "nothing uses 'colour'; write it in a formula"),
        ({"a": 1, "A": 2}, "given twice"),
        ({"q": "x"}, "Q: expected a finite number"),
        ({"q": math.nan}, "Q: expected a finite number"),
        ({"q": torch.ones(3)}, "a parameter is one number"),
        ({"q": {"start": 5, "range": [0, 1]}}, "the start 5 is outside its range"),
        ({"q": {"start": 5, "range": [9, 1]}}, "lower end first"),
        ({"q": {"start": 5, "bounds": [1, 9]}}, "did you mean 'range'"),
        ({"w": {"range": [1, 9]}}, "needs a first guess"),
        ({f"c{k}": {"start": 0} for k in range(51)}, "the limit is 50"),
        ([1, 2], "expected 'name: value' entries"),
    ],
)
def test_refusals(parameters, message):
    with pytest.raises(ndtnn.InputError, match=message):
        ndtnn.solve(ROD, parameters=parameters)


def test_r_is_taken_only_beside_a_kernel():
    problem = {"parameters": {"r": 2}, "source": "r", "exterior": 0}
    assert at(read_case(problem | {"operator": {"gaussian": 1}}).source, 0, 0, 0) == 2
    with pytest.raises(ndtnn.InputError, match="hide a kernel's distance"):
        read_case(problem | {"operator": {"kernel": "exp(-r)"}})


def test_a_sweep_is_plotted_against_a_parameter(tmp_path, no_wandb, capsys):
    (file := tmp_path / "rod.yaml").write_text(json.dumps(ROD))
    sweep = tmp_path / "sweep"
    assert train("-m", f"problem_file={file}", "parameters.q=3,6", f"hydra.sweep.dir={sweep}") == 0
    found = [ndtnn.load(path).metrics["integral"] for path in sorted(sweep.glob("param*"))]
    assert found == pytest.approx([0.5, 1])
    assert run_main(report.main, str(sweep)) == 0
    assert "integral against parameters.q" in (sweep / "report.html").read_text(encoding="utf-8")

    capsys.readouterr()
    assert train(f"resume='{min(sweep.glob('param*'))}'", "parameters.length=2") != 0
    assert "started with another parameters.length" in capsys.readouterr().err
