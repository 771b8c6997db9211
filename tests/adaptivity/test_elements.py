"""Graded elements, against projections that NumPy computes."""

import math
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import legendre

from ndtnn.spaces.elements import Element, graded, refined, responses, size, tails

NODES, WEIGHTS = legendre.leggauss(200)


def projected(function, elements):
    """The sizes of the orthonormal Legendre coefficients, and each element's true L² error."""
    sizes, errors = [], []
    for (low, high), degree in elements:
        weights = WEIGHTS * (high - low) / 2
        basis = legendre.legvander(NODES, degree)
        basis *= np.sqrt((2 * np.arange(degree + 1) + 1) / (high - low))
        values = function(low + (NODES + 1) * (high - low) / 2)
        coefficients = (weights * values) @ basis
        sizes += abs(coefficients).tolist()
        errors.append(math.sqrt(weights @ (values - basis @ coefficients) ** 2))
    return sizes, errors


def covered(elements):
    """The intervals that the elements tile."""
    runs = []
    for (low, high), _ in elements:
        assert low < high
        if runs and runs[-1][1] == low:
            low = runs.pop()[0]
        runs.append((low, high))
    return runs


@given(st.floats(-6, 1), st.floats(0.01, 0.49), st.integers(3, 12))
def test_elements_tile_their_intervals_and_leave_the_gaps(power, end, digits):
    intervals = [(0.0, end), (0.5, 1.0)]
    assert covered(graded(intervals, 10**power, digits)) == intervals


@pytest.mark.parametrize("sigma", [0.2, 0.03, 0.02, 1e-3, 1e-6])
@pytest.mark.parametrize("digits", [4, 7])
def test_the_first_elements_resolve_the_kernels_layers(sigma, digits):
    def layers(x):
        return np.exp(-((x / sigma) ** 2) / 2) - np.exp(-(((1 - x) / sigma) ** 2) / 2)

    sizes, errors = projected(layers, graded([(0.0, 1.0)], sigma, digits))
    assert math.hypot(*errors) < 10 ** (1 - digits) * math.hypot(*sizes)


def test_the_size_grows_with_the_logarithm_of_the_extent():
    sizes = [size(graded([(0.0, 1.0)], 4.0**-power, 6)) for power in range(4, 11)]
    assert len({later - earlier for earlier, later in pairwise(sizes)}) == 1


@pytest.mark.parametrize("degree", [10, 15, 24])
@pytest.mark.parametrize(
    "function",
    [lambda x: 1 / (1.05 - x), lambda x: 1 / (1 + 25 * (x - 0.5) ** 2), lambda x: np.log(x + 0.1)],
    ids=["a pole near the end", "symmetric", "a logarithm"],
)
def test_tails_foretell_the_error_of_the_projection(function, degree):
    elements = (Element((0.0, 1.0), degree),)
    sizes, (error,) = projected(function, elements)
    assert 1 / 3 < tails(elements, sizes)[0] / error < 3


def test_each_element_has_a_tail_of_its_own():
    elements = (Element((0.0, 0.5), 6), Element((0.5, 1.0), 9))
    sizes, errors = projected(lambda x: (x > 0.5) / (1.05 - x), elements)
    assert tails(elements, sizes) == pytest.approx([0, errors[1]], rel=0.5)


@pytest.mark.parametrize("sigma", [1e-3, 0.02, 0.5])
def test_a_missed_load_is_divided_by_what_the_operator_does_to_its_wave(sigma):
    y = np.linspace(-10 * sigma, 10 * sigma, 4001)
    kernel = np.exp(-((y / sigma) ** 2) / 2)
    symbol = kernel @ (1 - np.cos(40 * y)) / kernel.sum()
    assert responses((Element((0.25, 0.75), 10),), sigma, [3.0]) == pytest.approx([3 / symbol])


@pytest.mark.parametrize("halve", [False, True])
def test_refinement_homes_in_on_a_narrow_peak(halve):
    def peak(x):
        return 1 / (1 + ((x - 0.3) / 2e-3) ** 2)

    sigma = 1e-3
    elements = first = graded([(0.0, 1.0)], sigma, 6)
    for _ in range(30):
        elements = refined(elements, sigma, projected(peak, elements)[1], 1e-8, halve=halve)
    assert math.hypot(*projected(peak, elements)[1]) <= 1e-8
    assert covered(elements) == [(0.0, 1.0)]
    assert (elements[0], elements[-1]) == (first[0], first[-1])
    # One polynomial would need thousands of degrees.
    assert size(elements) < 400
