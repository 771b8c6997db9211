"""A bond's rank, against spectra whose every singular value is known."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ndtnn.adaptivity.ranks import resized


def geometric(ratio):
    return [ratio**k for k in range(400)]


def least_rank(values, allowed):
    return next(k for k in range(1, len(values) + 1) if math.hypot(*values[k:]) <= allowed)


@pytest.mark.parametrize("ratio", [0.2, 0.5, 0.8])
@pytest.mark.parametrize("rank", [2, 7, 20])
def test_the_unseen_tail_of_a_geometric_spectrum_is_exact(ratio, rank):
    values = geometric(ratio)
    assert resized(values[:rank], 1e-6, 99).unseen == pytest.approx(math.hypot(*values[rank:]))


@pytest.mark.parametrize("ratio", [0.2, 0.5, 0.8])
@pytest.mark.parametrize("allowed", [1e-3, 1e-8])
def test_a_bond_settles_at_the_least_rank_in_few_passes(ratio, allowed):
    values, rank = geometric(ratio), 2
    needed = least_rank(values, allowed)
    for _ in range(math.ceil(math.log2(needed))):
        bond = resized(values[:rank], allowed, 400)
        rank = bond.kept + bond.added
    assert bond.kept == needed
    assert bond.added > 0


def test_a_cliff_is_cut_at_its_edge():
    assert resized([1, 0.9, 0.8, 0, 0, 0], 1e-9, 99)[::2] == (3, 0)
    assert resized([0, 0], 1e-9, 99).kept == 1


@given(st.lists(st.floats(-12, 0), min_size=1, max_size=40), st.floats(-10, -1), st.integers(1, 50))
def test_any_spectrum_loses_only_what_is_allowed_unless_the_rank_is_capped(powers, power, most):
    values, allowed = sorted((10**it for it in powers), reverse=True), 10**power
    bond = resized(values, allowed, most)
    assert bond.kept >= min(most, least_rank(values, allowed))
    assert bond.kept <= bond.kept + bond.added <= min(most, 2 * len(values))
    assert bond.dropped == pytest.approx(math.hypot(*values[bond.kept :]), rel=1e-12, abs=0)
