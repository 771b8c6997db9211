"""The main job against importing its libraries."""

from collections.abc import Iterator
from statistics import median

from benchmarks.bench import MAIN_JOB, Bench
from benchmarks.processes import python
from benchmarks.tables import Table, times

IMPORTS = "import gc, os; gc.disable(); import pytorch_lightning, wandb, hydra; os._exit(0)"
PAIRS = 5


def measure(bench: Bench) -> Iterator[Table]:
    bench.run(**MAIN_JOB)  # Fills the caches of files, bytecode and fonts.
    pairs = [
        (bench.timed(lambda: python("-c", IMPORTS)), bench.run(**MAIN_JOB)) for _ in range(PAIRS)
    ]
    ratios = [job.process.seconds / imports.seconds for imports, job in pairs]
    bench.main_job_seconds = median(job.process.seconds for _, job in pairs)
    yield Table(
        [
            {
                "Imports (s)": median(imports.seconds for imports, _ in pairs),
                "Main job, T (s)": bench.main_job_seconds,
                "Its `seconds`": median(job.metrics["seconds"] for _, job in pairs),
                "Peak (GB)": median(job.process.gigabytes for _, job in pairs),
                "Median ratio": times(median(ratios)),
                "Lowest": times(min(ratios)),
                "Highest": times(max(ratios)),
            }
        ]
    )
