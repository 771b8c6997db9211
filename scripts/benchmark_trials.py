"""The measurements that benchmark.py runs in processes of their own. Prints one JSON row each."""

import json
import math
import signal
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from ndtnn.solvers.sizes import digits_for, polynomial_layout, with_rank
from plain_recipe import PlainRecipe

from ndtnn.cli.resolvers import published
from ndtnn.equations.right_hand_side import Load, assemble
from ndtnn.models.features import PolynomialFeatures
from ndtnn.problem.description import read_case
from ndtnn.solvers.space import Space
from ndtnn.solvers.sweeps import TRAIN_SOLVE, Sweeper
from ndtnn.surrogates.region import Region
from ndtnn.surrogates.separate import separate
from ndtnn.tensors.cores import as_train
from ndtnn.tensors.separated import Separated
from ndtnn.training.plan import Plan
from ndtnn.training.settings import Settings

Row = dict[str, Any]
Cores = list[torch.Tensor]
SIZES = ("rank", "depth", "width", "subintervals", "points")


def plain_recipe(dim: int) -> Iterator[Row]:
    recipe = PlainRecipe(dim, *(published(key, "", dim, 0.05) for key in SIZES), delta=0.05)
    adam, ends = torch.optim.Adam(recipe.parameters()), []
    for _ in range(6):
        adam.zero_grad()
        recipe.energy().backward()
        adam.step()
        ends.append(time.perf_counter())
    yield {"step_seconds": statistics.median(np.diff(ends)), "steps": len(ends) - 1}


def batched_recipe(dim: int) -> Iterator[Row]:
    """Our Adam at the same sizes, timed through Lightning and with the data terms."""
    import pytorch_lightning as pl

    from ndtnn.training.settings import read_settings
    from ndtnn.training.steady import Observer, Solver

    ends: list[float] = []

    class Stopwatch(pl.Callback, Observer):
        def training_callbacks(self, solver: Solver) -> list[pl.Callback]:
            return [self]

        def on_train_batch_end(self, *_: Any) -> None:
            ends.append(time.perf_counter())

    sizes = {key: published(key, "", dim, 0.05) for key in SIZES}
    settings = {
        "model": {key: sizes[key] for key in SIZES[:3]},
        "quadrature": {key: sizes[key] for key in SIZES[3:]},
        "optimizer": {"name": "adam_lbfgs", "adam_steps": 21, "lbfgs_steps": 0},
        "device": "cpu",
    }
    with torch.no_grad():
        Solver(
            Plan(read_case("neumann_nontensor", dim), read_settings(settings, Settings)),
            Stopwatch(),
        ).solve()
    yield {"step_seconds": float(np.diff(ends).mean()), "steps": len(ends) - 1}


class Assembled:
    """One linear system for both tensor-train solvers, fine enough for an error level.

    It is in the modes of each axis, where AMEn's Jacobi preconditioner works best.
    """

    def __init__(self, problem: str, dim: int, table: str, level: float, patience: float) -> None:
        self.plan = plan = Plan(read_case(problem, dim), Settings(device="cpu"))
        local, self.level, self.patience = plan.case.problem, level, patience
        parts = [(local.source, Region(local.domain.bounds), False)]
        parts += [(it.data, *Region.of_faces(it.faces), it.dirichlet) for it in local.conditions]
        loads = [
            Load("", kind, separate(data, region, level / 30, plan.random))
            for data, region, kind in parts
        ]
        self.b = assemble(plan.equation, plan.grid, loads, 3e-4 * level).function
        features = PolynomialFeatures(
            polynomial_layout(plan.equation, digits_for(level)), plan.device
        )
        self.space = Space.spanned_by(features, plan.equation, self.b, plan.grid)
        self.table = torch.from_numpy(np.loadtxt(table, delimiter=",", skiprows=1))

    def trial(self, solve: Callable[..., Cores], options: Row) -> Row:
        start = time.perf_counter()
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        signal.setitimer(signal.ITIMER_REAL, 4 * self.patience)
        try:
            u = self.space.function(solve(**options)).times(self.b.scale)
        except KeyboardInterrupt:
            return {
                "error": math.inf,
                "solve_seconds": 4 * self.patience,
                "options": options,
                "note": "cut off",
            }
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
        seconds = time.perf_counter() - start
        error = (u(self.table[:, :-1]) - self.table[:, -1]).norm() / self.table[:, -1].norm()
        return {"error": float(error), "solve_seconds": seconds, "rank": u.rank, "options": options}

    def search(
        self,
        solve: Callable[..., Cores],
        options: Row,
        adjust: Callable[[Row, float], Row],
    ) -> Iterator[Row]:
        """Adjust the options by how far the error is from the level, until it is just below."""
        deadline = time.perf_counter() + self.patience
        for _ in range(5):
            yield (row := self.trial(solve, options))
            if 0.4 < row["error"] / self.level <= 1 or time.perf_counter() > deadline:
                return
            options = adjust(options, row["error"] / (0.75 * self.level))


def tuned_train(**case: Any) -> Iterator[Row]:
    """Two of our sweeps at a fixed rank, from a constant."""
    system = Assembled(**case)
    ones = Separated.one(system.plan.grid)

    def solve(rank: int) -> Cores:
        start = with_rank(as_train(system.space.project(ones)), rank, system.plan.random.fork(rank))
        sweeper = Sweeper(system.space, start)
        for _ in range(2):
            sweeper.sweep(TRAIN_SOLVE)
        return sweeper.cores

    def adjust(options: Row, excess: float) -> Row:
        return {"rank": min(128, int(options["rank"] * excess**0.2) + (excess > 1))}

    yield from system.search(solve, {"rank": round(system.level**-0.19)}, adjust)


def amen(**case: Any) -> Iterator[Row]:
    """torchTT's `amen_solve`, with its tolerance searched for and then its enrichment varied."""
    with warnings.catch_warnings(action="ignore"):  # It warns if its C++ extension is not built.
        import torchtt

    system = Assembled(**case)
    cores = []
    for axis in system.space.system.axes:
        core = axis.matrices.new_zeros(*axis.states, *axis.matrices.shape[1:])
        core[axis.sources, axis.targets] = axis.matrices
        cores.append(core.permute(0, 2, 3, 1).contiguous())
    operator = torchtt.TT(cores)
    load = torchtt.TT([axis.load_basis @ axis.load_core for axis in system.space.system.axes])

    def solve(**options: Any) -> Cores:
        torch.manual_seed(0)
        return torchtt.solvers.amen_solve(
            operator, load, preconditioner="c", nswp=40, **options
        ).cores

    def adjust(options: Row, excess: float) -> Row:
        return options | {"eps": float(f"{options['eps'] / excess:.1e}")}

    # A Dirichlet system's residual is about its error, and a Neumann one's is far larger.
    first = {
        "eps": system.level * (2 if system.plan.equation.dirichlet_faces else 70),
        "local_iterations": 10,
        "resets": 1,
    }
    rows = list(system.search(solve, first, adjust))
    yield from rows
    if sum(row["solve_seconds"] for row in rows) < system.patience / 3:
        best = min(rows, key=lambda it: (max(it["error"], system.level), it["solve_seconds"]))
        for change in ({"kickrank": 8}, {"local_iterations": 40, "resets": 2}):
            yield system.trial(solve, best["options"] | change)


if __name__ == "__main__":
    tasks = {it.__name__: it for it in (plain_recipe, batched_recipe, tuned_train, amen)}
    for result in tasks[sys.argv[1]](**json.loads(sys.argv[2])):
        print(json.dumps(result), flush=True)
