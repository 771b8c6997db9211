"""A sweep as one self-contained HTML page."""

import base64
import io
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from typing import Any

from matplotlib.axes import Axes
from matplotlib.colors import TABLEAU_COLORS
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter

from ndtnn.results.multirun import (
    JobRecord,
    Multirun,
    against_delta,
    against_setting,
    fitted_order,
    grouped,
    natural,
)
from ndtnn.results.solution import fitted_in

STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 72rem; margin: 2rem auto; padding: 0 1rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
table { display: block; overflow-x: auto }
th, td { padding: 0.2rem 0.7rem; text-align: left; border-bottom: 1px solid #ddd }
img { height: 19rem; max-width: 100%; object-fit: contain }
"""
COLUMNS = {
    "misfit": "misfit",
    "integral": "integral",
    "rmse": "RMSE",
    "relative_rmse": "relative RMSE",
    "residual_mean": "mean residual",
    "l2_error": "L² error",
    "h1_error": "H¹ error",
    "error_estimate": "error estimate",
    "centre_error_estimate": "error estimate at the centre",
    "steps": "steps",
    "seconds": "seconds",
}
NUMBERED = re.compile(r"(eigenvalue|probe|flux)_\d")
# Under each title, the label and the pattern of the metrics that share a figure.
QUANTITIES = {
    "Fluxes": ("flux", r"flux_\d+"),
    "Probes": ("probe", r"probe_\d+"),
    "Eigenvalues": ("eigenvalue", r"eigenvalue_\d+"),
    "The integral of u": ("integral", "integral"),
    "Misfit": ("misfit", "misfit"),
}
ERRORS = {"l2_error": ("L²", "o-"), "h1_error": ("H¹", "s--")}
COLOURS = [*TABLEAU_COLORS, "black", "gold"]
MAX_CURVES = len(COLOURS)  # In one figure.
MAX_LABEL = 50  # Characters of a setting, in a figure. The tables have the whole text.
LOG_RATIO = 20  # Positive settings that span a larger ratio get a logarithmic axis.


def report_page(sweep: Multirun) -> str:
    counts = ", ".join(
        f"{n} {state}" for state, n in Counter(job.state for job in sweep.jobs).items()
    )
    exact = "local" if any("delta" in job.metrics for job in sweep.jobs) else "exact"
    sections = {
        "Failed and unfinished jobs": _troubles(sweep),
        "Warnings": _warnings(sweep),
        **{title: _against_settings(sweep, *own) for title, own in QUANTITIES.items()},
        "Fitted parameters": (
            figure
            for name in _fitted(sweep)
            for figure in _against_settings(sweep, name, f"parameter_{re.escape(name)}")
        ),
        "Errors against δ": _errors_against_delta(sweep),
        "Residual against iteration": _residuals(sweep),
        "Results": _results(sweep),
    }
    body = "".join(
        f"<h2>{title}</h2>\n{content}\n"
        for title, parts in sections.items()
        if (content := "\n".join(parts))
    )
    return f"""<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width">
<title>{escape(sweep.name)}</title>
<style>{STYLE}</style>
<h1>{escape(sweep.name)}</h1>
<p>{len(sweep.jobs)} jobs: {counts}. \
L² and H¹ errors are absolute distances to the {exact} solution. \
The error estimate is the relative distance to the nonlocal one.</p>
{body}</html>
"""


def _troubles(sweep: Multirun) -> Iterator[str]:
    rows = [
        [job.label(sweep.varied), job.state, job.message]
        for job in sweep.jobs
        if job.state != "finished"
    ]
    if rows:
        yield _table(["job", "state", "reason"], rows)


def _warnings(sweep: Multirun) -> Iterator[str]:
    rows = [
        [job.label(sweep.varied), text]
        for job in sweep.finished
        if (text := job.metrics.get("warnings"))
    ]
    if rows:
        yield _table(["job", "warning"], rows)


def _fitted(sweep: Multirun) -> list[str]:
    return list(dict.fromkeys(name for job in sweep.finished for name in fitted_in(job.metrics)))


def _against_settings(sweep: Multirun, quantity: str, pattern: str) -> Iterator[str]:
    """Each such metric against the swept key, with a curve for each choice of the other keys."""
    found = dict.fromkeys(key for job in sweep.finished for key in job.metrics)
    metrics = [key for key in found if re.fullmatch(pattern, key)]
    for key, others in sweep.abscissae().items():
        curves = {
            ", ".join(filter(None, [metric.replace("_", " "), label])): pairs
            for metric in metrics
            for label, jobs in grouped(sweep.finished, others).items()
            if (pairs := against_setting(jobs, key, metric))
        }
        settings = sorted({job.setting(key) for job in sweep.finished}, key=natural)
        is_numeric = all(math.isfinite(natural(text)[0]) for text in settings)
        places = {text: float(text) if is_numeric else k for k, text in enumerate(settings)}
        is_joined = is_numeric and others == sweep.others(key)
        for start in range(0, len(curves), MAX_CURVES):
            axes = _axes("", key, quantity)
            axes.ticklabel_format(useOffset=False)
            for label, pairs in list(curves.items())[start : start + MAX_CURVES]:
                x, y = zip(*((places[text], value) for text, value in pairs), strict=True)
                axes.plot(x, y, "o-" if is_joined else "o", label=label)
            if not is_numeric:
                texts = [*map(_shortened, settings)]
                axes.set_xticks(range(len(texts)), texts, parse_math=False, rotation=20, ha="right")
            elif 0 < LOG_RATIO * min(places.values()) < max(places.values()):
                axes.set_xscale("log")
            elif all(place % 1 == 0 for place in places.values()):
                axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
            yield _image(axes)


def _errors_against_delta(sweep: Multirun) -> Iterator[str]:
    orders = []
    for title, jobs in grouped(sweep.finished, sweep.others("delta", "dim")).items():
        axes = _axes(title, "δ", "error")
        for color, (label, curve) in enumerate(grouped(jobs, ["dim"]).items()):
            fits = {key: fitted_order(against_delta(curve, key)) for key in ERRORS}
            for key, (norm, style) in ERRORS.items():
                if fits[key] is not None:
                    deltas, errors = zip(*against_delta(curve, key), strict=True)
                    text = f"{label}: {norm}, order {fits[key]:.2f}"
                    axes.loglog(deltas, errors, style, color=f"C{color}", label=text)
            if fits["l2_error"] is not None:
                name = ", ".join(filter(None, [title, label]))
                orders.append([name, *(f"{order or 0:.2f}" for order in fits.values())])
        if axes.lines:
            ticks = sorted({job.metrics["delta"] for job in jobs if job.metrics.get("delta")})
            axes.set_xticks(ticks, [f"{delta:g}" for delta in ticks])
            axes.xaxis.set_minor_formatter(NullFormatter())
            yield _image(axes)
    if orders:
        yield _table(["jobs", "fitted L² order", "fitted H¹ order"], orders)


def _residuals(sweep: Multirun) -> Iterator[str]:
    """One figure holds the jobs that differ only in the last setting that varies."""
    for title, jobs in grouped(sweep.finished, sweep.varied[:-1]).items():
        for start in range(0, len(jobs), MAX_CURVES):
            axes = _axes(title, "iteration", "mean residual")
            for job in jobs[start : start + MAX_CURVES]:
                if pairs := [pair for pair in job.history("residual_mean") if pair[1] > 0]:
                    axes.semilogy(
                        *zip(*pairs, strict=True), ".-", label=job.label(sweep.varied[-1:]) or "job"
                    )
            axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
            axes.set_xlim(left=0)
            if axes.lines:
                yield _image(axes)


def _results(sweep: Multirun) -> Iterator[str]:
    columns = {
        key: title
        for key, title in COLUMNS.items()
        if any(key in job.metrics for job in sweep.jobs)
    }
    numbered = (key for job in sweep.jobs for key in job.metrics if NUMBERED.match(key))
    fitted = [f"parameter_{name}{end}" for name in _fitted(sweep) for end in ("", "_error")]
    columns = {key: key.replace("_", " ") for key in [*fitted, *numbered]} | columns

    def row(job: JobRecord) -> list[Any]:
        return [
            *map(job.setting, sweep.varied),
            *(_formatted(key, job.metrics.get(key)) for key in columns),
            job.state,
        ]

    for title, jobs in grouped(sweep.jobs, sweep.varied[:-2]).items():
        yield f"<h3>{escape(title)}</h3>" * bool(title)
        yield _table([*sweep.varied, *columns.values(), "state"], map(row, jobs))


def _formatted(key: str, value: Any) -> str:
    if not isinstance(value, float):
        return "" if value is None else str(value)
    is_answer = NUMBERED.match(key) or key.startswith(("parameter_", "integral"))
    if is_answer and not key.endswith("error"):
        return f"{value:.8g}"
    return f"{value:.1f}" if key == "seconds" else f"{value:.3e}"


def _table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    def line(tag: str, cells: Sequence[Any]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>\n"

    return f"<table>\n{line('th', header)}{''.join(line('td', cells) for cells in rows)}</table>"


def _shortened(text: str) -> str:
    """Without its middle, since settings such as paths differ at their ends."""
    return (
        text
        if len(text) <= MAX_LABEL
        else f"{text[: MAX_LABEL // 3]}…{text[-MAX_LABEL * 2 // 3 :]}"
    )


def _axes(title: str, x: str, y: str) -> Axes:
    axes = Figure(figsize=(5.4, 3.8)).add_subplot(ylabel=y)
    axes.set_xlabel(x, parse_math=False)
    axes.set_prop_cycle(color=COLOURS)
    axes.set_title(title, fontsize="medium", parse_math=False)
    axes.grid(alpha=0.3)
    return axes


def _image(axes: Axes) -> str:
    legend = axes.legend(
        loc="center left", bbox_to_anchor=(1, 0.5), fontsize="small", frameon=False
    )
    for text in legend.get_texts():
        text.set(text=", ".join(map(_shortened, text.get_text().split(", "))), parse_math=False)
    picture = io.BytesIO()
    assert isinstance(axes.figure, Figure)
    axes.figure.savefig(picture, format="png", dpi=120, bbox_inches="tight")
    description = escape(f"{axes.get_ylabel()} against {axes.get_xlabel()}: {axes.get_title()}")
    encoded = base64.b64encode(picture.getvalue()).decode()
    return f'<img alt="{description}" src="data:image/png;base64,{encoded}">'
