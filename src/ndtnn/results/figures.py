"""Arrays as figures and images. This needs matplotlib, and no torch.

Every run waits for its pictures, so they do without matplotlib's layout engines and its
mathematical text, which would take most of the time. Lengths are in inches.
"""

import io
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator
from PIL import Image

from ndtnn.results.fit_figures import draw_fit, draw_fit_history
from ndtnn.results.painter import MAX_ASPECT, Panel
from ndtnn.results.ticks import CHARACTER, em, label_width, set_ticks

HISTORY_INCHES, DOTS_PER_INCH = (6.4, 4.8), 110
FILM_DOTS_PER_INCH, MILLISECONDS_PER_FRAME = 80, 120
SIDE, SMALL_SIDE, LONGEST_SIDE = 3.9, 2.2, 6.0  # Of a square frame alone, among others; of any.
LINE_ASPECT = 1.5
WIDE = 2  # Frames with a larger aspect are stacked, not set in a row.
PANELS_PER_ROW, LEGEND_ENTRIES = 5, 12
FLAT = 1e-5  # Of its size: a field that varies less is drawn as constant, not as its noise.

Scale = dict[str, Any]  # The arguments `vmin`, `vmax` and perhaps `cmap` of a colour mesh.


def image(kind: str, contents: Mapping[str, Any]) -> bytes:
    """The file for one of `KINDS`, whose arguments are the contents."""
    return KINDS[kind](**contents)


def draw(
    figure: Figure,
    title: str,
    names: Sequence[str],
    panels: Sequence[Panel],
    signed: bool = False,
    shared: bool = False,
    scale: Scale | None = None,
) -> None:
    """Size an empty figure, and fill it with the panels, whose axes have those `names`.

    Curves that share a scale have one frame, and planes that do have one colour bar a row.
    """
    is_plane = len(names) == 2
    frames = [panels] if shared and not is_plane else [[panel] for panel in panels]
    scale = scale or (_scale(panels, signed) if shared else None)
    scales = [scale or _scale(frame, signed) for frame in frames]
    sizes = [_frame_size(frame[0], SIDE if len(frames) == 1 else SMALL_SIDE) for frame in frames]
    width, height = np.max(sizes, 0)
    is_wide = width > WIDE * height
    rows = math.ceil(len(frames) / PANELS_PER_ROW)
    columns = min(rows, PANELS_PER_ROW) if is_wide else math.ceil(len(frames) / rows)
    rows = math.ceil(len(frames) / columns)

    # Each frame has a cell, with room for its labels on all sides. The margins are in ems.
    values = max(label_width((scale["vmin"], scale["vmax"])) for scale in scales)
    labels = [panel.label for panel in panels]
    left = 3 * em() + (
        max(label_width(p.lines[1][[0, -1]]) for p in panels) if is_plane else values
    )
    overhang = max(label_width(panel.lines[0][[0, -1]]) for panel in panels) / 2
    bar = 2 * em() + overhang / 2 + values if is_plane else 0
    legend = 5 * em() + _text_width(labels) if len(frames) < len(panels) else 0
    top = (0.8 + 1.3 * max(len(label.splitlines()) for label in labels) * (not legend)) * em()
    right = max(overhang, legend, 0 if shared else bar + em(), (_text_width(labels) - width) / 2)
    left = left if legend else max(left, (_text_width(labels) - width) / 2)
    cell = left + width + right + em() / 2, top + height + 4 * em()
    needed = columns * cell[0] + bar * shared
    inches = (
        max(needed, 1.2 * _text_width([title])) + em(),
        rows * cell[1] + (1 + 1.5 * len(title.splitlines())) * em(),
    )
    figure.set_layout_engine("none")  # Whatever the user's style says.
    figure.set_size_inches(*inches)
    figure.suptitle(title, y=1 - 0.7 * em() / inches[1])

    def add_axes(*rectangle: float) -> Axes:
        return figure.add_axes(tuple(np.divide(rectangle, inches * 2)))

    for number, (frame, scale, size) in enumerate(zip(frames, scales, sizes, strict=True)):
        row, column = divmod(number, columns)
        x = (inches[0] - needed) / 2 + column * cell[0] + left + (width - size[0]) / 2
        y = (rows - row) * cell[1] - top - size[1]
        axes = add_axes(x, y, *size)
        _fill(axes, names, frame, scale)
        if not legend:
            axes.set_title(frame[0].label, fontsize="medium", y=1)
        if is_plane and (not shared or column == columns - 1 or number == len(frames) - 1):
            beside = add_axes(x + size[0] + overhang / 2 + em() / 2, y, em(), size[1])
            _colour_bar(axes, scale, cax=beside)


def draw_into(
    axes: Axes,
    title: str,
    names: Sequence[str],
    panels: Sequence[Panel],
    signed: bool = False,
    shared: bool = True,
) -> None:
    """One plane, or any number of curves, in axes that the caller has laid out."""
    scale = _scale(panels, signed)
    axes.set_title(title, fontsize="medium", wrap=True)
    if len(names) == 1:
        _fill(axes, names, panels, scale, legend_beside=False)
        return
    width, height = _frame_size(panels[0], SIDE)
    slot_width, slot_height = _inches(axes)
    # An upright bar is to be as high as the plane, which keeps 0.8 of the width beside it.
    shrink = min(0.8 * slot_width * height / width / slot_height, 1)
    axes.set_box_aspect(height / width)
    axes.apply_aspect()
    _fill(axes, names, panels, scale)
    if width > WIDE * height:
        # A layout engine makes the room for the labels between by itself.
        has_engine = axes.figure.figure.get_layout_engine() is not None
        pad = 0.05 if has_engine else min(4.5 * em() / slot_height, 0.5)
        _colour_bar(axes, scale, ax=axes, location="bottom", pad=pad)
    else:
        _colour_bar(axes, scale, ax=axes, shrink=shrink, aspect=20 * shrink)


def _fill(
    axes: Axes,
    names: Sequence[str],
    panels: Sequence[Panel],
    scale: Scale,
    legend_beside: bool = True,
) -> None:
    _, lines, field, nodes, outline = panels[0]
    axes.set(xlabel=names[0], ylabel=names[1] if len(names) == 2 else "u")
    if len(names) == 2:
        axes.set_facecolor("0.85")
        axes.pcolormesh(*(lines if nodes is None else nodes.T), field.T, rasterized=True, **scale)
        if outline is not None:
            path = Path(outline.reshape(-1, 2), [Path.MOVETO, Path.LINETO] * len(outline) or None)
            axes.add_artist(
                PathPatch(path, fill=False, linewidth=0.7, capstyle="round", snap=False)
            )
            axes.set(xlim=lines[0][[0, -1]], ylim=lines[1][[0, -1]])
    else:
        axes.update_datalim([(lines[0][0], scale["vmin"]), (lines[0][0], scale["vmax"])])
        _curves(axes, panels, legend_beside)
    width, height = _inches(axes)
    set_ticks(axes.xaxis, axes.get_xlim(), width, upright=False)
    set_ticks(axes.yaxis, axes.get_ylim(), height, upright=True)


def _curves(axes: Axes, panels: Sequence[Panel], legend_beside: bool) -> None:
    """Several curves go from dark to light. Of very many, the legend names a selection."""
    if len(panels) == 1:
        axes.plot(panels[0].lines[0], panels[0].field, label=axes.get_title() or None)
        return
    colours = colormaps["viridis"](np.linspace(0, 0.9, len(panels)))
    named = np.linspace(0, len(panels) - 1, LEGEND_ENTRIES).round()
    for number, (panel, colour) in enumerate(zip(panels, colours, strict=True)):
        label = panel.label if number in named else None
        axes.plot(panel.lines[0], panel.field, color=colour, label=label)
    if legend_beside:
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    else:
        axes.legend(fontsize="small")


def _colour_bar(axes: Axes, scale: Scale, **placement: Any) -> None:
    bar = axes.figure.colorbar(axes.collections[-1], **placement)
    upright = bar.orientation == "vertical"
    axis, limits = bar.ax.yaxis if upright else bar.ax.xaxis, (scale["vmin"], scale["vmax"])
    set_ticks(axis, limits, max(_inches(bar.ax)), upright=upright)


def _inches(axes: Axes) -> tuple[float, float]:
    return axes.bbox.width / axes.figure.dpi, axes.bbox.height / axes.figure.dpi


def _frame_size(panel: Panel, side: float) -> tuple[float, float]:
    """A frame with the panel's shape, and at most the area of a square with that side."""
    extents = [line[-1] - line[0] for line in panel.lines]
    aspect = extents[0] / extents[1] if len(extents) == 2 else LINE_ASPECT
    root = math.sqrt(min(max(aspect, 1 / MAX_ASPECT), MAX_ASPECT))
    side = min(side, LONGEST_SIDE / max(root, 1 / root))
    return side * root, side / root


def _text_width(texts: Sequence[str]) -> float:
    return max(len(line) for text in texts for line in text.split("\n")) * CHARACTER * em()


def _scale(panels: Sequence[Panel], signed: bool) -> Scale:
    """`signed` fields of both signs have colours that diverge from zero."""
    values = np.concatenate([panel.field[np.isfinite(panel.field)] for panel in panels])
    low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)
    if high - low <= FLAT * (size := max(-low, high)):
        return {"vmin": low - (size or 1) / 20, "vmax": high + (size or 1) / 20}
    if signed and min(-low, high) > (high - low) / 100:
        return {"cmap": "RdBu_r", "vmin": -size, "vmax": size}
    return {"vmin": low, "vmax": high}


def _drawn(fill: Callable[..., None], **contents: Any) -> bytes:
    figure = Figure(dpi=DOTS_PER_INCH)
    fill(figure, **contents)
    return _png(figure)


def _film(title: str, names: Sequence[str], panels: Sequence[Panel]) -> bytes:
    """A GIF whose frames share one scale. Only what changes is drawn again."""
    figure = Figure(dpi=FILM_DOTS_PER_INCH)
    draw(figure, title, names, panels[:1], scale=_scale(panels, signed=False))
    axes = figure.axes[0]
    drawn: Any = [*axes.lines, *axes.collections][0]
    drawn.set_animated(True)
    axes.title.set_text("")
    canvas, frames = FigureCanvasAgg(figure), []
    canvas.draw()
    background = canvas.copy_from_bbox(figure.bbox)
    for label, _, field, *_ in panels:
        canvas.restore_region(background)
        drawn.set(**({"ydata": field} if len(names) == 1 else {"array": field.T}))
        axes.title.set_text(label)
        for artist in (drawn, *axes.patches, axes.title):
            figure.draw_artist(artist)
        frames.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
    # The colour bar shows every colour in each frame, so one palette serves them all.
    palette, file = frames[0].quantize(), io.BytesIO()
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    first.save(
        file, "gif", save_all=True, append_images=rest, duration=MILLISECONDS_PER_FRAME, loop=0
    )
    return file.getvalue()


def _convergence(
    curves: Mapping[str, Sequence[tuple[float, float]]], axis: str, span: tuple[float, float]
) -> bytes:
    """`curves` are pairs of a step or a time and a positive value, by their labels."""
    figure = Figure(HISTORY_INCHES, DOTS_PER_INCH)
    figure.suptitle("Convergence" if axis == "step" else "Errors")
    axes = figure.add_axes((0.11, 0.2, 0.84, 0.71), xlabel=axis, yscale="log")
    for label, pairs in curves.items():
        axes.plot(*zip(*pairs, strict=True), marker=".", label=label)
    axes.set_xlim(span[0], span[0] + 1.03 * (span[1] - span[0] or 1))
    set_ticks(axes.xaxis, axes.get_xlim(), _inches(axes)[0], upright=False)
    if axis == "step":
        axes.xaxis.set_major_locator(MaxNLocator(8, integer=True))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.0e}"))
    axes.yaxis.set_minor_locator(NullLocator())
    axes.grid(alpha=0.3)
    if shown := [math.log10(value) for pairs in curves.values() for _, value in pairs]:
        axes.set_ylim(10.0 ** math.floor(min(shown)), 10.0 ** min(math.floor(max(shown)) + 1, 308))
        figure.legend(loc="lower center", ncols=2, frameon=False, fontsize="small")
    return _png(figure)


def _png(figure: Figure) -> bytes:
    file = io.BytesIO()
    FigureCanvasAgg(figure).print_png(file, pil_kwargs={"compress_level": 1})
    return file.getvalue()


KINDS: dict[str, Callable[..., bytes]] = {
    "fields": partial(_drawn, draw),
    "fit": partial(_drawn, draw_fit),
    "fit_history": partial(_drawn, draw_fit_history),
    "film": _film,
    "convergence": _convergence,
}
