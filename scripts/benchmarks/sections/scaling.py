"""The cost of ten times the size, in δ, in boxes and in dimensions."""

from collections.abc import Iterator

from benchmarks.bench import NONTENSOR, TRAIN, Bench, Job
from benchmarks.tables import Table, scientific, times


def square(delta: float) -> Job:
    return {"problem": {"dim": 2, "source": 1, "boundary": "dirichlet"}, "delta": delta}


def comb(teeth: int) -> Job:
    """A spine of height 1, with teeth of width 1 whose lengths are 2, 3 and 4 in turn."""
    boxes = [[[0, 2 * teeth], [0, 1]]]
    boxes += [[[2 * i, 2 * i + 1], [1, 3 + i % 3]] for i in range(teeth)]
    return {"problem": {"domain": boxes, "source": 1, "boundary": "dirichlet"}, "delta": 0.1}


PAIRS: dict[str, dict[str, Job]] = {
    "Square": {f"δ = {delta}": square(delta) for delta in (0.002, 0.0002)},
    "Comb": {f"{teeth} teeth": comb(teeth) for teeth in (3, 30)},
    **{
        f"`{problem}`": {f"d = {dim}": {"problem": problem, "dim": dim} for dim in (20, 200)}
        for problem in NONTENSOR
    },
}


def measure(bench: Bench) -> Iterator[Table]:
    rows = []
    for name, jobs in PAIRS.items():
        runs = {size: bench.median_run(**job, **TRAIN) for size, job in jobs.items()}
        small, large = (run.metrics["seconds"] for run in runs.values())
        rows += [
            {
                "Problem": name,
                "Size": size,
                "`seconds`": run.metrics["seconds"],
                "Growth": growth,
                "Process (T)": run.process.seconds / bench.main_job_seconds,
                "Peak (GB)": run.process.gigabytes,
                "Estimate": scientific(run.metrics["error_estimate"]),
            }
            for (size, run), growth in zip(runs.items(), (None, times(large / small)), strict=True)
        ]
    yield Table(rows)
