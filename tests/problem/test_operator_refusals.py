"""What cannot be solved with an `operator` is refused by name, with the fix, before training."""

import re

import numpy as np
import pytest

import ndtnn

FRACTIONAL = {"dim": 2, "operator": {"fractional": 0.5}, "exterior": 0, "source": 1}
INSULATED = {"operator": {"gaussian": 0.1}, "exterior": "insulated"}
APART = [[[0, 1], [0, 1]], [[2, 3], [0, 1]]]
APART_4D = {"dim": 4, "domain": [it + [[0, 1]] * 2 for it in APART]}


@pytest.fixture(autouse=True)
def no_training(monkeypatch):
    monkeypatch.setattr("ndtnn.runs.choice.run_for", lambda _: pytest.fail("it was accepted"))


def assert_refused(message, problem, **settings):
    """In the message, … stands for any text."""
    with pytest.raises(ndtnn.InputError, match=".*".join(map(re.escape, message.split("…")))):
        ndtnn.solve(FRACTIONAL | problem, **settings)


@pytest.mark.parametrize(
    ("operator", "message"),
    [
        ({"fractional": 0}, "between 0 and 1"),
        ({"fractional": 1}, "for 1, use 'laplacian'"),
        ({"fractional": 1.5}, "halve an order"),
        ({"fractional": 0.5, "tempering": -1}, "tempering…negative"),
        ({"fractional": 0.5, "weight": -1}, "weight…negative"),
        ({"fractional": 0.5, "weight": 0}, "a weight above 0"),
        ({"fractional": 0.5, "gaussian": 1}, "it has fractional and gaussian"),
        ([{"laplacian": 1}, {"gaussian": 0}], "part 2…above 0"),
        ({"gaussian": 1, "tempering": 1}, "belongs to a fractional part"),
        ({"fractionl": 0.5}, "fractional"),
        ({"kernel": "-exp(-r)"}, "negative…without the minus sign"),
        ({"kernel": lambda r: np.cos(9 * r) * np.exp(-r)}, "negative at r"),
        ({"kernel": "r^-2.5"}, "singular…use 'fractional"),
        ({"kernel": "log(r)^2 * exp(-r)"}, "singular"),
        ({"kernel": "1 / (1 + r)"}, "falls too slowly"),
        ({"kernel": 0}, "zero everywhere"),
    ],
)
def test_an_operator(operator, message):
    assert_refused(message, {"operator": operator})


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        ({"boundary": "dirichlet"}, "'boundary'…as 'exterior'"),
        ({"delta": 0.1}, "'delta'…leave it out"),
        ({"exterior": None}, "add 'exterior: 0'"),
        ({"operator": None, "boundary": "dirichlet"}, "exterior…operator"),
        ({"exterior": "x^2"}, "grows too fast…cut it off"),
        ({"exterior": "insulated", "reaction": 1}, "not served with a fractional part"),
        ({**INSULATED, "exterior": {"samples": np.eye(30, 3)}}, "only as a series in time"),
        ({"capacity": 0}, "above 0"),
        ({"dim": 30, "capacity": "sum(x[i]) - 1", "time": 1, "initial": 0}, "capacity is -1 at"),
        ({"capacity": lambda x: x[:, 0] - 0.5, "time": 1, "initial": 0}, "capacity is -0.5 at"),
        ({"source": None, "exact": "x"}, "not derived from 'exact'"),
        ({**INSULATED, "boundary": "neumann"}, "no 'laplacian' part…'exterior'"),
        ({"operator": {"laplacian": 1}, "exterior": None}, "or give the faces their rules"),
        (
            {
                "operator": [{"laplacian": 1}, {"gaussian": 1}],
                "boundary": "neumann",
                "exterior": None,
            },
            "jumps need the value outside the domain",
        ),
        (
            APART_4D | {"operator": {"laplacian": 1}, "boundary": "neumann", "reaction": 1},
            "a Neumann, Robin or outflow face inside the bounding box is served only up to",
        ),
        (
            {"dim": 4, "domain": [[[2 * k, 2 * k + 1]] * 4 for k in range(9)]}
            | {"source": 0, "modes": 1},
            "more than 8 largest boxes",
        ),
        (
            APART_4D | INSULATED | {"operator": {"laplacian": 1}, "reaction": 1},
            "'exterior: insulated' is served only up to dimension 3",
        ),
        (
            {"dim": 4, "domain": [[[2 * k, 2 * k + 1]] * 4 for k in range(33)]},
            "more than 32 largest boxes…use one box",
        ),
    ],
)
def test_a_problem(problem, message):
    assert_refused(message, problem)


@pytest.mark.parametrize(
    ("settings", "name"),
    [
        ({"delta": 0.1}, "delta"),
        ({"kernel": {"s": 3}}, "kernel.s"),
        ({"optimizer": "adam_lbfgs"}, "optimizer=adam_lbfgs"),
        ({"model": {"features": "sine"}}, "model.features=sine"),
        ({"model": {"width": 20}}, "model.width"),
        ({"model": {"depth": 2}}, "model.depth"),
        ({"quadrature": {"points": 8}}, "quadrature"),
        ({"model": {"rank": 4}}, "model.rank"),
        ({"model": {"max_rank": 4}}, "model.max_rank"),
    ],
)
def test_a_setting(settings, name):
    assert_refused(f"{name} is not served…leave it out", {"domain": APART}, **settings)
