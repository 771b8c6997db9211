"""What keeps steady sources in u cheap: frames, preconditioners, Schwarz's method and the fits."""

import pickle

import numpy as np
import pytest
import torch
from support import prepared, seeded

from ndtnn.equations.frozen import FrozenSources
from ndtnn.surrogates.region import Region
from ndtnn.surrogates.seeds import seeds
from ndtnn.systems.sources import Linearisation

LAPLACIAN = {"operator": {"laplacian": 1}}


def solver_for(problem, tolerance):
    plan, b = prepared(problem, tolerance=tolerance)
    return plan.refiner(b, tolerance)


@pytest.fixture
def products(monkeypatch):
    """One entry for each product with a Jacobian."""
    calls, derivative = [], Linearisation.derivative
    monkeypatch.setattr(Linearisation, "derivative", lambda *a: calls.append(1) or derivative(*a))
    return calls


def test_the_first_sweep_in_many_dimensions_is_not_stiff(products):
    solver = solver_for(LAPLACIAN | {"dim": 50, "exterior": 0, "source": "20 - 10*u^3"}, 1e-2)
    solver.step()
    assert not solver.failure
    assert len(products) < 4 * 50


def test_stiff_radiating_faces_take_few_iterations(products, monkeypatch):
    monkeypatch.setattr("ndtnn.systems.linear.FEW_UNKNOWNS", 0)  # As in large cores.
    exact = "(2 + cos(3*x)*cos(2*y)*cos(z))"
    radiating = {"where": "x = 0", "neumann": f"1e3*({exact}^4 - u*abs(u)^3)"}
    problem = {
        "dim": 3,
        "source": f"14*({exact} - 2)",
        "boundary": [radiating, {"dirichlet": exact}],
    }
    solver = solver_for(LAPLACIAN | problem, 1e-5)
    solver.reach(1e-5)
    x = seeded().uniform(500, 3)
    values = 2 + (x * x.new_tensor([3, 2, 1])).cos().prod(1)
    assert (solver.function()(x) - values).norm() / values.norm() < 1e-5
    assert len(products) < 300


def test_a_union_has_its_later_digits_from_one_train_at_a_time_also_when_resumed():
    bubble = "sin(2*pi*x)*sin(2*pi*y)*sin(pi*z)"
    exact = f"(1 + {bubble})"
    problem = LAPLACIAN | {
        "domain": [[[0, 1], [0, 0.5], [0, 1]], [[0, 0.5], [0.5, 1], [0, 1]]],
        "boundary": {"dirichlet": 1},
        "source": f"9*pi^2*{bubble} + 10*{exact}^3 - 10*u^3",
    }
    first, solver = solver_for(problem, 1e-5), solver_for(problem, 1e-5)
    for _ in range(3):
        first.step()
    assert first.state()["joint"]
    solver.restore(pickle.loads(pickle.dumps(first.state())))
    solver.reach(1e-5)
    x = seeded().uniform(500, 3)
    x = x[(x[:, :2] < 0.5).any(1)]
    values = 1 + (torch.pi * x * x.new_tensor([2, 2, 1])).sin().prod(1)
    assert (solver.function()(x) - values).norm() / values.norm() < 3 * solver.error < 3e-5


def test_a_frozen_source_knows_its_places_and_its_values_on_a_product():
    source = "1 + x*z - u^2*(x < 0.3) - u*exp(-1e4*(y - 1.7)^2)"
    problem = {"domain": [[[0, 1], [1, 3], [-1, 1]]], "exterior": 0, "source": source}
    solver = solver_for(LAPLACIAN | problem, 1e-1)
    solver.step()
    equation, cpu = solver.equation, torch.device("cpu")
    datum = FrozenSources(equation, solver.function()).datum(equation.sources[0])
    region = Region(equation.domain.boxes[0])
    assert np.isclose(seeds(datum, region, 0, cpu).edges, 0.3, rtol=1e-14, atol=0).any()
    assert np.isclose(seeds(datum, region, 1, cpu).probes, 1.7).any()
    x, y, z = seeded().uniform(3, 4)
    parts = x.view(1, 4, 1, 1), 1 + y.view(1, 1, 4, 1), z.view(1, 1, 1, 4)
    points, index = torch.cartesian_prod(x, 1 + y, z), torch.ones(4, 4, 4).nonzero().unbind(1)
    normals = torch.zeros(64, dtype=torch.long)
    found = datum.on_product(parts)(index)(points, normals)
    torch.testing.assert_close(found, datum(points, normals), rtol=1e-10, atol=1e-14)
