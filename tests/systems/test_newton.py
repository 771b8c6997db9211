"""Newton's method on finite differences, against solutions that are made up."""

from types import SimpleNamespace

import pytest
import torch
from support import CPU

from ndtnn.clock import NEVER
from ndtnn.linalg.nodes import Nodes
from ndtnn.linalg.pencil import Effort, Pencil, Subspace
from ndtnn.problem.nonlinear import Nonlinearity
from ndtnn.problem.pointwise.function import PointwiseFunction
from ndtnn.systems.linear import LinearSystem
from ndtnn.systems.nonlinear import NonlinearSystem
from ndtnn.systems.sources import Instants
from ndtnn.systems.time_step import TimeStep, time_rule

X = torch.linspace(0, 1, 42, dtype=torch.float64)[1:-1]
ONE, EFFORT = X.new_ones(1, 1), Effort(0.0, 1e-9, 60, NEVER)
A = 41**2 * (2 * X.new_ones(40).diag() - X.new_ones(39).diag(1) - X.new_ones(39).diag(-1))


class Lattice(Nodes):
    values = load = staticmethod(lambda block: block)
    values_of = integral = smoothed = tested = None

    def points(self):
        return X[:, None]


def solved(linear, function, instants, load, start):
    rates, modes = torch.linalg.eigh(A)
    subspace = Subspace(lambda x: x @ modes, lambda x, y: x.add_(modes @ y), rates, 0 * rates + 1)
    pencil = Pencil(40, A.mv, None, [subspace], nodes=lambda _: Lattice())
    source = PointwiseFunction("source", lambda x, t, u: function(torch.tensor(u)), 1, False, False)
    system = NonlinearSystem(linear, [Nonlinearity("source", source)], instants)
    return system, system.solve(pencil, load.view(-1, 40), start, EFFORT)


def steady(function, load):
    linear = LinearSystem(SimpleNamespace(function=X))
    return solved(linear, function, Instants(0 * ONE[0], ONE, ONE, 0 * ONE[0]), load, 0 * X[None])


@pytest.mark.parametrize("function", [torch.exp, lambda u: -1e3 * u**3, lambda u: -(5 * u).exp()])
def test_a_steady_solution(function):
    exact = 4 * X * (1 - X)
    _, done = steady(function, A @ exact - function(exact))
    assert done.is_converged
    assert done.change == pytest.approx(1)
    assert (done.block[0] - exact).norm() < 3e-9 * exact.norm()


def test_a_source_that_leaves_its_domain_is_named():
    system, done = steady(lambda u: (1 + u).sqrt(), 0 * X - 100)
    assert not done.is_converged
    assert system.departure.source == "source"
    assert system.departure.u < -1
    assert system.departure.point[0] == pytest.approx(0.5, abs=0.3)


@pytest.mark.parametrize("strength", [1.0, 1e6])
def test_a_time_step_from_a_good_guess_takes_few_iterations(strength):
    rule, exact, length = time_rule(3, CPU), 1 + X, 0.1
    samples, rest = rule.samples[2:], rule.start.new_tensor([1, 0, 0]).outer(exact)
    instants = Instants(0 * X[:3], samples, length * samples.inverse(), 0 * X[:3])
    loads = torch.stack([exact, A @ exact + strength * exact**3])
    step = TimeStep(length, 0.0, [], torch.stack([rule.start, length * rest[:, 0] / exact[0]], 1))
    step.shares, load = step.shares @ loads, X.new_ones(40).diag()
    system, done = solved(step, lambda u: -strength * u**3, instants, load, 1.001 * rest)
    assert done.is_converged
    assert system.steps <= 3
    assert (done.block - rest).norm() < 3e-9 * rest.norm()
