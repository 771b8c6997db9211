"""The limits of a container, a SLURM job and a GPU, from files and figures like theirs."""

import resource

import psutil
import pytest
import torch
from support import CPU

import ndtnn
from ndtnn.tensors import memory

MB = 2**20
V2, V1 = "cgroup2 cgroup2 rw", "cgroup cgroup rw,memory"


@pytest.mark.parametrize(
    ("group", "root", "mount", "files", "expected"),
    [
        ("0::/", "/", V2, {"memory.max": 100, "memory.current": 30}, 70),
        ("0::/", "/", V2, {"memory.max": "max", "memory.high": 50, "memory.current": 30}, 20),
        ("0::/", "/", V2, {"memory.max": 100, "memory.current": 130}, 0),
        (
            "0::/job/step",
            "/",
            V2,
            {
                "job/step/memory.max": "max",
                "job/memory.max": 100,
                "job/memory.current": 90,
                "job/memory.stat": f"file {70 * MB}\ninactive_file {50 * MB}\nactive_file {MB}",
            },
            61,
        ),
        (
            "5:cpu:/other\n4:memory:/docker/abc\n0::/",
            "/docker/abc",
            V1,
            {
                "memory.limit_in_bytes": 100,
                "memory.usage_in_bytes": 60,
                "memory.stat": f"inactive_file {MB}\ntotal_inactive_file {20 * MB}",
            },
            60,
        ),
        (
            "4:memory:/job",
            "/",
            V1,
            {"memory.limit_in_bytes": 2**43, "job/memory.limit_in_bytes": 80},
            80,
        ),
    ],
)
def test_a_cgroup_limits_the_memory(tmp_path, monkeypatch, group, root, mount, files, expected):
    monkeypatch.setattr(memory, "PROC", tmp_path)
    (tmp_path / "cgroup").write_text(f"{group}\n")
    (tmp_path / "mountinfo").write_text(f"35 24 0:30 {root} {tmp_path} rw shared:9 - {mount}\n")
    for name, value in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{value * MB if isinstance(value, int) else value}\n")
    assert memory.available_bytes(CPU) == expected * MB


@pytest.mark.parametrize(
    ("size", "count"),
    [("NODE", None), ("CPU", "SLURM_CPUS_ON_NODE"), ("GPU", "SLURM_GPUS_ON_NODE")],
)
def test_a_slurm_job_limits_the_memory(monkeypatch, size, count):
    limit = psutil.Process().memory_info().rss // MB + 100
    monkeypatch.setenv(f"SLURM_MEM_PER_{size}", str(limit // 4 if count else limit))
    if count:
        monkeypatch.setenv(count, "4")
    assert memory.available_bytes(CPU) / MB == pytest.approx(100, abs=10)


def test_a_job_with_too_little_memory_is_refused_and_one_with_the_whole_node_is_not(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "1")
    with pytest.raises(ndtnn.InputError, match="GB"):
        ndtnn.solve("neumann_tensor", device="cpu")
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "0")
    assert memory.available_bytes(CPU) > 200 * MB


@pytest.mark.skipif(not psutil.LINUX, reason="other systems do not enforce these limits")
@pytest.mark.parametrize(
    ("kind", "used"), [(resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")]
)
def test_ulimit_limits_the_memory(kind, used):
    before = resource.getrlimit(kind)
    resource.setrlimit(kind, (getattr(psutil.Process().memory_info(), used) + 100 * MB, before[1]))
    try:
        available = memory.available_bytes(CPU)
    finally:
        resource.setrlimit(kind, before)
    assert available / MB == pytest.approx(100, abs=10)


@pytest.mark.parametrize(("fraction", "expected"), [(1.0, 70), (0.5, 30)])
def test_torchs_cache_on_a_gpu_counts_as_free(monkeypatch, fraction, expected):
    figures = {
        "mem_get_info": (10, 100),
        "memory_reserved": 80,
        "memory_allocated": 20,
        "get_per_process_memory_fraction": fraction,
    }
    for name, value in figures.items():
        monkeypatch.setattr(torch.cuda, name, lambda device, value=value: value)
    assert memory.available_bytes(torch.device("cuda", 0)) == expected
