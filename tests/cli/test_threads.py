"""A job leaves one core free."""

import os

import pytest
import torch

from ndtnn.cli.threads import one_core_spared


@pytest.mark.parametrize(
    ("cores", "usual", "is_set", "taken"),
    [(1, 1, False, 1), (2, 2, False, 1), (8, 8, False, 7), (8, 4, False, 4), (2, 2, True, 2)],
)
def test_the_threads_of_a_job(monkeypatch, cores, usual, is_set, taken):
    counts = [usual]
    monkeypatch.setattr(torch, "get_num_threads", lambda: counts[-1])
    monkeypatch.setattr(torch, "set_num_threads", counts.append)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(cores), raising=False)
    monkeypatch.setattr(os, "environ", {"OMP_NUM_THREADS": str(usual)} if is_set else {})
    with one_core_spared():
        assert counts[-1] == taken
    assert counts[-1] == usual
