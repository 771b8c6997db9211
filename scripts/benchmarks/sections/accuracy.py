"""Both models' errors, and how close their estimates come."""

from collections.abc import Iterator

from benchmarks.bench import Bench
from benchmarks.tables import Table, scientific

TIGHTER = 10  # The reference solve has a tolerance so many times below the train's.


def measure(bench: Bench) -> Iterator[Table]:
    level = min(bench.options.levels or [1e-6])
    models = {"TNN": {}, "Tensor train": {"model": "tensor_train", "tolerance": level}}
    rows = []
    for model, settings in models.items():
        for case in bench.cases(3, 10, 20):
            run = bench.run(**case, **settings)
            error = bench.error(run, bench.values(**case, tolerance=level / TIGHTER))
            rows.append(
                {
                    "Model": model,
                    "Problem": f"`{case['problem']}`",
                    "d": case["dim"],
                    "Error": scientific(error),
                    "Estimate / error": run.metrics["error_estimate"] / error,
                    "Process (T)": run.process.seconds / bench.main_job_seconds,
                    "Peak (GB)": run.process.gigabytes,
                }
            )
    yield Table(rows)
