"""A solve with `tolerance=` against torchTT's tuned AMEn."""

import math
import sys
from collections.abc import Iterator
from importlib.util import find_spec

from benchmarks.bench import Bench
from benchmarks.picture import Point, draw
from benchmarks.tables import Table, scientific, times

TIGHTER = 5  # The reference solve has a tolerance so many times below the lowest level.


def measure(bench: Bench) -> Iterator[Table]:
    if not find_spec("torchtt"):
        sys.exit('the section amen needs torchTT: pip install -e ".[benchmark]"')
    levels, rows, points = bench.options.levels or (1e-6, 1e-8), [], []
    for case in bench.cases(10, 20):
        table = bench.values(**case, tolerance=min(levels) / TIGHTER)
        for level in levels:
            run = bench.median_run(**case, model="tensor_train", tolerance=level)
            error, patience = bench.error(run, table), bench.options.patience
            amen = bench.timed_trial(
                "amen.tuned", **case, table=table, level=level, patience=patience
            )
            cut_off = math.isinf(amen["error"])
            # Where AMEn ended short of the level, reaching it would have taken longer.
            at_least = "≥ " if amen["error"] > level else ""
            rows.append(
                {
                    "Problem": f"`{case['problem']}`",
                    "d": case["dim"],
                    "Level": scientific(level, 0),
                    "AMEn's error": "cut off" if cut_off else scientific(amen["error"]),
                    "Our error": scientific(error),
                    "AMEn (s)": amen["seconds"],
                    "Ours (s)": run.solve_seconds,
                    "Faster by": at_least + times(amen["seconds"] / run.solve_seconds),
                }
            )
            panel = f"{case['problem']}, d = {case['dim']}"
            points.append(Point(panel, "ndtnn, tolerance=", run.solve_seconds, error))
            if not cut_off:
                points.append(Point(panel, "torchTT's AMEn, tuned", amen["seconds"], amen["error"]))
    yield Table(rows)
    draw(points, bench.options.output / "amen.png")
