"""Against a plain implementation of the paper's recipe."""

from collections.abc import Iterator

from benchmarks.bench import Bench
from benchmarks.tables import Table, times

RECIPE_STEPS = 6000


def measure(bench: Bench) -> Iterator[Table]:
    rows = []
    for dim in bench.options.dims or (5, 10, 20):
        plain, ours = (
            bench.timed_trial(f"adam.{kind}_step_seconds", dim=dim) for kind in ("plain", "our")
        )
        default = bench.run("neumann_nontensor", dim=dim).process.seconds
        rows.append(
            {
                "d": dim,
                "Plain Adam step (s)": plain,
                "Our Adam step is faster by": times(plain / ours),
                "Plain recipe, extrapolated (min)": RECIPE_STEPS * plain / 60,
                "The default process is faster by": times(RECIPE_STEPS * plain / default),
            }
        )
    yield Table(rows)
