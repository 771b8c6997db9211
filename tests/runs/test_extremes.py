"""Numbers at the ends of float64's range, and functions with the wrong arguments."""

import functools
import math

import pytest

import ndtnn

LINE = {"dim": 1, "exterior": 0, "source": 1}
HEAT = LINE | {"operator": {"laplacian": 1}, "initial": 1, "time": 0.1}
PAPER = {"dim": 1, "source": 1, "boundary": "dirichlet", "delta": 0.1}
QUICK = {"model": "tensor_train", "tolerance": 1e-3}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        (LINE | {"operator": {"gaussian": 1e200}}, "deviation is 1e.200"),
        (LINE | {"operator": {"gaussian": 1e99}}, "deviation is about 1e.99"),
        (LINE | {"operator": {"fractional": 0.5, "tempering": 1e200}}, "tempering is about 1e.200"),
        (LINE | {"operator": {"fractional": 0.5, "weight": 1e308}}, "weight is about 1e.308"),
        (LINE | {"operator": {"fractional": 0.5, "weight": 1e-320}}, "weight is about 1e-320"),
        (LINE | {"operator": {"laplacian": 1e308}}, "weight is about 1e.308"),
        (LINE | {"operator": {"kernel": "1e308*exp(-r^2)"}}, "kernel is about 1e.308"),
        (LINE | {"operator": {"fractional": 0.5}, "domain": [[[0, 1e200]]]}, "side of the domain"),
        (HEAT | {"initial": 1e308}, "initial is about 1e.308"),
        (PAPER | {"boundary": "dirichlet", "conductivity": 1e-320}, "conductivity is about 1e-320"),
        (PAPER | {"domain": [[[0, 1e-200]]], "delta": 1e-201}, "delta is about 1e-201"),
        (PAPER | {"boundary": [{"robin": 1e308}]}, r"\(robin\) is about 1e.308"),
    ],
)
def test_a_number_that_float64_cannot_carry_is_named(problem, cause):
    with pytest.raises(ndtnn.InputError, match=cause):
        ndtnn.solve(problem, **QUICK)


@pytest.mark.parametrize("weight", [1e-200, 1e200])
def test_extreme_units_that_do_no_harm_are_solved(weight):
    u = ndtnn.solve(LINE | {"operator": {"laplacian": weight}}, **QUICK)
    assert u([0.5]) * weight == pytest.approx(1 / 8, rel=1e-3)  # u = x (1 − x) / (2 weight)


def test_an_error_of_the_users_own_function_is_not_blamed_on_the_numbers():
    with pytest.raises(ZeroDivisionError):
        ndtnn.solve(PAPER | {"source": lambda x: 1 // 0})


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (HEAT | {"source": lambda x, t, z: 1}, r"takes \(x, t, z\), but it must take \(x, t\)"),
        (HEAT | {"source": lambda: 1}, r"takes \(\), but it must take \(x\)"),
        (PAPER | {"source": lambda x, *, k: 1}, r"takes \(x, k\), but it must take \(x\)"),
        (LINE | {"operator": {"kernel": lambda r, s: 1}}, r"but it must take \(r\)"),
    ],
)
def test_a_function_with_other_arguments_is_refused(problem, message):
    with pytest.raises(ndtnn.InputError, match=message):
        ndtnn.solve(problem)


def test_a_decorator_may_supply_an_argument_that_the_signature_still_shows():
    def source(x, strength):
        return strength * math.pi

    @functools.wraps(source)
    def doubled(*arguments):
        return source(*arguments, 2)

    u = ndtnn.solve(LINE | {"operator": {"laplacian": 1}, "source": doubled}, **QUICK)
    assert u([0.5]) == pytest.approx(math.pi / 4, rel=1e-3)
