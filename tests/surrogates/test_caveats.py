"""A fit says so when its error means little, and watches the clock."""

import numpy as np
import pytest
from support import seeded

from ndtnn.clock import NEVER, Deadline
from ndtnn.planning.planning import plan_for
from ndtnn.planning.settings import Settings, read_settings
from ndtnn.problem.description import read_case
from ndtnn.runs.loads import DataSeparator
from ndtnn.surrogates.caveats import OUT_OF_TIME, TOO_SMALL, UNSEEN_PATCH, UNSEEN_PEAK


def separator_of(problem, **settings):
    checked = read_settings({"device": "cpu", "model": "tensor_train", **settings}, Settings)
    return DataSeparator(plan_for(read_case({"boundary": "dirichlet", **problem}), checked))


def fits(problem, seconds=None, **settings):
    separator = separator_of(problem, **settings)
    deadline = NEVER if seconds is None else Deadline.after(seconds)
    return [separator.load(part, deadline).fit for part in separator.parts()]


def bell(width):
    return lambda x: np.exp(-((x - 0.3) ** 2).sum(1) / width**2)


@pytest.mark.parametrize(
    ("source", "dim", "caveat"),
    [
        (bell(1e-5), 2, UNSEEN_PEAK),
        (bell(0.01), 20, UNSEEN_PEAK),
        (lambda x: 1e-300 * x[:, 0], 2, TOO_SMALL),
        ("prod(exp(-1e8*(x[i]-0.3)^2))", 160, TOO_SMALL),
        ("exp(-1000 - x*y)", 2, TOO_SMALL),
        ("x*y > 2", 2, UNSEEN_PATCH),
        (0, 2, ""),
        ("x - x", 2, ""),
        ("x > 2", 2, ""),
        (bell(0.01), 2, ""),
    ],
)
def test_zeros_prove_nothing(source, dim, caveat):
    assert [fit.caveat for fit in fits({"dim": dim, "source": source})] == [caveat, ""]


def test_a_hot_spot_in_one_box_leaves_no_caveat_in_another():
    domain = [[[0, 1], [0, 1]], [[1, 3], [0, 0.5]]]
    found = fits({"domain": domain, "source": bell(0.01)})
    assert found[1].size == 0
    assert not any(fit.caveat for fit in found)


def tangled(x):
    return np.cos(x.sum(1) * x[:, 0])


@pytest.mark.parametrize(
    ("problem", "settings"),
    [
        ({"dim": 60, "source": "sin(sum(x[i]*x[i+7]))"}, {}),
        ({"dim": 60, "source": tangled, "boundary": {"dirichlet": tangled}}, {}),
        ({"dim": 8, "source": "sin(9*sum(x[i]*x[i+1]))"}, {"surrogate": "tnn"}),
    ],
)
def test_a_fit_ends_on_time_and_owns_up(ticking_clock, problem, settings):
    ticking_clock.slowness = 5
    start = Deadline.after(0)
    source = fits(problem, 0.3, **settings)[0]
    assert -start.remaining < 3
    assert source.caveat == OUT_OF_TIME
    assert source.error > 1e-3


def test_a_train_that_was_cut_short_reports_its_true_error(ticking_clock):
    ticking_clock.slowness = 10
    problem = {"dim": 40, "source": tangled}
    fit = fits(problem, 0)[0]
    sites = fit.surrogate.region.sample(2000, seeded(3))
    values = tangled(sites.points.numpy())
    error = np.linalg.norm(fit.surrogate(sites).numpy() - values) / np.linalg.norm(values)
    assert fit.error == pytest.approx(error, rel=0.3)


def test_many_late_boxes_do_not_each_take_their_time(ticking_clock):
    ticking_clock.slowness = 10
    calls = []

    def source(x):
        calls.append(len(x))
        return tangled(x)

    board = [[[i, i + 1], [j, j + 1]] for i in range(10) for j in range(i % 2, 10, 2)]
    separator = separator_of({"domain": board, "source": source}, delta=0.5)
    calls.clear()
    loads = [separator.load(part, Deadline(0)) for part in separator.parts()]
    assert len(calls) < 2 * len(board)
    assert loads[len(board) - 1].fit.caveat == OUT_OF_TIME
