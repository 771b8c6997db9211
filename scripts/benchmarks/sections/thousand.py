"""A thousand dimensions."""

from collections.abc import Iterator

from benchmarks.bench import TRAIN, Bench, solve_seconds
from benchmarks.tables import OWN_TIMES, Table, scientific


def measure(bench: Bench) -> Iterator[Table]:
    rows, own_times = [], []
    for case in bench.cases(1000):
        run, known = bench.median_run(**case, **TRAIN), bench.known_values(**case)
        error = known and bench.error(run, known)
        work = f"`{case['problem']}`, d = {case['dim']}, whole process"
        own_times.append(
            bench.own_time(work, run.metrics | {"seconds": run.process.seconds}, error)
        )
        rows.append(
            {
                "Problem": f"`{case['problem']}`",
                "d": case["dim"],
                "Data (s)": run.metrics["data_seconds"],
                "Solve (s)": solve_seconds(run.metrics),
                "Process (s)": run.process.seconds,
                "Process (T)": run.process.seconds / bench.main_job_seconds,
                "Peak (GB)": run.process.gigabytes,
                "Estimate": scientific(run.metrics["error_estimate"]),
                "Error": scientific(error),
            }
        )
    yield Table(rows)
    yield Table(own_times, OWN_TIMES)
