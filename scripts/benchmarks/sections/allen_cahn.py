"""The Allen–Cahn benchmark: the value at the centre, from ten to a hundred dimensions."""

from collections.abc import Iterator

from benchmarks.bench import Bench
from benchmarks.processes import trial
from benchmarks.tables import Table, scientific, times

DIMS = (10, 100)
TOLERANCE = 1e-4


def measure(bench: Bench) -> Iterator[Table]:
    rows: list[dict] = []
    for dim in bench.options.dims or DIMS:
        run = bench.median_run("allen_cahn", dim=dim, tolerance=TOLERANCE)
        known = trial("radial.allen_cahn_at_the_centre", dim=dim).result
        value, seconds = run.metrics["probe_1"], run.metrics["seconds"]
        rows.append(
            {
                "d": dim,
                "u at the centre": f"{value:.7f}",
                "Error": scientific(abs(value / known - 1)),
                "Its estimate": scientific(run.metrics["probe_1_error"]),
                "`seconds`": seconds,
                "Growth": times(seconds / rows[0]["`seconds`"]) if rows else None,
                "Process (T)": run.process.seconds / bench.main_job_seconds,
            }
        )
    yield Table(rows)
