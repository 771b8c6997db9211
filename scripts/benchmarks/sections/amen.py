"""A solve with `tolerance=` against torchTT's tuned AMEn."""

import math
from collections.abc import Iterator
from pathlib import Path

from benchmarks import peers
from benchmarks.bench import Bench, Job, solve_seconds
from benchmarks.peers import Result
from benchmarks.picture import Point, draw
from benchmarks.tables import BESIDE_PEERS, Table, scientific

LEVELS = (1e-6, 1e-8)
LADDER = (1.5, 1, 0.7, 0.5)  # Our tolerances, over the level.
TIGHTER = 5  # The reference solve has a tolerance so many times below the lowest level.
CUT_OFF = 12  # AMEn is stopped at so many times our time, but not before `--patience`.

# AMEn's fastest known settings: these local solves, and an `eps` for each problem, dimension and
# level that ends near the level. Other cells are searched for, and all with `--search`.
LOCAL_SOLVES = {"local_iterations": 10, "resets": 1, "max_full": 100}
EPS = {
    ("neumann_nontensor", 10, 1e-6): 9e-5,
    ("neumann_nontensor", 10, 1e-8): 7e-7,
    ("neumann_nontensor", 20, 1e-6): 4e-4,
    ("neumann_nontensor", 20, 1e-8): 7e-7,
    ("dirichlet_nontensor", 10, 1e-6): 1.7e-6,
    ("dirichlet_nontensor", 10, 1e-8): 2e-8,
    ("dirichlet_nontensor", 20, 1e-6): 2.4e-6,
    ("dirichlet_nontensor", 20, 1e-8): 2.4e-8,
}


def measure(bench: Bench) -> Iterator[Table]:
    if not peers.is_installed("torchtt"):
        return
    levels, rows, details, points = bench.options.levels or LEVELS, [], [], []
    for case in bench.cases(10, 20):
        table = bench.values(**case, tolerance=min(levels) / TIGHTER)
        ladder = _ladder(bench, case, table, [rung * level for level in levels for rung in LADDER])
        panel = f"{case['problem']}, d = {case['dim']}"
        points += [Point(panel, "ndtnn", ours["seconds"], ours["error"]) for ours in ladder]
        for level in levels:
            amen = _amen(bench, case, table, level, peers.matching(ladder, level)["seconds"])
            title = f"`{case['problem']}`, d = {case['dim']}, to {scientific(level, 0)}"
            details.append(peers.solve_row("AMEn", amen["options"], amen) | {"Problem": title})
            if math.isinf(amen["error"]):
                amen |= {"error": level, "cut_off": True}
            else:
                points.append(Point(panel, "torchTT's AMEn, tuned", amen["seconds"], amen["error"]))
            rows.append(peers.beside(title, "torchTT's AMEn", amen, ladder))
    yield Table(details)
    yield Table(rows, BESIDE_PEERS)
    draw(points, bench.options.output / "amen.png")


def _ladder(bench: Bench, case: Job, table: Path, tolerances: list[float]) -> list[Result]:
    """AMEn is given the fitted data, so our `seconds` leave the fit out too."""
    jobs = [case | {"model": "tensor_train", "tolerance": tolerance} for tolerance in tolerances]
    return [ours | {"seconds": solve_seconds(ours)} for ours in bench.solves(jobs, table)]


def _amen(bench: Bench, case: Job, table: Path, level: float, our_seconds: float) -> Result:
    options, eps = bench.options, EPS.get((case["problem"], case["dim"], level))
    limit = max(options.patience, CUT_OFF * our_seconds)
    cell = case | {"table": table, "level": level, "limit": limit}
    if eps and not options.search:
        recorded = {"eps": eps} | LOCAL_SOLVES
        return bench.timed_trial("amen.solved", **cell, options=recorded, repeats=options.repeats)
    return bench.timed_trial("amen.tuned", **cell, patience=options.patience)
