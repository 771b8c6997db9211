"""The fractional Laplacian on the unit disc, with source 1."""

from collections.abc import Iterator

from benchmarks.bench import Bench
from benchmarks.picture import Point, draw
from benchmarks.processes import trial
from benchmarks.tables import Table, scientific

DISC = {"domain": [[[-1, 1], [-1, 1]]], "inside": "x^2 + y^2 < 1", "exterior": 0, "source": 1}
ORDERS = (0.1, 0.5, 0.9)
LEVELS = (1e-3, 1e-4, 2e-5)


def measure(bench: Bench) -> Iterator[Table]:
    rows, points = [], []
    for order in ORDERS:
        for level in bench.options.levels or LEVELS:
            run = bench.median_run(DISC | {"operator": {"fractional": order}}, tolerance=level)
            error = trial("disc.error_of_run", folder=run.folder, order=order).result
            seconds = run.metrics["seconds"]
            points.append(Point(f"α = {order}", "ndtnn", seconds, error))
            rows.append(
                {
                    "α": order,
                    "Tolerance": scientific(level),
                    "Error": scientific(error),
                    "Estimate / error": run.metrics["error_estimate"] / error,
                    "Nodes an axis": run.metrics["width"],
                    "`seconds` (T)": seconds / bench.main_job_seconds,
                    "Peak (GB)": run.process.gigabytes,
                }
            )
    draw(points, bench.options.output / "disc.png")
    yield Table(rows)
