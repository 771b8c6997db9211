"""Only a damaged file is called so."""

import errno
from unittest import mock

import pytest
import torch
from fake_gpu import GPU, FakeGpu

from ndtnn import InputError
from ndtnn.jobs.folder import CHECKPOINT, Job
from ndtnn.results.storage import load_tensors, save_tensors


@pytest.fixture
def checkpoint(tmp_path):
    save_tensors(tmp_path / CHECKPOINT, 1, {"run": {"cores": [torch.ones(2)]}})
    return tmp_path / CHECKPOINT


def test_tensors_are_read_on_the_cpu_and_then_moved(checkpoint):
    with FakeGpu():
        assert load_tensors(checkpoint, 1, GPU)["run"]["cores"][0].is_cuda


@pytest.mark.parametrize(
    ("place", "error", "message"),
    [
        ("torch.Tensor.to", torch.OutOfMemoryError("CUDA out of memory"), "use device=cpu"),
        ("torch.load", MemoryError(), "free memory"),
        ("torch.load", RuntimeError("DefaultCPUAllocator: can't allocate memory"), "free memory"),
        ("torch.load", OSError(errno.ESTALE, "Stale file handle"), "Stale file handle"),
        ("torch.load", RuntimeError("invalid header"), "is damaged"),
    ],
)
def test_a_sound_checkpoint_outlives_a_failure_to_load_it(checkpoint, place, error, message):
    with mock.patch(place, side_effect=error), pytest.raises(InputError, match=message) as caught:
        load_tensors(checkpoint, 1, GPU)
    Job({}, checkpoint.parent, "job", {}).fail(caught.value)
    assert checkpoint.exists() == (message != "is damaged")
