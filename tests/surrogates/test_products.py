"""Sums of products are exact, however little of them random points see."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import seeded

from ndtnn import InputError
from ndtnn.problem.description import read_case
from ndtnn.surrogates.region import Region, Sites
from ndtnn.surrogates.separate import separate

PEAK = "prod(exp(-2000*(x[i]-0.3)^2))"
BELL = math.sqrt(math.pi / 2000)


def fitted(source, dim):
    problem = read_case({"source": source, "boundary": "dirichlet"}, dim)
    return separate(problem.source, Region(problem.domain.bounds), 1e-7, seeded())


def integral(surrogate):
    total = torch.ones(1, dtype=torch.float64)
    for axis, core in zip(surrogate.axes, surrogate.cores, strict=True):
        total = torch.einsum("r,m,rms->s", total, axis.panels.weights @ axis.inside, core)
    return float(total)


@pytest.mark.parametrize(
    ("source", "dim", "expected"),
    [
        (PEAK, 20, BELL**20),
        (PEAK, 150, BELL**150),
        ("exp(-2000*sum((x[i]-0.3)^2))", 20, BELL**20),
        ("prod(exp(-200*(x[i]-0.3)^2))", 50, (math.pi / 200) ** 25),
        ("2^(-2000*sum((x[i]-0.3)^2))", 20, (BELL / math.sqrt(math.log(2))) ** 20),
        (f"1 + 1e28*{PEAK}", 20, 1 + 1e28 * BELL**20),
        (f"{PEAK} + prod(exp(-2000*(x[i]-0.7)^2))", 20, 2 * BELL**20),
        (f"{PEAK} * sum(x[i])", 20, 6 * BELL**20),
        (f"exp(100*x) * exp(-100*(y+1)) + 1e24*{PEAK}", 20, 1e-4 + 1e24 * BELL**20),
        ("prod(0.29 < x[i] < 0.31)", 30, 0.02**30),
        ("prod(max(0, 1 - 100*abs(x[i]-0.3)))", 20, 0.01**20),
        ("1 / prod(cosh(100*(x[i]-0.3)))", 10, (math.pi / 100) ** 10),
    ],
)
def test_a_peaked_product_keeps_its_mass(source, dim, expected):
    fit = fitted(source, dim)
    assert (fit.method, fit.caveat) == ("exact", "")
    assert fit.error < 1e-7
    assert integral(fit.surrogate) == pytest.approx(expected, rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        (f"sqrt({PEAK})", (math.pi / 1000) ** 10),
        (f"{PEAK} * sin(x1 + x2)", math.sin(0.6) * math.exp(-1 / 4000) * BELL**20),
    ],
)
def test_a_peak_that_is_no_product_is_found_by_the_search(source, expected):
    fit = fitted(source, 20)
    assert (fit.method, fit.caveat) == ("cross", "")
    assert integral(fit.surrogate) == pytest.approx(expected, rel=1e-6, abs=0)


@pytest.mark.parametrize("source", ["1/(x-0.31)", "1/((x-0.31)^2 + (y-0.7)^2)", "1/(x-y/3-0.1)"])
def test_a_pole_between_the_samples_is_refused(source):
    with pytest.raises(InputError, match="not finite"):
        fitted(source, 2)


terms = st.sampled_from(["x[i]", "x[i]*x[i+1]", "sin(x[i])*x[i+2]", "x[i]^2/i", "cos(x[i]-x[i+1])"])
formulas = st.recursive(
    st.sampled_from(["x1", "x5", "x2*x4", "2"])
    | st.builds("sum({})/d".format, terms)
    | st.builds("prod(1 + {}/4)".format, terms),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*"), inner)
        | st.builds("{}({}/3)".format, st.sampled_from(["sin", "exp"]), inner)
    ),
    max_leaves=3,
)


@given(formulas, st.sampled_from(["source", "dirichlet", "neumann"]))
def test_derived_data_agree_with_autograd(text, kind):
    boundary = "neumann" if kind == "source" else kind
    case = read_case({"exact": f"x3 + {text}", "reaction": 2, "boundary": boundary}, 5)
    (condition,) = case.conditions
    datum, region = condition.data, Region.of_faces(condition.faces)[0]
    if kind == "source":
        datum, region = case.source, Region(region.box)
    points, normals = region.sample(200, seeded(1))
    u = case.exact(points.requires_grad_(), normals) + 0 * points.pow(3).sum(1)
    (gradients,) = torch.autograd.grad(u.sum(), points, create_graph=True)
    if kind == "source":
        curvatures = [
            torch.autograd.grad(column.sum(), points, retain_graph=True)[0]
            for column in gradients.T
        ]
        u = 2 * u - sum(curvature[:, axis] for axis, curvature in enumerate(curvatures))
    elif kind == "neumann":
        u = normals.sign() * gradients[torch.arange(len(points)), normals.abs() - 1]
    values = separate(datum, region, 1e-6, seeded()).surrogate(Sites(points.detach(), normals))
    assert (values - u).norm() <= 5e-6 * u.norm()
