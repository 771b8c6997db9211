import gc
import os

import pytest
import torch
import warm
from hypothesis import settings
from work_clock import WorkClock

import ndtnn
from ndtnn.tensors.reuse import STORE

# Subprocesses inherit these. One thread each lets two test workers share two cores.
os.environ.update(WANDB_MODE="offline", WANDB_ERROR_REPORTING="false", OMP_NUM_THREADS="1")
# glibc otherwise returns each large temporary to the system, and pays page faults for the next.
os.environ.update(MALLOC_MMAP_THRESHOLD_=str(2**25), MALLOC_TRIM_THRESHOLD_=str(2**29))
torch.set_num_threads(1)
settings.register_profile("quick", max_examples=30, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def without_searching_the_imports():
    """The imported modules hold no garbage."""
    import pytorch_lightning  # noqa: F401

    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def nothing_reused():
    """Tests count work and patch constants, so none may find the results of another."""
    STORE.clear()


@pytest.fixture
def ticking_clock(monkeypatch):
    """Time is the work that torch has done, the same in every run."""
    with WorkClock() as clock:
        monkeypatch.setattr("ndtnn.clock.time", clock)
        yield clock


@pytest.fixture
def no_wandb(monkeypatch):
    """Saves each job a process and a second, where its logging is not what is tested."""
    monkeypatch.setenv("WANDB_MODE", "disabled")


@pytest.fixture
def no_pictures(monkeypatch):
    """Saves each job in this process up to a second, where no assertion concerns its pictures."""
    monkeypatch.setattr("ndtnn.jobs.run.save_pictures", lambda *_: {})


@pytest.fixture(scope="session")
def warm_python():
    """Saves a process the seconds of its imports, where its start is not what is tested."""
    with warm.interpreter() as python:
        yield python


@pytest.fixture(scope="session")
def lshape_3d():
    return ndtnn.solve("lshape_3d", delta=0.2, model="tensor_train", tolerance=1e-5)
