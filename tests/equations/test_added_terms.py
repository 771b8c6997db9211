"""A term that is added to a model's, through the plan, reaches every view of the equation."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch
from support import CPU, prepared

import ndtnn
from ndtnn.equations.cells import constant_on_cells
from ndtnn.equations.conserved import conserved_mean
from ndtnn.equations.spectra import zero_modes
from ndtnn.equations.terms.potential import Decay
from ndtnn.planning.planning import plan_for
from ndtnn.planning.settings import Settings
from ndtnn.problem.description import read_case
from ndtnn.runs.choice import run_for

ELL = [[[0, 1], [0, 2]], [[1, 2], [0, 1]]]
INSULATED = {"operator": {"gaussian": 0.2}, "exterior": "insulated"}
LINE = {"dim": 1, "operator": {"laplacian": 1}, "exterior": 0, "source": "sin(pi*x)"}
X = np.linspace(0.1, 0.9, 9)


@dataclass(frozen=True)
class Skewed(Decay):
    name = "skewed"
    symmetric = False


@pytest.fixture(scope="module")
def decaying():
    """−u″ + 3u = sin πx, with the 3u as an added term."""
    with torch.no_grad():
        terms = [lambda equation: Decay(3 / equation.stiffness)]
        return run_for(plan_for(read_case(LINE), Settings(device="cpu"), terms)).solve()


def test_an_added_term_is_solved_for_and_counts_in_the_residual(decaying):
    assert decaying(X) == pytest.approx(np.sin(np.pi * X) / (np.pi**2 + 3), rel=1e-4)
    assert np.abs(decaying.residual(X)).max() < 1e-2


def test_a_stored_solution_keeps_its_values_and_refuses_a_residual_without_the_term(
    decaying, tmp_path
):
    path = decaying.save(tmp_path)
    assert torch.load(path, weights_only=True)["format"] == 5
    assert ndtnn.load(path)(X) == pytest.approx(decaying(X), rel=1e-14)
    with pytest.raises(ndtnn.InputError, match="the added term 'decay' is not stored"):
        ndtnn.load(path).residual(X)


def test_the_symmetric_part_and_the_filled_equation_keep_the_right_terms():
    plain = prepared(INSULATED | {"domain": ELL, "reaction": 1})[0].equation
    assert plain.symmetric_part is plain
    skewed = replace(plain, terms=(*plain.terms, term := Skewed(1.0)))
    assert not skewed.is_symmetric
    assert skewed.symmetric_part.terms == plain.terms
    assert skewed.filled.cells == (skewed.hull,)
    assert skewed.filled.added_terms == skewed.to(CPU).added_terms == [term]
    assert skewed.symmetric_part.filled.is_symmetric


def test_nothing_is_taken_to_be_conserved_beside_an_added_term():
    plain = prepared(INSULATED | {"dim": 1, "modes": 2})[0].equation
    added, one = (
        replace(plain, terms=(*plain.terms, Decay(1.0))),
        constant_on_cells(plain.cells, CPU),
    )
    assert (conserved_mean(plain, one), zero_modes(plain)) == (pytest.approx(1), 1)
    assert (conserved_mean(added, one), zero_modes(added)) == (None, 0)
