"""What the benchmark runs on, and how much of it went to other work."""

import os
import platform
import time
from collections.abc import Callable
from importlib.metadata import version

import psutil

QUIET_CORES = 0.15  # torch's threads wait for each other, so one busy core slows a solve manyfold.
GLANCE_SECONDS = 0.3


def description() -> str:
    versions = f"Python {platform.python_version()} and torch {version('torch')}"
    threads = os.environ.get("OMP_NUM_THREADS")
    limit = f" (OMP_NUM_THREADS={threads})" if threads else ""
    return f"{os.cpu_count()} {platform.machine()} cores{limit}, with {versions}"


def watch() -> Callable[[], float]:
    """A function that gives the mean number of cores that other processes have used since now."""
    start, used = time.perf_counter(), _others_cpu_seconds()
    return lambda: max(0, _others_cpu_seconds() - used) / (time.perf_counter() - start)


def is_quiet() -> bool:
    others = watch()
    time.sleep(GLANCE_SECONDS)
    return others() <= QUIET_CORES


def _others_cpu_seconds() -> float:
    """The machine's CPU time, less that of this process and of the children it has waited for."""
    whole, own = psutil.cpu_times(), os.times()
    ours = own.user + own.system + own.children_user + own.children_system
    return whole.user + whole.nice + whole.system - ours
