"""The main job against importing its libraries."""

from collections.abc import Iterator
from statistics import median

from benchmarks.bench import MAIN_JOB, Bench
from benchmarks.processes import python
from benchmarks.tables import START_UP, Table, times

IMPORTS = "import gc, os; gc.disable(); import pytorch_lightning, wandb, hydra; os._exit(0)"
PAIRS = 5


def measure(bench: Bench) -> Iterator[Table]:
    """Each of `--repeats` rows has the medians of several pairs of processes."""
    bench.run(**MAIN_JOB)  # Fills the caches of files, bytecode and fonts.
    rows = []
    for _ in range(bench.options.repeats):
        pairs = [
            (bench.timed(lambda: python("-c", IMPORTS)), bench.run(**MAIN_JOB))
            for _ in range(PAIRS)
        ]
        ratios = [job.process.seconds / imports.seconds for imports, job in pairs]
        rows.append(
            {
                "Imports (s)": median(imports.seconds for imports, _ in pairs),
                "Main job (s)": median(job.process.seconds for _, job in pairs),
                "Its `seconds`": median(job.metrics["seconds"] for _, job in pairs),
                "Peak (GB)": median(job.process.gigabytes for _, job in pairs),
                "Median ratio": times(median(ratios)),
                "Lowest": times(min(ratios)),
                "Highest": times(max(ratios)),
            }
        )
    bench.main_job_seconds = median(row["Main job (s)"] for row in rows)
    yield Table(rows, START_UP)
