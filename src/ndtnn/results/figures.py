"""Arrays as images. This needs matplotlib, and no torch.

Every run waits for its pictures, so they do without matplotlib's layout engines and its
mathematical text, which would take most of the time.

`lines` has the grid's coordinates along one or two axes. A *field* has a value for each node of one
axis, or for each cell of two.
"""

import io
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator
from PIL import Image

INCHES, DOTS_PER_INCH = (6.4, 4.8), 110
PANEL_INCHES, PANELS_PER_ROW = (3.6, 2.9), 5
FILM_DOTS_PER_INCH, MILLISECONDS_PER_FRAME = 80, 120
FLAT = 1e-5  # Of its size: a field that varies less is drawn as constant, not as its noise.
MAX_TRUE_ASPECT = 10  # A thinner domain is stretched to fill the frame.

GridLines = Sequence[np.ndarray]
Rectangle = tuple[float, float, float, float]  # Left, bottom, width and height, in the figure.
WHOLE: Rectangle = (0.14, 0.11, 0.8, 0.76)


def image(kind: str, contents: Mapping[str, Any]) -> bytes:
    """The file for one of `KINDS`, whose arguments are the contents."""
    return KINDS[kind](**contents)


def _single(title: str, lines: GridLines, field: np.ndarray, signed: bool) -> bytes:
    figure = _figure(title, INCHES)
    _draw(figure, WHOLE, lines, field, _limits(field, signed=signed))
    return _png(figure)


def _panels(title: str, lines: GridLines, fields: Mapping[str, np.ndarray], signed: bool) -> bytes:
    """One panel for each field, each with its own scale."""
    rows = math.ceil(len(fields) / PANELS_PER_ROW)
    columns, height = math.ceil(len(fields) / rows), rows + 0.2
    figure = _figure(title, (max(columns * PANEL_INCHES[0], INCHES[0]), height * PANEL_INCHES[1]))
    for number, (label, field) in enumerate(fields.items()):
        row, column = divmod(number, columns)
        left, bottom = (column + 0.19) / columns, (rows - row - 0.83) / height
        frame = left, bottom, 0.72 / columns, 0.7 / height
        _draw(figure, frame, lines, field, _limits(field, signed=signed), label)
    return _png(figure)


def _film(title: str, lines: GridLines, fields: Mapping[str, np.ndarray]) -> bytes:
    """A GIF whose frames share one scale. Only what changes is drawn again."""
    figure, every = _figure(title, INCHES, FILM_DOTS_PER_INCH), np.stack([*fields.values()])
    drawn: Any = _draw(figure, WHOLE, lines, every[0], _limits(every, signed=False))
    label = figure.text(0.02, 0.02, "", animated=True)
    drawn.set_animated(True)
    canvas, frames = FigureCanvasAgg(figure), []
    canvas.draw()
    background = canvas.copy_from_bbox(figure.bbox)
    for text, field in fields.items():
        canvas.restore_region(background)
        drawn.set(**({"ydata": field} if len(lines) == 1 else {"array": field.T}))
        label.set_text(text)
        figure.draw_artist(drawn)
        figure.draw_artist(label)
        frames.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
    # The colour bar shows every colour in each frame, so one palette serves them all.
    palette, file = frames[0].quantize(), io.BytesIO()
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    first.save(
        file, "gif", save_all=True, append_images=rest, duration=MILLISECONDS_PER_FRAME, loop=0
    )
    return file.getvalue()


def _convergence(
    curves: Mapping[str, Sequence[tuple[float, float]]], axis: str, end: float
) -> bytes:
    """`curves` are pairs of a step or a time and a positive value, by their labels."""
    figure = _figure("Convergence" if axis == "step" else "Errors", INCHES)
    axes = figure.add_axes((0.11, 0.2, 0.86, 0.71), xlabel=axis, yscale="log")
    for label, pairs in curves.items():
        axes.plot(*zip(*pairs, strict=True), marker=".", label=label)
    axes.set_xlim(0, 1.03 * (end or 1))
    axes.xaxis.set_major_locator(MaxNLocator(8, integer=axis == "step"))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.0e}"))
    axes.yaxis.set_minor_locator(NullLocator())
    axes.grid(alpha=0.3)
    if shown := [math.log10(value) for pairs in curves.values() for _, value in pairs]:
        axes.set_ylim(10.0 ** math.floor(min(shown)), 10.0 ** min(math.floor(max(shown)) + 1, 308))
        figure.legend(loc="lower center", ncols=2, frameon=False, fontsize="small")
    return _png(figure)


def _figure(title: str, inches: tuple[float, float], dots: int = DOTS_PER_INCH) -> Figure:
    figure = Figure(figsize=inches, dpi=dots)
    figure.suptitle(title)
    return figure


def _png(figure: Figure) -> bytes:
    file = io.BytesIO()
    FigureCanvasAgg(figure).print_png(file, pil_kwargs={"compress_level": 1})
    return file.getvalue()


def _limits(field: np.ndarray, *, signed: bool) -> dict[str, Any]:
    """A `signed` field of both signs has colours that diverge from zero."""
    low, high = float(np.nanmin(field)), float(np.nanmax(field))
    if high - low <= FLAT * (size := max(-low, high)):
        return {"vmin": low - (size or 1) / 20, "vmax": high + (size or 1) / 20}
    if signed and min(-low, high) > (high - low) / 100:
        return {"cmap": "RdBu_r", "vmin": -max(-low, high), "vmax": max(-low, high)}
    return {"vmin": low, "vmax": high}


def _draw(
    figure: Figure,
    frame: Rectangle,
    lines: GridLines,
    field: np.ndarray,
    limits: Mapping[str, Any],
    label: str = "",
) -> Artist:
    left, bottom, width, height = frame
    figure.text(left + width / 2, bottom + 1.08 * height, label, ha="center")
    if len(lines) == 1:
        axes = figure.add_axes(frame, xlabel="x₁")
        axes.update_datalim([(lines[0][0], limits["vmin"]), (lines[0][0], limits["vmax"])])
        return axes.plot(lines[0], field)[0]
    axes = figure.add_axes((left, bottom, 0.8 * width, height), xlabel="x₁", ylabel="x₂")
    axes.set_facecolor("0.85")
    mesh = axes.pcolormesh(*lines, field.T, **limits)
    shorter, longer = sorted(np.ptp(line) for line in lines)
    axes.set_aspect("equal" if longer < MAX_TRUE_ASPECT * shorter else "auto")
    figure.colorbar(mesh, cax=figure.add_axes((left + 0.87 * width, bottom, 0.04 * width, height)))
    return mesh


KINDS: dict[str, Callable[..., bytes]] = {
    "single": _single,
    "panels": _panels,
    "film": _film,
    "convergence": _convergence,
}
