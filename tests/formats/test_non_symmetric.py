"""The manual's toy term, which is not symmetric, against a dense solve in every format."""

import re
import sys
from functools import cache
from types import ModuleType
from typing import NamedTuple

import numpy as np
import pytest
from dense import mixed_case, points_in, relative
from scipy.sparse.linalg import expm_multiply
from support import ROOT

from ndtnn.formats.catalogue import FormatChoice

page = (ROOT / "docs/contributing/adding-a-term.md").read_text(encoding="utf-8")
toy = sys.modules.setdefault("toy_term", ModuleType("toy_term"))
exec(re.search(r"```python\n(.*?)```", page, re.S)[1], vars(toy))


def p(x):
    return np.sin(np.pi * x).prod(1)


class Discrete(NamedTuple):
    """mass · c′ + (stiffness + rate · spread ⊗ collect) c = load, for u = Σ c_j basis_j."""

    problem: dict
    points: np.ndarray
    basis: np.ndarray
    stiffness: np.ndarray
    mass: np.ndarray
    spread: np.ndarray
    collect: np.ndarray
    load: np.ndarray

    def at(self, rate, time=None):
        matrix = self.stiffness + rate * np.outer(self.spread, self.collect)
        steady = np.linalg.solve(matrix, self.load)
        if time is None:
            return self.basis @ steady
        return self.basis @ (steady - expm_multiply(-time * matrix / self.mass[:, None], steady))


@cache
def nystrom(shape):
    """The paper's model, at its quadrature nodes."""
    problem, dense = mixed_case(shape)
    x, w = dense.nodes, dense.weights
    stiffness = np.diag(dense.diagonal(x)) - (dense.c - dense.reaction) * dense.kernel(x, x) * w
    given = stiffness, dense.average(x, 1), p(x), w * x.prod(1), dense.load(x)
    return Discrete(problem | {"delta": dense.delta}, x, np.eye(len(x)), *given)


def sines(dim, boxes):
    """A Laplacian on unit cubes that lie apart, in the first two sines of each along x."""
    domain = [[[2 * k, 2 * k + 1], *[[0, 1]] * (dim - 1)] for k in range(boxes)]
    source = "*".join(["sin(2*pi*x1)", *(f"sin(pi*x{axis + 1})" for axis in range(1, dim))])
    problem = {"domain": domain, "operator": {"laplacian": 1}, "exterior": 0}
    x = points_in(domain, 500)
    cube, wave = np.repeat(np.arange(boxes), 2), np.tile([1, 2], boxes)
    basis = np.sin(np.pi * wave * x[:, :1]) * (x[:, :1] // 2 == cube) * p(x[:, 1:])[:, None]
    collect = np.where(wave == 1, 4 * cube + 1, -1 / 2) / np.pi**dim
    stiffness, ones = np.diag(np.pi**2 * (wave**2 + dim - 1)), np.ones(2 * boxes)
    given = stiffness, ones, ones * (wave == 1), collect, 100.0 * (wave == 2)
    return Discrete(problem | {"source": f"100*{source}"}, x, basis, *given)


TRAIN = {"model": {"name": "tensor_train", "max_rank": 60}}
CASES = {
    "train": ("train", lambda: nystrom("square"), 40, TRAIN),
    "train on a union": ("train", lambda: nystrom("lshape"), 40, TRAIN),
    "cells": ("cells", lambda: nystrom("lshape"), 40, {"model": "tensor_train"}),
    "train in four dimensions": ("train", lambda: sines(4, 1), 2000, {}),
    "masked": ("masked", lambda: sines(2, 2), 30, {}),
    "train_sum": ("train_sum", lambda: sines(3, 2), 100, {}),
}


@pytest.mark.parametrize("time", [None, 0.05], ids=["steady", "in time"])
@pytest.mark.parametrize("case", CASES)
def test_the_toy_term_gives_the_dense_answer(case, time, monkeypatch):
    name, discretised, rate, settings = CASES[case]
    dense, built, build = discretised(), set(), FormatChoice.build
    monkeypatch.setattr(
        FormatChoice, "build", lambda choice, *rest: built.add(choice.name) or build(choice, *rest)
    )
    problem = dense.problem | ({"time": time, "initial": 0} if time else {})
    u = toy.solve_with_transfer(problem, rate, tolerance=1e-4, **settings)
    known = dense.at(rate, time)
    assert built == {name}
    assert relative(dense.at(0, time), known) > 0.02
    assert relative(u(dense.points), known) < 3 * u.metrics["error_estimate"] < 3e-4


@pytest.mark.parametrize("case", CASES)
def test_the_residual_applies_the_toy_term_and_not_its_transpose(case):
    _, discretised, rate, settings = CASES[case]
    dense = discretised()
    u = toy.solve_with_transfer(dense.problem, rate, tolerance=1e-6, **settings)
    coefficients = np.linalg.lstsq(dense.basis, dense.at(rate), rcond=None)[0]
    transfer = rate * p(dense.points) * (dense.collect @ coefficients)
    # The elements beside a wall have low degrees, so a Laplacian's residual is large there.
    assert np.quantile(np.abs(u.residual(dense.points)), 0.9) < 1e-2 * np.abs(transfer).mean()
