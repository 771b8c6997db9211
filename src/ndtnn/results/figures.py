"""Arrays as PNG images. This needs matplotlib, and no torch.

Every run waits for its pictures, so they do without matplotlib's layout engines and its
mathematical text, which would take most of the time.
"""

import io
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

INCHES, DOTS_PER_INCH = (6.4, 4.8), 110
MAX_TRUE_ASPECT = 10  # A thinner domain is stretched to fill the frame.


def png(kind: str, contents: Mapping[str, Any]) -> bytes:
    """The image of one of `KINDS`, whose arguments are the contents."""
    figure, image = Figure(figsize=INCHES), io.BytesIO()
    FigureCanvasAgg(figure)
    KINDS[kind](figure, **contents)
    figure.savefig(image, format="png", dpi=DOTS_PER_INCH, pil_kwargs={"compress_level": 1})
    return image.getvalue()


def _line(figure: Figure, title: str, x: np.ndarray, y: np.ndarray) -> None:
    figure.suptitle(title)
    figure.add_axes((0.14, 0.11, 0.8, 0.78), xlabel="x₁").plot(x, y)


def _plane(
    figure: Figure, title: str, lines: Sequence[np.ndarray], cells: np.ndarray, limit: float | None
) -> None:
    """`cells` lie between the `lines`. With a `limit`, the colours diverge from zero to ±limit."""
    figure.suptitle(title)
    axes = figure.add_axes((0.14, 0.11, 0.66, 0.78), xlabel="x₁", ylabel="x₂", facecolor="0.85")
    mesh = axes.pcolormesh(*lines, cells.T)
    if limit:
        mesh.set(cmap="RdBu_r", clim=(-limit, limit))
    shorter, longer = sorted(np.ptp(line) for line in lines)
    axes.set_aspect("equal" if longer < MAX_TRUE_ASPECT * shorter else "auto")
    figure.colorbar(mesh, cax=figure.add_axes((0.82, 0.11, 0.03, 0.78)))


def _convergence(
    figure: Figure, curves: Mapping[str, Sequence[tuple[float, float]]], last_step: float
) -> None:
    """`curves` are pairs of a step and a positive value, by their labels."""
    figure.suptitle("Convergence")
    axes = figure.add_axes((0.11, 0.2, 0.86, 0.71), xlabel="step", yscale="log")
    for label, pairs in curves.items():
        axes.plot(*zip(*pairs, strict=True), marker=".", label=label)
    axes.set_xlim(0, 1.03 * last_step + 0.1)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.0e}"))
    axes.yaxis.set_minor_locator(NullLocator())
    axes.grid(alpha=0.3)
    if shown := [math.log10(value) for pairs in curves.values() for _, value in pairs]:
        axes.set_ylim(10.0 ** math.floor(min(shown)), 10.0 ** min(math.floor(max(shown)) + 1, 308))
        figure.legend(loc="lower center", ncols=2, frameon=False, fontsize="small")


KINDS: dict[str, Callable[..., None]] = {
    "line": _line,
    "plane": _plane,
    "convergence": _convergence,
}
