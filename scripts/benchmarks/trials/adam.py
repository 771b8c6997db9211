"""The time of one Adam step at the published sizes."""

import time
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from plain_recipe import PlainRecipe

from ndtnn.cli.resolvers import published
from ndtnn.planning.planning import plan_for
from ndtnn.planning.settings import Settings, read_settings
from ndtnn.problem.description import read_case
from ndtnn.runs.run import Observer, Run
from ndtnn.runs.steady import SteadyRun

DELTA = 0.05
MODEL = ("rank", "depth", "width")
QUADRATURE = ("subintervals", "points")
PLAIN_STEPS = 5
OUR_STEPS = 20


def plain_step_seconds(dim: int) -> float:
    recipe = PlainRecipe(dim, **_published(MODEL + QUADRATURE, dim), delta=DELTA)
    adam, ends = torch.optim.Adam(recipe.parameters()), []
    for _ in range(1 + PLAIN_STEPS):
        adam.zero_grad()
        recipe.energy().backward()
        adam.step()
        ends.append(time.perf_counter())
    return float(np.median(np.diff(ends)))


def our_step_seconds(dim: int) -> float:
    """Timed through Lightning, and with the data terms."""
    ends: list[float] = []

    class Stopwatch(pl.Callback, Observer):
        def training_callbacks(self, solver: Run) -> list[pl.Callback]:
            return [self]

        def on_train_batch_end(self, *_: Any) -> None:
            ends.append(time.perf_counter())

    settings = {
        "model": _published(MODEL, dim),
        "quadrature": _published(QUADRATURE, dim),
        "optimizer": {"name": "adam_lbfgs", "adam_steps": 1 + OUR_STEPS, "lbfgs_steps": 0},
        "delta": DELTA,
        "device": "cpu",
    }
    with torch.no_grad():
        plan = plan_for(read_case("neumann_nontensor", dim), read_settings(settings, Settings))
        SteadyRun(plan, Stopwatch()).solve()
    return float(np.median(np.diff(ends)))


def _published(keys: tuple[str, ...], dim: int) -> dict[str, int]:
    return {key: published(key, "", dim, DELTA) for key in keys}
