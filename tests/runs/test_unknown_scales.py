"""Parameters whose values do not tell the scale on which they act, as 0 does not in SI units."""

import pytest
import torch

import ndtnn

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LINE = {"dim": 1, "delta": 0}
DOPED = LINE | {"boundary": [{"where": "x = 0", "dirichlet": "p"}, {"dirichlet": 1e25}]}
COOLED = LINE | {
    "conductivity": 1e-12,
    "source": 1e-12,
    "boundary": [{"where": "x = 0", "dirichlet": 0}, {"robin": "p", "ambient": 0}],
}


@pytest.mark.parametrize(("problem", "slope"), [(DOPED, 0.5), (COOLED, -0.25e12)])
def test_a_gradient_at_zero_finds_its_scale(problem, slope):
    p = torch.zeros((), dtype=torch.float64, requires_grad=True)
    ndtnn.solve(problem | {"parameters": {"p": 0}}, parameters={"p": p})(0.5).backward()
    assert float(p.grad) == pytest.approx(slope, rel=1e-4)


def test_a_fit_from_zero_finds_its_scale():
    rows = [[x, 3e24 + 7e24 * x] for x in (0.2, 0.7)]
    u = ndtnn.solve(DOPED | {"parameters": {"p": {"start": 0}}, "observations": rows})
    assert u.parameters["p"] == pytest.approx(3e24, rel=1e-5)


@pytest.mark.parametrize(
    ("wall", "value", "slope"),
    [("300 + 0.1 * sin(p)", 0, 0.1), ("tanh(p - 300)", 300, 1), ("p^3", 0, 0)],
)
def test_a_step_that_is_too_long_is_noticed_at_an_inflection(wall, value, slope):
    problem = LINE | {"parameters": {"p": value}, "source": 1, "boundary": [{"dirichlet": wall}]}
    p = torch.tensor(value, dtype=torch.float64, requires_grad=True)
    ndtnn.solve(problem, parameters={"p": p})(0.5).backward()
    assert float(p.grad) == pytest.approx(slope, rel=1e-4, abs=2e-6)
