"""The figures of a fit. Like `figures`, they do without torch and without a layout engine."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

from ndtnn.results.painter import Series
from ndtnn.results.ticks import CHARACTER, em, set_ticks

WIDTH, HEIGHT, RESIDUALS_HEIGHT = 5.4, 3.3, 1.3  # Of the frames, in inches.
LEFT, BELOW, GAP = 1.15, 0.6, 0.15  # The room for labels, and between frames that share an axis.
MAX_ERROR_BARS = 1000  # More would cover each other.
OWN_FRAMES = 6  # More parameters share one frame.

Course = Sequence[tuple[float, float]]  # Steps, and the values at them.


def draw_fit(
    figure: Figure,
    title: str,
    names: Sequence[str],
    series: Sequence[Series],
    residual: str,
    chart: Mapping[str, np.ndarray] | None = None,
) -> None:
    """The data and the model, above their residuals. `chart` has two coordinates of each row."""
    legend = max(len(own.label) for own in series) * CHARACTER * em() + 9 * em()
    top = BELOW + RESIDUALS_HEIGHT + GAP + HEIGHT
    has_chart = len(chart or ()) == 2
    right = 2 * LEFT + HEIGHT + 0.4 if has_chart else legend if series[0].label else 0.4
    _begin(figure, title, LEFT + WIDTH + right, top)
    upper = _frame(figure, LEFT, top - HEIGHT, WIDTH, HEIGHT)
    lower = _frame(figure, LEFT, BELOW, WIDTH, RESIDUALS_HEIGHT)
    lower.sharex(upper)
    lower.set(xlabel=names[0], ylabel=residual)
    lower.axhline(0, color="0.4", linewidth=0.8, zorder=3)
    for own, colour in zip(series, _colours(len(series)), strict=True):
        lower.plot(own.abscissae, own.residuals, "o", color=colour, **_dots(series))
    _ticks(lower)
    _compare(upper, names, series, legend_beside=bool(series[0].label))
    upper.set_xlabel("")
    upper.tick_params(labelbottom=False)
    if chart and has_chart:
        _draw_chart(
            figure, chart, series[0], residual, 2 * LEFT + WIDTH, (top - HEIGHT + BELOW) / 2
        )


def draw_fit_into(
    axes: Axes, title: str, names: Sequence[str], series: Sequence[Series], **_: object
) -> None:
    """The data and the model, in axes that the caller has laid out."""
    axes.set_title(title, fontsize="medium", wrap=True)
    _compare(axes, names, series, legend_beside=False)


def _compare(
    axes: Axes, names: Sequence[str], series: Sequence[Series], *, legend_beside: bool
) -> None:
    """The data as points with their error bars, and the model as curves."""
    has_bars, is_alone = _count(series) <= MAX_ERROR_BARS, len(series) == 1
    for own, colour in zip(series, _colours(len(series)), strict=True):
        if has_bars and own.sigmas is not None:
            ends = own.values - own.sigmas, own.values + own.sigmas
            axes.vlines(own.abscissae, *ends, color=colour, linewidth=0.8)
        label = "data" if is_alone and has_bars else None
        axes.plot(own.abscissae, own.values, "o", color=colour, label=label, **_dots(series))
        colour = "black" if is_alone else colour
        axes.plot(*own.curve, color=colour, zorder=3, label=own.label or "model")
    axes.set(xlabel=names[0], ylabel=names[1])
    _ticks(axes)
    if names[0] == "mode":
        axes.xaxis.set_major_locator(MaxNLocator(10, integer=True, min_n_ticks=1))
    if legend_beside:
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    else:  # The search for the best place is slow among many points.
        axes.legend(loc="best" if has_bars else "upper left", fontsize="small")


def draw_fit_history(figure: Figure, misfit: Course, parameters: Mapping[str, Course]) -> None:
    """The misfit, above a frame for each parameter."""
    frames = [{name: course} for name, course in parameters.items()]
    frames = frames if len(frames) <= OWN_FRAMES else [dict(parameters)]
    height = max(HEIGHT / max(len(frames), 2), 1.0)
    top = BELOW + len(frames) * (height + GAP) + HEIGHT / 2
    _begin(figure, "Convergence of the fit", LEFT + WIDTH + 0.4, top)
    axes = first = _frame(figure, LEFT, top - HEIGHT / 2, WIDTH, HEIGHT / 2)
    if shown := [(step, value) for step, value in misfit if 0 < value < math.inf]:
        steps, values = np.transpose(shown)
        first.semilogy(steps, values, marker=".")
        low, high = np.log10([values.min(), values.max()])
        first.set_ylim(10.0 ** math.floor(low), 10.0 ** (math.floor(high) + 1))
        first.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.0e}"))
        first.yaxis.set_minor_formatter(NullFormatter())
    first.set_ylabel("misfit")
    for number, courses in enumerate(frames, 1):
        axes.tick_params(labelbottom=False)
        axes = _frame(figure, LEFT, BELOW + (len(frames) - number) * (height + GAP), WIDTH, height)
        axes.sharex(first)
        for course, colour in zip(courses.values(), _colours(len(courses)), strict=True):
            axes.plot(*np.reshape(course, (-1, 2)).T, marker=".", color=colour)
        axes.set_ylabel(next(iter(courses)) if len(courses) == 1 else f"{len(courses)} parameters")
        _ticks(axes)
    axes.set_xlabel("step")
    axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))


def _draw_chart(
    figure: Figure, chart: Mapping[str, np.ndarray], rows: Series, label: str, x: float, y: float
) -> None:
    """Where the residuals are. The largest are drawn last."""
    axes, order = _frame(figure, x, y, HEIGHT, HEIGHT), np.argsort(abs(rows.residuals))
    size = float(abs(rows.residuals).max()) or 1.0
    across, up = (coordinates[order] for coordinates in chart.values())
    dots = axes.scatter(
        across,
        up,
        s=3 * _dots([rows])["markersize"] ** 2,
        c=rows.residuals[order],
        cmap="coolwarm",
        vmin=-size,
        vmax=size,
        linewidths=0,
        rasterized=True,
    )
    axes.set(**dict(zip(("xlabel", "ylabel"), chart, strict=True)))
    axes.set_title(label, fontsize="medium")
    _ticks(axes)
    bar = figure.colorbar(dots, cax=_frame(figure, x + HEIGHT + GAP, y, em(), HEIGHT))
    set_ticks(bar.ax.yaxis, (-size, size), HEIGHT, upright=True)


def _begin(figure: Figure, title: str, width: float, top: float) -> None:
    """Size an empty figure, whose frames end at `top`."""
    height = top + (1.5 + 1.5 * len(title.splitlines())) * em()
    figure.set_layout_engine("none")
    figure.set_size_inches(width, height)
    figure.suptitle(title, y=1 - 0.7 * em() / height, fontsize="medium")


def _frame(figure: Figure, *inches: float) -> Axes:
    return figure.add_axes(tuple(np.divide(inches, np.tile(figure.get_size_inches(), 2))))


def _ticks(axes: Axes) -> None:
    width, height = np.divide(axes.bbox.size, axes.figure.dpi)
    set_ticks(axes.xaxis, axes.get_xlim(), width, upright=False)
    set_ticks(axes.yaxis, axes.get_ylim(), height, upright=True)


def _colours(count: int) -> list[object]:
    return ["C0"] if count == 1 else [*map(tuple, colormaps["viridis"](np.linspace(0, 0.9, count)))]


def _count(series: Sequence[Series]) -> int:
    return sum(len(own.values) for own in series)


def _dots(series: Sequence[Series]) -> dict[str, Any]:
    """The more points there are, the smaller and the paler."""
    share = min((100 / _count(series)) ** 0.25, 1)
    return {"markersize": 4.5 * share, "markeredgewidth": 0, "alpha": share}
