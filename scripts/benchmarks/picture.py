"""Error against time, with a panel for each case and a line for each solver."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple


class Point(NamedTuple):
    panel: str
    solver: str
    seconds: float
    error: float


def draw(points: Sequence[Point], path: Path) -> None:
    from matplotlib.figure import Figure

    titles = list(dict.fromkeys(it.panel for it in points))
    solvers = list(dict.fromkeys(it.solver for it in points))
    figure = Figure(figsize=(max(6, 2.6 * len(titles)), 3.2), layout="constrained")
    panels = figure.subplots(1, len(titles), sharex=True, sharey=True, squeeze=False)[0]
    for axes, title in zip(panels, titles, strict=True):
        for solver in solvers:
            own = [it for it in points if (it.panel, it.solver) == (title, solver)]
            axes.loglog([it.seconds for it in own], [it.error for it in own], "o-", label=solver)
        axes.set_title(title, fontsize="medium")
        axes.set(xlabel="seconds to solve", ylabel="relative $L^2$ error")
        axes.label_outer()
        axes.grid(alpha=0.3)
    entries = panels[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=len(solvers), frameon=False)
    figure.savefig(path, dpi=100)
