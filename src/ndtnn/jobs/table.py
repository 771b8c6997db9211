"""A finished job's figures, as lines for the terminal."""

import math
from collections.abc import Iterator

from ndtnn.results.solution import Metrics

FIGURES = {
    "error_estimate": "relative L2 distance from the nonlocal solution",
    "centre_error_estimate": "relative error of u(x) at the centre",
    "l2_error": "to the {exact} solution",
    "l2_relative": "",
    "h1_error": "",
    "h1_relative": "",
    "h1_smoothed_error": "",
    "residual_mean": "",
    "energy": "",
    "integral": "at the final time",
    "rmse": "of the source's fit, on unseen points",
    "relative_rmse": "",
}
OF_MODES = "the worst relative error of a mode or an eigenvalue"
NUMBERED = {
    "eigenvalue_": "",
    "probe_": "",
    "flux_": "what leaves through the rule's faces",
    "imbalance_": "the uniform source that was taken away to balance the smoothed data",
}


def table(metrics: Metrics) -> Iterator[str]:
    if "stop_reason" in metrics:
        yield f"Stopped after {metrics['steps']} steps: {metrics['stop_reason']}"
    notes = FIGURES | ({"error_estimate": OF_MODES} if "eigenvalue_1" in metrics else {})
    exact = "local" if "delta" in metrics else "exact"
    for key, note in notes.items():
        if key in metrics:
            yield _row(key, _number(metrics[key], " .4e"), note.format(exact=exact))
    for key, value in metrics.items():
        if (kind := key.rstrip("0123456789")) in NUMBERED:
            note = NUMBERED[kind] * key.endswith("_1")
            if f"{key}_error" in metrics:
                note = f"relative error{_number(metrics[f'{key}_error'], ' .1e')}"
            if f"{key}_scale" in metrics:
                note += f", of {metrics[f'{key}_scale']:.1e}: u is about zero here, and that nearby"
            yield _row(key, _number(value, " .9e" if kind == "eigenvalue_" else " .6e"), note)
    yield _row("seconds", f" {metrics['seconds']:.1f}")
    if "tolerance" in metrics:
        missed = f"missed, held back by {metrics['limited_by']}"
        outcome = "met" if metrics["tolerance_met"] else missed
        if (probes := metrics.get("probe_tolerance", metrics["tolerance"])) != metrics["tolerance"]:
            outcome += f"; probes aim for {probes:.0e}"
        yield _row("tolerance", f" {metrics['tolerance']:.1e} {outcome}")
    for warning in metrics["warnings"].splitlines():
        yield f"Warning: {warning}"


def _row(key: str, value: str, note: str = "") -> str:
    return f"  {key:21} {value}  {note}".rstrip()


def _number(value: float | None, style: str) -> str:
    return " unknown" if value is None or math.isnan(value) else format(value, style)
