"""A thousand dimensions."""

from collections.abc import Iterator

from benchmarks.bench import TRAIN, Bench
from benchmarks.tables import Table, scientific


def measure(bench: Bench) -> Iterator[Table]:
    rows = []
    for case in bench.cases(1000):
        run, known = bench.median_run(**case, **TRAIN), bench.known_values(**case)
        rows.append(
            {
                "Problem": f"`{case['problem']}`",
                "d": case["dim"],
                "Data (s)": run.metrics["data_seconds"],
                "Solve (s)": run.solve_seconds,
                "Process (s)": run.process.seconds,
                "Process (T)": run.process.seconds / bench.main_job_seconds,
                "Peak (GB)": run.process.gigabytes,
                "Estimate": scientific(run.metrics["error_estimate"]),
                "Error": scientific(known and bench.error(run, known)),
            }
        )
    yield Table(rows)
