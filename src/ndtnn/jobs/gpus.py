"""Spreading a sweep's workers over a machine's GPUs."""

import os
import socket
from functools import cache
from itertools import count
from pathlib import Path

import torch


def take_a_gpu(sweep: Path) -> None:
    """A worker keeps one GPU for all its jobs, since its memory there outlives a job."""
    if (gpus := torch.cuda.device_count()) > 1:
        torch.cuda.set_device(worker_number(sweep) % gpus)


@cache
def worker_number(sweep: Path) -> int:
    """The lowest number that no other living worker of the sweep holds on this machine.

    A worker holds it as a lock on a file, which the system frees however the process ends.
    """
    try:
        import fcntl

        (sweep / ".workers").mkdir(exist_ok=True)
        for number in count():
            path = sweep / ".workers" / f"{socket.gethostname()}-{number}"
            descriptor = os.open(path, os.O_CREAT | os.O_WRONLY, 0o666)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                os.close(descriptor)
            else:
                return number
    except (ImportError, OSError):
        pass
    return os.getpid()  # Without file locks. Workers that start together have nearby ids.
