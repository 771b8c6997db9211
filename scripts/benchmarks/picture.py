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
    from matplotlib.ticker import LogLocator, NullFormatter

    titles = list(dict.fromkeys(point.panel for point in points))
    solvers = list(dict.fromkeys(point.solver for point in points))
    figure = Figure(figsize=(max(6, 2.6 * len(titles)), 3.2), layout="constrained")
    panels = figure.subplots(1, len(titles), sharex=True, sharey=True, squeeze=False)[0]
    for axes, title in zip(panels, titles, strict=True):
        for solver in solvers:
            own = [point for point in points if (point.panel, point.solver) == (title, solver)]
            axes.loglog(
                [point.seconds for point in own], [point.error for point in own], "o-", label=solver
            )
        axes.set_title(title, fontsize="medium")
        axes.set(xlabel="seconds to solve", ylabel="relative error")
        axes.xaxis.set(major_locator=LogLocator(subs=(1, 3)), minor_formatter=NullFormatter())
        axes.xaxis.set_major_formatter("{x:g}")
        axes.label_outer()
        axes.grid(alpha=0.3)
    entries = panels[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=len(solvers), frameon=False)
    figure.savefig(path, dpi=100)
