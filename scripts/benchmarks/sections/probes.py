"""The value at the centre of a cube, with and without a probe."""

from collections.abc import Iterator

from benchmarks.bench import Bench
from benchmarks.processes import trial
from benchmarks.tables import Table, scientific

KNOWN = {10: 0.031611, 20: 0.024239, 50: 0.01835}
RUNS = {
    "TNN": {"model": "tnn"},
    "Tensor train": {"model": "tensor_train"},
    "A probe, `tolerance=1e-3`": {"probes": "centre", "tolerance": 1e-3},
}


def measure(bench: Bench) -> Iterator[Table]:
    rows = []
    for dim in (dim for dim in bench.options.dims or KNOWN if dim in KNOWN):
        for name, settings in RUNS.items():
            run = bench.run({"dim": dim, "source": 1, "boundary": "dirichlet"}, **settings)
            metrics = run.metrics
            value = (
                metrics.get("probe_1") or trial("values.at_the_centre", folder=run.folder).result
            )
            rows.append(
                {
                    "d": dim,
                    "u at the centre": str(KNOWN[dim]),
                    "Run": name,
                    "`error_estimate`": scientific(metrics["error_estimate"], 0),
                    "Error there": scientific(abs(value / KNOWN[dim] - 1), 0),
                    "Its estimate": scientific(
                        metrics.get("probe_1_error", metrics["centre_error_estimate"]), 0
                    ),
                    "Process (T)": run.process.seconds / bench.main_job_seconds,
                }
            )
    yield Table(rows)
