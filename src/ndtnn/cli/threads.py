"""How a job's threads share the cores."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

# How often an idle OpenMP thread spins before it sleeps. The default, 300,000, makes a run many
# times slower when other work shares the cores.
SPINS = "1000"


def shorten_waits() -> None:
    """This must come before torch is imported."""
    if "OMP_WAIT_POLICY" not in os.environ:
        os.environ.setdefault("GOMP_SPINCOUNT", SPINS)


@contextmanager
def one_core_spared() -> Iterator[None]:
    """Leave a core to wandb, the pictures and the system, unless the user has set the threads.

    Each parallel operation waits for its slowest thread. With a thread on every core, anything
    else that runs holds up thousands of them.
    """
    import torch

    usual = torch.get_num_threads()
    if not {"OMP_NUM_THREADS", "MKL_NUM_THREADS"} & os.environ.keys():
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        torch.set_num_threads(max(min(usual, (cores or 1) - 1), 1))
    try:
        yield
    finally:
        torch.set_num_threads(usual)
