"""Time ndtnn against the paper's recipe and against torchTT's AMEn, all in one run.

Every measurement is a process of its own, with the same number of threads. Results go to
benchmark.csv and benchmark.png. Keep the machine otherwise idle.
"""

import argparse
import csv
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import ndtnn

ROOT = Path(__file__).resolve().parents[1]
RECIPE_STEPS = 6000
TRAIN = ("model=tensor_train",)
COLUMNS = (
    "problem",
    "dim",
    "solver",
    "level",
    "error",
    "solve_seconds",
    "process_seconds",
    "peak_gb",
    "rank",
    "step_seconds",
    "options",
    "note",
)
Row = dict[str, Any]


def timed(*command: object) -> tuple[str, Row]:
    """Run Python: its output, and the whole process's seconds and peak memory."""
    environment = os.environ | {"WANDB_MODE": "offline", "WANDB_ERROR_REPORTING": "false"}
    start = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, *map(str, command)], stdout=subprocess.PIPE, text=True, env=environment
    ) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"failed: {' '.join(map(str, command))}")
    gigabytes = usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)
    return output, {"process_seconds": time.perf_counter() - start, "peak_gb": gigabytes}


def trials(task: str, **arguments: Any) -> tuple[list[Row], Row]:
    output, whole = timed(ROOT / "scripts/benchmark_trials.py", task, json.dumps(arguments))
    return [json.loads(line) for line in output.splitlines()], whole


class Case:
    """A problem in one dimension at δ = 0.05, with values of its solution to measure errors by."""

    def __init__(
        self, problem: str, dim: int, tolerance: float, tables: Path | None, scratch: Path
    ) -> None:
        self.settings = {"problem": problem, "dim": dim}
        self.table = (tables or scratch) / f"{problem}_d{dim}_delta0.05.csv"
        if not self.table.exists():
            self.table = scratch / self.table.name
            points = np.random.default_rng(0).random((256, dim))
            u, _ = self._train(*TRAIN, f"tolerance={tolerance / 5}")
            np.savetxt(
                self.table, np.column_stack([points, u(points)]), delimiter=",", header="x,u"
            )

    def ours(self, solver: str, *overrides: str) -> Row:
        """A run of train.py. Its solve is all between the fitted data and the last estimate."""
        u, whole = self._train(*overrides)
        table = np.loadtxt(self.table, delimiter=",", skiprows=1)
        error = np.linalg.norm(u(table[:, :-1]) - table[:, -1]) / np.linalg.norm(table[:, -1])
        seconds = u.metrics["solve_seconds"] + u.metrics["estimate_seconds"]
        return {
            "solver": solver,
            "error": error,
            "solve_seconds": seconds,
            "rank": u.metrics["rank"],
            **whole,
        }

    def tuned(self, solver: str, level: float, patience: float) -> Row:
        """The fastest settings that reach the level; the most accurate ones if none does.

        The process's time leaves out the other trials, and its memory is the largest trial's.
        """
        table = str(self.table)
        tried, whole = trials(solver, **self.settings, table=table, level=level, patience=patience)
        best = min(tried, key=lambda it: (max(it["error"], level), it["solve_seconds"]))
        whole["process_seconds"] -= sum(it["solve_seconds"] for it in tried if it is not best)
        return {"solver": solver, **best, **whole}

    def _train(self, *overrides: str) -> tuple[ndtnn.Solution, Row]:
        with tempfile.TemporaryDirectory() as folder:
            settings = [f"{key}={value}" for key, value in self.settings.items()]
            _, whole = timed(ROOT / "train.py", *settings, *overrides, f"hydra.run.dir='{folder}'")
            return ndtnn.load(folder), whole


def recipe_rows(dim: int) -> Iterator[Row]:
    """The published sizes, extrapolated from a few steps. No error is measured."""
    for solver in ("plain_recipe", "batched_recipe"):
        (row,), whole = trials(solver, dim=dim)
        seconds = RECIPE_STEPS * row["step_seconds"]
        note = f"extrapolated from {row.pop('steps')} Adam steps to {RECIPE_STEPS}"
        yield {
            "solver": solver,
            **row,
            "solve_seconds": seconds,
            "peak_gb": whole["peak_gb"],
            "note": note,
        }


def measure(options: argparse.Namespace, scratch: Path) -> Iterator[Row]:
    for problem in options.problems:
        for dim in options.dims:
            levels = [it for it in options.levels if dim <= 20 or it == max(options.levels)]
            case = Case(problem, dim, min(levels, default=1e-5), options.tables, scratch)
            if problem == options.problems[0] and dim <= 20:  # The paper goes no further.
                yield from (case.settings | row for row in recipe_rows(dim))
            yield case.settings | case.ours("tnn", f"max_seconds={options.patience}")
            for level in levels:
                here = case.settings | {"level": level}
                yield here | case.ours(
                    "tensor_train",
                    *TRAIN,
                    f"tolerance={level}",
                    f"max_seconds={3 * options.patience}",
                )
                for solver in ("tuned_train", "amen"):
                    yield here | case.tuned(solver, level, options.patience)


def summarise(rows: list[Row]) -> None:
    by_name = {(r["solver"], r["problem"], r["dim"], r.get("level")): r for r in rows}
    for (solver, *case, level), row in by_name.items():
        if solver == "plain_recipe":
            whole = row["solve_seconds"] / by_name["tnn", *case, None]["process_seconds"]
            step = row["step_seconds"] / by_name["batched_recipe", *case, None]["step_seconds"]
            print(
                *case,
                f"the default process is {whole:.0f}x as fast as the plain recipe "
                f"({row['note']}); our Adam step is {step:.1f}x as fast",
            )
        if solver == "amen":
            tuned, automatic = (
                row["solve_seconds"] / by_name[it, *case, level]["solve_seconds"]
                for it in ("tuned_train", "tensor_train")
            )
            print(
                *case,
                f"at {level:.0e}: {tuned:.1f}x as fast as AMEn when tuned, "
                f"{automatic:.1f}x with tolerance= and its estimates",
            )


def draw(rows: list[Row], path: Path) -> None:
    styles = {
        "tnn": ("TNN, default", "D"),
        "tensor_train": ("tensor train, tolerance=", "o"),
        "tuned_train": ("tensor train, tuned", "s"),
        "amen": ("torchTT AMEn, tuned", "^"),
    }
    problems, dims = (list(dict.fromkeys(row[key] for row in rows)) for key in ("problem", "dim"))
    figure = Figure(
        figsize=(max(7, 2.5 * len(dims)), 0.8 + 2.5 * len(problems)), layout="constrained"
    )
    panels = figure.subplots(len(problems), len(dims), sharex=True, sharey=True, squeeze=False)
    for (i, j), axes in np.ndenumerate(panels):
        here = [row for row in rows if (row["problem"], row["dim"]) == (problems[i], dims[j])]
        for solver, (label, marker) in styles.items():
            pairs = [
                (row["solve_seconds"], row["error"]) for row in here if row["solver"] == solver
            ]
            axes.loglog(*np.reshape(pairs, (-1, 2)).T, marker=marker, label=label)
        for row in (
            row for row in rows if (row["solver"], row["dim"]) == ("plain_recipe", dims[j])
        ):
            axes.axvline(
                row["solve_seconds"],
                color="0.4",
                linestyle="--",
                label="plain recipe, extrapolated",
            )
        axes.set_title(f"{problems[i]}, d = {dims[j]}", fontsize="medium")
        axes.set(xlabel="seconds to solve", ylabel="relative $L^2$ error")
        axes.label_outer()
        axes.grid(alpha=0.3)
    figure.legend(
        *panels[0, 0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=5,
        frameon=False,
    )
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--problems", nargs="+", default=["neumann_nontensor", "dirichlet_nontensor"]
    )
    parser.add_argument("--dims", nargs="+", type=int, default=[5, 10, 20, 50, 100])
    parser.add_argument(
        "--levels",
        nargs="*",
        type=float,
        default=[1e-6, 1e-8],
        help="errors at which to compare with AMEn; past d = 20, only the first",
    )
    parser.add_argument(
        "--patience",
        type=float,
        default=20,
        help=(
            "seconds for each TNN run and each search for the best settings; "
            "one solve may take four times as long"
        ),
    )
    parser.add_argument(
        "--tables",
        type=Path,
        help=(
            "a folder of known values, PROBLEM_dDIM_delta0.05.csv (default: "
            "a five times tighter solve)"
        ),
    )
    parser.add_argument("--output", type=Path, default=ROOT / "outputs/benchmark")
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    rows = []
    with (
        tempfile.TemporaryDirectory() as scratch,
        (options.output / "benchmark.csv").open("w", buffering=1) as file,
    ):
        writer = csv.DictWriter(file, COLUMNS, lineterminator="\n")
        writer.writeheader()
        for row in measure(options, Path(scratch)):
            rows.append(row)
            shown = {key: f"{it:.3g}" if isinstance(it, float) else it for key, it in row.items()}
            writer.writerow(shown)
            print(*(f"{key}={it}" for key, it in shown.items()), flush=True)
    summarise(rows)
    draw(rows, options.output / "benchmark.png")


if __name__ == "__main__":
    main()
