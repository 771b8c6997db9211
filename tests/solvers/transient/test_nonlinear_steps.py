"""Time steps under a source that depends on u, against the closed forms of uniform states."""

import math
import pickle
import re

import pytest
from support import solve_and_listen

from ndtnn.errors import InputError
from ndtnn.solvers.transient.solver import TransientSolver

ROD = {"dim": 1, "operator": {"laplacian": 1}, "exterior": "insulated"}
LOOSE = 1e-2


def logistic(start, rate):
    return lambda t: 1 / (1 + (1 / start - 1) * math.exp(-rate * t))


# The source, u(0), the span, and u at some times.
UNIFORM = {
    "a stiff growth from a seed": (
        "1e6 * u * (1 - u)",
        1e-10,
        1,
        logistic(1e-10, 1e6),
        [2.3e-5, 1],
    ),
    "a decay that forgets slowly": ("-1e4 * u^3", 1, 1, lambda t: (1 + 2e4 * t) ** -0.5, [0.011]),
    "driven from zero": ("cos(u)", 0, 2, lambda t: 2 * math.atan(math.tanh(t / 2)), [0.1, 2]),
    "a narrow harvest": ("-1e4 * u^2 * (t > 7.6) * (t < 7.6001)", 1, [7, 8], lambda t: 0.5, [8]),
    "a faint seed beside 1": ("100 * u * (u - 1) * (2 - u)", 1 + 1e-7, 100, lambda t: 2, [1]),
    "an ignition that levels off": ("u^2 * (1 - u / 2000)", 1, 2, lambda t: 2000, [2]),
}


@pytest.mark.parametrize(
    ("source", "start", "span", "known", "times"), UNIFORM.values(), ids=UNIFORM
)
def test_a_uniform_state_follows_its_ordinary_equation(source, start, span, known, times):
    problem = ROD | {"source": source, "initial": start, "time": span}
    u, heard = solve_and_listen(problem, tolerance=LOOSE)
    assert (heard, u.metrics["tolerance_met"]) == ("", True)
    assert len(u.times) < 50
    assert [u(0.4, t) for t in times] == pytest.approx([*map(known, times)], rel=2 * LOOSE)


@pytest.mark.parametrize(
    ("source", "kind", "end", "known", "words"),
    [
        ("u^2", "blow-up", 1, 1 / 0.6, "blows up at about t = "),
        ("-1 / u", "domain", 0.5, 0.2**0.5, "source is not finite at u = 0, .* at t = "),
    ],
)
def test_a_solution_that_ends_is_kept_also_if_resumed(monkeypatch, source, kind, end, known, words):
    step = TransientSolver.step

    def from_a_checkpoint(self, deadline):
        is_taken, saved = step(self, deadline), pickle.loads(pickle.dumps(self.state()))
        self.breakdown = self._trend = None
        self.restore(saved)
        return is_taken

    monkeypatch.setattr(TransientSolver, "step", from_a_checkpoint)
    u, heard = solve_and_listen(ROD | {"source": source, "initial": 1, "time": 500}, tolerance=1e-3)
    assert (u.metrics["tolerance_met"], u.metrics["limited_by"]) == (False, kind)
    assert 0.99 * end < u.times[-1] == u.metrics["t"] < end
    assert float(re.search(words + r"([\d.]+)", heard)[1]) == pytest.approx(end, rel=1e-3)
    assert u(0.4, 0.4) == pytest.approx(known, rel=1e-3)


def test_a_population_that_dies_out_stays_at_zero():
    problem = ROD | {"source": "-sqrt(u)", "initial": 1, "time": 3}
    u, _ = solve_and_listen(problem, tolerance=0.1)
    assert (u(0.4, 1), u(0.4, 3)) == (pytest.approx(0.25, rel=1e-2), 0)


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("log(u - 2)", "source is not finite at the start, where u is 1"),
        ("u * 1e20 * exp(-(1e20 * (t - 0.5))^2)", "source has a pulse that is too narrow"),
    ],
)
def test_a_source_that_no_step_can_follow_is_refused(source, words):
    with pytest.raises(InputError, match=words):
        solve_and_listen(ROD | {"source": source, "initial": 1, "time": 1}, tolerance=LOOSE)


@pytest.mark.parametrize(
    "body",
    [
        {"dim": 1, "domain": [0, 2], "operator": {"laplacian": 1}, "capacity": 2},
        {"dim": 1, "domain": [0, 2], "delta": 0.1},
    ],
    ids=["a Laplacian", "the paper's model"],
)
def test_the_fluxes_are_those_of_the_same_data_without_u(body):
    def fluxes(source, value):
        boundary = [{"where": "x = 0", "dirichlet": 1}, {"neumann": value}]
        problem = body | {"source": source, "boundary": boundary, "initial": 1, "time": 0.5}
        u, _ = solve_and_listen(problem, tolerance=1e-3)
        return [u.flux(rule, t) for rule in (1, 2) for t in (0.2, 0.5)]

    expected = fluxes("3 * x * t", "-t")
    assert fluxes("3 * x * t * u^1e-9", "-t * u^1e-9") == pytest.approx(expected, rel=3e-3)
