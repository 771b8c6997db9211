"""Reading u in a source or a Neumann value, and what is refused."""

import numpy as np
import pytest
import torch

import ndtnn
from ndtnn.problem.description import read_case
from ndtnn.problem.nonlinear import Nonlinearity

BODY = {"dim": 2, "boundary": "neumann", "initial": 1, "time": 1}
POINTS = torch.rand(7, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
TIMES = torch.tensor([0.2, 0.9], dtype=torch.float64)
U = 0.5 + torch.rand(2, 7, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
X, Y, T = POINTS[:, 0], POINTS[:, 1], TIMES[:, None]


def sampled(source):
    values = (own := source.function.at(lambda: POINTS, TIMES))([U])
    return values, own.slopes([U], values)[0].expand_as(U)


@pytest.mark.parametrize(
    ("source", "values", "slopes"),
    [
        ("U * (1 - u)", U * (1 - U), 1 - 2 * U),
        ("x * exp(t * u) * y + u", X * Y * (T * U).exp() + U, X * Y * T * (T * U).exp() + 1),
        ("max(u - x - t, 0)^2", (U - X - T).relu() ** 2, 2 * (U - X - T).relu()),
        ("u^(1 + y) / sum(x[i])", U ** (1 + Y) / (X + Y), (1 + Y) * U**Y / (X + Y)),
        (lambda u: np.log(u), U.log(), 1 / U),
        (lambda u, x: x[:, 1] * u**2, Y * U**2, 2 * Y * U),
        (lambda t, u: t * u, T * U, T + 0 * U),
        (lambda p, s, u, rate=2: rate * s * p[:, 0] * u, 2 * T * X * U, 2 * T * X),
        (lambda x, *, u, time: time + u**3, T + U**3, 3 * U**2),
    ],
)
def test_values_and_slopes(source, values, slopes):
    (found,) = read_case(BODY | {"source": source}).nonlinear
    torch.testing.assert_close(sampled(found), (values, slopes), rtol=1e-6, atol=1e-12)
    if isinstance(source, str):
        torch.testing.assert_close(sampled(Nonlinearity.from_state(found.state())), sampled(found))


def test_terms_without_u_stay_ordinary_data():
    rules = [{"where": "x = 0", "dirichlet": 0}, {"neumann": "t + 2 - u^4"}]
    case = read_case(BODY | {"source": "x - u^2 + y", "boundary": rules})
    normals = torch.zeros(7, dtype=torch.int64)
    torch.testing.assert_close(case.source(POINTS, normals), X + Y)
    torch.testing.assert_close(case.conditions[1].data(POINTS[:, [0, 0, 1]], normals), Y + 2)
    assert [(own.rule, len(own.faces)) for own in case.nonlinear] == [(None, 0), (1, 3)]
    torch.testing.assert_close(sampled(case.nonlinear[1])[0], -(U**4))


def test_a_function_with_a_default_for_u_is_linear():
    assert not read_case(BODY | {"source": lambda x, u=2: u * x[:, 0]}).nonlinear


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        *(
            ({key: "1 + u"}, f"{key}.*'u' may stand only in 'source' and in a 'neumann' value")
            for key in ("conductivity", "reaction", "capacity", "initial", "exact")
        ),
        ({"reaction": "integral(x)"}, "reaction.*'integral' may stand only"),
        ({"boundary": {"dirichlet": "u"}}, "dirichlet.*may stand only"),
        ({"boundary": {"robin": "u", "ambient": 1}}, "robin.*may stand only"),
        ({"boundary": {"robin": 1, "ambient": lambda u: u}}, "ambient.*may stand only"),
        ({"operator": {"laplacian": "u"}}, "laplacian.*may stand only"),
        ({"operator": [{"laplacian": 1}, {"advection": "u"}]}, "advection.*may stand only"),
        (
            {"operator": {"gaussian": 1}, "exterior": "u", "boundary": None},
            "exterior.*may stand only",
        ),
        *(
            ({"source": source}, "derivatives of u")
            for source in ("u * u_x", "u * ux", "grad(u)", "du/dx", "u'", "u(x - 1)")
        ),
        ({"source": "u * (1 - v)"}, "one species"),
        ({"source": "smooth(u)"}, "a number above 0 as its width"),
        ({"source": "smooth(u, x)"}, "a number above 0 as its width"),
        ({"source": "smooth(u, -1)"}, "a number above 0 as its width"),
        ({"source": "+".join(f"integral(u^{k})" for k in range(2, 23))}, "limit of 20"),
        ({"source": "u * t", "time": None}, "a problem with 'time'"),
        ({"source": lambda u, t: u, "time": None}, "a problem with 'time'"),
        ({"source": lambda x, t, u, v: u}, "only x, t and u"),
        ({"source": lambda x, y, u: u}, "all coordinates in one"),
        ({"source": 1, "time": None}, "'initial' needs 'time'"),
        ({"source": "u^2", "time": None, "initial": None, "modes": 2}, "source: with 'modes'"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(ndtnn.InputError, match=message):
        ndtnn.solve(BODY | changes)


@pytest.mark.parametrize("settings", [{"model": "tnn"}, {"optimizer": "adam_lbfgs"}])
def test_a_network_is_refused(settings):
    with pytest.raises(ndtnn.InputError, match="not served with a source or a flux that depends"):
        ndtnn.solve({"boundary": "dirichlet", "source": "exp(u)"}, **settings)
