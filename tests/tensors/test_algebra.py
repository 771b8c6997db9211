from dataclasses import replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import CPU, seeded

from ndtnn.tensors.algebra import add, axis_content, distance, inner, norm, rounded, sobolev_inners
from ndtnn.tensors.quadrature import Panels
from ndtnn.tensors.separated import Separated

PANELS = Panels.covering([0, 1], 0.5, 4, CPU)
dims, seeds, formats = st.integers(1, 4), st.integers(0, 99), st.booleans()


def random_function(dim, seed, train):
    random, ranks = seeded(seed), [1, *[3] * (dim - 1), 1]
    cores = [random.normal(*((ranks[i], 5, ranks[i + 1]) if train else (5, 2))) for i in range(dim)]
    return Separated([PANELS] * dim, [random.normal(8, 5) for _ in range(dim)], cores, -1.5)


def full_grid(dim):
    nodes, weights = (
        torch.cartesian_prod(*[array] * dim).view(-1, dim)
        for array in (PANELS.nodes, PANELS.weights)
    )
    return nodes, weights.prod(1)


def test_both_formats_are_the_contractions_that_they_stand_for():
    for train, formula in ((False, "ia,ap,jb,bp,kc,cp->ijk"), (True, "ia,xap,jb,pbq,kc,qcy->ijk")):
        u = random_function(3, 0, train)
        dense = torch.einsum(
            formula, *(array for pair in zip(u.bases, u.cores, strict=True) for array in pair)
        )
        torch.testing.assert_close(u(full_grid(3)[0]), -1.5 * dense.flatten())


@given(dims, seeds, formats, formats)
def test_algebra_agrees_with_the_full_grid(dim, seed, first, second):
    u, v = random_function(dim, seed, first), random_function(dim, seed + 100, second)
    x, w = full_grid(dim)
    assert inner(u, v) == pytest.approx(float(w @ (u(x) * v(x))))
    assert distance(u, v) == pytest.approx(float(w @ (u(x) - v(x)) ** 2) ** 0.5)
    slopes = (u.gradient(x) * v.gradient(x)).sum(1)
    assert sobolev_inners(u, v, [2] * dim)[1] == pytest.approx(float(w @ slopes) / 4)
    torch.testing.assert_close(add(u, v)(x), u(x) + v(x))
    torch.testing.assert_close(u.thinned()(x), u(x))


@given(dims, seeds, formats)
def test_gradient_is_that_of_autograd(dim, seed, train):
    u, x = random_function(dim, seed, train), seeded(seed).uniform(5, dim).requires_grad_()
    torch.testing.assert_close(u.gradient(x), torch.autograd.grad(u(x).sum(), x)[0])


@given(dims, seeds, formats)
def test_distance_keeps_its_digits_where_the_functions_nearly_agree(dim, seed, train):
    u, bump = random_function(dim, seed, train), random_function(dim, seed + 100, True)
    size = 1e-10 * norm(u)
    near = add(u, bump.times(size / norm(bump)))
    assert distance(u, near) == pytest.approx(size, rel=1e-3, abs=0)
    assert distance(near, u) == pytest.approx(size, rel=1e-3, abs=0)


@given(dims, seeds, st.sampled_from([1e-10, 0.1, 0.5]))
def test_rounding_keeps_its_tolerance_and_finds_the_rank(dim, seed, tolerance):
    u = random_function(dim, seed, True)
    twice = rounded(add(u, u), tolerance)
    assert twice.rank <= 3
    assert distance(twice, u.times(2)) <= tolerance * 2 * norm(u)


def test_tiny_scales_do_not_underflow():
    u = replace(random_function(3, 0, True), scale=1e-250)
    assert distance(u, u.times(3)) == pytest.approx(2 * norm(u), rel=1e-12, abs=0)
    assert norm(u) > 1e-252


@pytest.mark.parametrize("dim", [1, 3])
def test_rounding_finds_the_axis_content_on_its_way(dim):
    u, contents = random_function(dim, 0, train=True), []
    rounded(u, 1e-12, contents=contents)
    for found, expected in zip(contents, axis_content(u), strict=True):
        torch.testing.assert_close(*(own.values @ own.values.T for own in (found, expected)))
