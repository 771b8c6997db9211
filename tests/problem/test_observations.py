"""Reading `observations`, and their refusals."""

import numpy as np
import pytest
import torch

from ndtnn.errors import InputError
from ndtnn.grids.shape import Shape
from ndtnn.problem.description import read_case

STEADY = {
    "dim": 1,
    "delta": 0,
    "boundary": "neumann",
    "source": "k",
    "parameters": {"k": {"start": 1}},
}
TIMED = STEADY | {"time": 60, "initial": 0}
MODES = {"dim": 1, "delta": 0, "boundary": "neumann", "modes": 3}


def read(tmp_path, problem, table, **more):
    if isinstance(table, str):
        (tmp_path / "t.csv").write_text(table.replace("|", "\n"), encoding="utf-8")
        table = str(tmp_path / "t.csv")
    return read_case(problem | {"observations": {"samples": table, **more} if more else table})


def rows(case):
    found = case.observations
    parts = (found.modes, found.points, found.times, found.values, found.sigmas)
    return np.column_stack([part for part in parts if part is not None]).tolist()


@pytest.mark.parametrize(
    "table",
    [
        "x,t,u,sigma|0.5,60,7,0.25|0,0,8,2",
        "0.5 60 7 0.25|0 0 8 2",
        "0,5;60;7;0,25|0;0;8;2",
        "Run 4||σ (K);T (K);time (s);x (m)|0,25;7;60;0,5|2;8;0;0",
        "t,depth,T,T_err|60,0.5,7,0.25|0,0,8,2",
        "sensor,x,seconds,u,du|a,0.5,60,7,0.25|b,0,0,8,2",
        "x,x_err,t,u,Std. Dev.|0.5,9,60,7,0.25|0,9,0,8,2",
        "X,T,U,SIGMA|0.5,60,7,0.25|0,0,8,2",
        "error,temperature,t,depth|0.25,7,60,0.5|2,8,0,0",
        "x,t,u,+/-|0.5,60,7,0.25|0,0,8,2",
        "date,x,u,uncertainty|2024-03-01 13:01,0.5,7,0.25|2024-03-01 13:00,0,8,2",
        "0.5,2024-03-01 13:01,7,0.25|0,2024-03-01 13:00,8,2",
        [[0.5, 60, 7, 0.25], [0, 0, 8, 2]],
        torch.tensor([[0.5, 60, 7, 0.25], [0, 0, 8, 2]]),
        {"std": [0.25, 2], "u": torch.tensor([7, 8]), "t": np.array([60, 0]), "x": (0.5, 0)},
    ],
)
def test_the_forms_of_a_table(tmp_path, table):
    assert rows(read(tmp_path, TIMED, table)) == [[0.5, 60, 7, 0.25], [0, 0, 8, 2]]


@pytest.mark.parametrize(
    ("problem", "table", "more", "expected"),
    [
        (STEADY, "0.5,7", {}, [[0.5, 7]]),
        (STEADY, "0.5,7,2", {}, [[0.5, 7, 2]]),
        (STEADY, "x,y,error|0.5,7,2", {}, [[0.5, 7, 2]]),
        (STEADY, "x,u|0.5,7", {"sigma": "1/4"}, [[0.5, 7, 0.25]]),
        (STEADY, "x,sigma|0.5,7", {"column": "sigma"}, [[0.5, 7]]),
        (STEADY, "x,T,T_err,q,q_err|0.5,1,2,3,4", {"column": "q"}, [[0.5, 3, 4]]),
        (STEADY, "x,T,T_err,q|0.5,1,2,3", {"column": "q"}, [[0.5, 3]]),
        (STEADY, "x,u|1.00003,7", {}, [[1.00003, 7]]),
        (STEADY | {"periodic": "x", "boundary": None}, "x,u|-3.5,7", {}, [[-3.5, 7]]),
        (TIMED, {"x": 0.5, "t": [1, 2], "u": [7, 8]}, {}, [[0.5, 1, 7], [0.5, 2, 8]]),
        (TIMED, "0.5,30,7", {}, [[0.5, 30, 7]]),
        (TIMED, "x,u @ t=1,u @ t=2,sd|0.5,7,8,3", {}, [[0.5, 1, 7, 3], [0.5, 2, 8, 3]]),
        (MODES, "eigenvalue,Mode,sigma|40,2,1", {}, [[2, 40, 1]]),
        (MODES, "3 90|1 10", {}, [[3, 90], [1, 10]]),
        (MODES, np.array([10, 40]), {}, [[1, 10], [2, 40]]),
    ],
)
def test_which_column_is_which(tmp_path, problem, table, more, expected):
    assert rows(read(tmp_path, problem, table, **more)) == expected


TWO_FREE = STEADY | {"source": "k + q", "parameters": {"k": {"start": 1}, "q": {"start": 1}}}


@pytest.mark.parametrize(
    ("problem", "table", "message"),
    [
        (TWO_FREE, "x,u|0.5,7", "1 row.s. cannot determine 2 free"),
        (STEADY, "Title|x,u|0.5,7||1.5,7|2,7", r"line 5: \(1.5\) is outside the domain \(2 of 3"),
        (STEADY, [[0.5, 7], [-1, 7]], r"row at index 1: \(-1\) is outside"),
        (STEADY | {"domain": [[[0, "k"]]]}, "x,u|1.5,7", "judged at the start of k"),
        (TIMED, "x,t,u|0.5,61,7", "line 2: t = 61 is outside the span, 0 to 60"),
        (TIMED, "x,u|0.5,7", "the table has none; add a column t"),
        (TIMED, "x,u,sigma|0.5,7,1", "the table has none; add a column t"),
        (TIMED, "t,u1,u2|1,0.5,0.7", "does not say where"),
        (TIMED, "t,u|1,0.5", "does not say where"),
        (STEADY, "x,t,u|0.5,1,7", "has times, but the problem has none"),
        (STEADY, "x,u,sigma|0.5,7,1|0.5,7,0", "line 3: sigma is 0"),
        (STEADY, "x,u,v|0.5,7,1", "perhaps a column 'sigma'"),
        (STEADY, "x,sigma|0.5,7", "no column of values"),
        (STEADY, "x,u,std,error|0.5,7,1,1", "both hold a sigma"),
        (STEADY, np.zeros((1_000_001, 2)), "the limit is 1000000"),
        (STEADY, {"sample": "t.csv"}, "unknown key 'sample'"),
        (MODES, "mode,value|4,1", "line 2: there is no mode 4"),
        (MODES, "x,u|0.5,1", "there is no mode 0.5"),
    ],
)
def test_refusals(tmp_path, problem, table, message):
    with pytest.raises(InputError, match=f"observations: .*{message}"):
        read(tmp_path, problem, table)


def test_a_row_must_be_inside_a_curved_domain(tmp_path):
    disc = STEADY | {"dim": 2, "domain": [-1, 1], "inside": "x^2 + y^2 < 1"}
    with pytest.raises(InputError, match=r"line 3: \(0.8, 0.8\) is outside the domain;"):
        Shape.of(read(tmp_path, disc, "x,y,u|0.3827,0.9239,0|0.8,0.8,0"), torch.device("cpu"))


@pytest.mark.parametrize("written", ["{}", "{{samples: {}}}", "\n  samples: {}", "“{}”"])
def test_a_file_is_found_beside_its_problem_and_read_once_on_the_same_clock(tmp_path, written):
    name = "run\u20131\u2019s k.csv"
    (tmp_path / name).write_text("x,time,u\n0.5,2024-03-01 13:00:20,7\n")
    (tmp_path / "q.csv").write_text("time,q\n2024-03-01 13:00,1\n2024-03-01 13:01,2\n")
    (tmp_path / "p.yaml").write_text(
        "dim: 1\n"
        "boundary: neumann\ntime: 60\ninitial: k\nparameters: {k: 1}\nsource: {samples: q.csv}\n"
        f"observations: {written.format(name)}\n",
        encoding="utf-8",
    )
    case = read_case(tmp_path / "p.yaml")
    assert rows(case) == [[0.5, 20, 7]]
    (tmp_path / name).unlink()
    assert case.at({"k": 2}).observations is None
