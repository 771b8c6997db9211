"""How much memory is left, how large a temporary array may be, and freeing arrays in time."""

import os
import re
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path, PurePosixPath
from typing import ParamSpec, TypeVar
from weakref import WeakMethod

import psutil
import torch

# Work on many points is split into batches. The first size bounds a batch's memory, at 32 MB. The
# second is for loops that must check a deadline between their batches.
ENTRIES_AT_ONCE, ENTRIES_BETWEEN_CHECKS = 2**22, 2**20
PROC = Path("/proc/self")
# For each kind of cgroup mount: the files of its limits, that of its usage, and the prefix of
# the entries in `memory.stat` that include a group's children.
CGROUP_FILES = {
    "cgroup2": (("memory.max", "memory.high"), "memory.current", ""),
    "cgroup": (("memory.limit_in_bytes",), "memory.usage_in_bytes", "total_"),
}
# SLURM states a job's memory in MiB, for the node or for each of its CPUs or GPUs there.
SLURM_LIMITS = (
    ("SLURM_MEM_PER_NODE", None),
    ("SLURM_MEM_PER_CPU", "SLURM_CPUS_ON_NODE"),
    ("SLURM_MEM_PER_GPU", "SLURM_GPUS_ON_NODE"),
)

NO_LIMIT = 2**62  # A cgroup of version 1 without a limit states a larger one.

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def weakly(method: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """The method without a hold on its object, for a cache or a callback that this object owns.

    The two would otherwise form a cycle. Its tensors would wait for Python's next full collection,
    which comes only after a hundred small solves.
    """
    reference = WeakMethod(method)

    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        bound = reference()
        assert bound, "the method has outlived its object"
        return bound(*arguments, **keywords)

    return call


def available_bytes(device: torch.device) -> int:
    """The least that the machine, the container, the SLURM job and `ulimit` leave free."""
    if device.type == "cuda":
        return _gpu_room(device)
    rooms = [psutil.virtual_memory().available, *_cgroup_rooms(), *_slurm_rooms(), *_ulimit_rooms()]
    return max(0, min(rooms))


def _gpu_room(device: torch.device) -> int:
    """The driver counts torch's cache of freed blocks as used, but torch reuses them."""
    free, total = torch.cuda.mem_get_info(device)
    allowed = int(total * torch.cuda.get_per_process_memory_fraction(device))
    reachable = min(free + torch.cuda.memory_reserved(device), allowed)
    return max(0, reachable - torch.cuda.memory_allocated(device))


def _cgroup_rooms() -> Iterator[int]:
    for kind, folder in _cgroups(PROC):
        limits, usage, prefix = CGROUP_FILES[kind]
        stated = (_number(_text(folder / name)) for name in limits)
        for limit in (limit for limit in stated if 0 < limit < NO_LIMIT):
            # The usage includes cached files, which the kernel drops before it kills anything.
            files = re.findall(
                rf"^{prefix}(?:in)?active_file (\d+)", _text(folder / "memory.stat"), re.M
            )
            yield limit - max(0, _number(_text(folder / usage)) - sum(map(int, files)))


@cache
def _cgroups(proc: Path) -> list[tuple[str, Path]]:
    """The folders of this process's memory cgroups and their ancestors, whose limits all bind."""
    groups, folders = {}, []
    for controllers, path in re.findall(r"^\d+:([^:]*):(.*)", _text(proc / "cgroup"), re.M):
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    mounts = re.findall(
        r"^(?:\S+ ){3}(\S+) (\S+) .* - (cgroup2?) \S+ (\S+)", _text(proc / "mountinfo"), re.M
    )
    for root, mount_point, kind, options in mounts:
        if kind in groups and (kind == "cgroup2" or "memory" in options.split(",")):
            # A container may see only its own group, mounted as if it were the root.
            group = groups[kind]
            inner = group.relative_to(root) if group.is_relative_to(root) else PurePosixPath()
            folders += [(kind, Path(mount_point, own)) for own in (inner, *inner.parents)]
    return folders


def _slurm_rooms() -> Iterator[int]:
    """Some clusters enforce a job's limit by polling, with no cgroup."""
    for size, count in SLURM_LIMITS:
        units = _number(os.environ.get(count, "")) if count else 1
        if limit := _number(os.environ.get(size, "")) * units * 2**20:
            yield limit - psutil.Process().memory_info().rss


def _ulimit_rooms() -> Iterator[int]:
    process = psutil.Process()
    if hasattr(process, "rlimit"):  # Only where the system enforces them.
        used = process.memory_info()
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                yield limit - taken


def _text(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8", errors="replace")
    except OSError:
        return ""


def _number(text: str) -> int:
    """Zero, which stands for no limit, if the text is `max`, empty or anything else."""
    return int(text) if text.strip().isdecimal() else 0
