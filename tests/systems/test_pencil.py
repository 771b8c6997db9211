"""Work on a block ends between two of its vectors when the time is up."""

import torch

from ndtnn import clock
from ndtnn.linalg.pencil import Pencil


def test_a_deadline_breaks_off_a_blocks_images(monkeypatch):
    applied = []

    def apply(vector):
        applied.append(vector)
        return vector

    monkeypatch.setattr(clock.Deadline, "remaining", property(lambda _: 2 - len(applied)))
    pencil, block = Pencil(3, apply, None, []), torch.ones(5, 3)
    assert clock.Deadline(0.0).attempt(lambda: pencil.operator(block)) is None
    assert len(applied) == 2
    assert pencil.operator(block).equal(block)
