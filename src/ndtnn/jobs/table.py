"""A finished job's figures, as lines for the terminal."""

import math
from collections.abc import Iterator

from ndtnn.results.solution import Metrics, fitted_in, parameters_in

FIGURES = {
    "error_estimate": "relative L2 distance from the nonlocal solution",
    "centre_error_estimate": "relative error of u(x) at the centre",
    "l2_error": "to the {exact} solution",
    "l2_relative": "",
    "h1_error": "",
    "h1_relative": "",
    "h1_smoothed_error": "",
    "local_error_estimate": "the local solution's own relative error",
    "residual_mean": "",
    "energy": "",
    "rmse": "of the source's fit, on unseen points",
    "relative_rmse": "",
}
OF_MODES = "the worst relative error of a mode or an eigenvalue"
NUMBERED = {
    "probe_": "",
    "eigenvalue_": "",
    "flux_": "what leaves through the rule's faces",
    "imbalance_": "the uniform source that was taken away to balance the data",
}
REASONS = {"the end": "the final time was reached", "time": "max_seconds ran out"}


def table(metrics: Metrics) -> Iterator[str]:
    """First what was asked for, then how good it is, and last how the run went."""
    if parameters := [*_parameters(metrics)]:
        yield "Parameters:"
        yield from parameters
    if answers := [*_answers(metrics)]:
        yield f"At t = {metrics['t']:.10g}:" if "t" in metrics else "Results:"
        yield from answers
    yield "Accuracy:"
    notes = FIGURES | ({"error_estimate": OF_MODES} if "eigenvalue_1" in metrics else {})
    if metrics.get("delta") == 0 and "eigenvalue_1" not in metrics:
        notes["error_estimate"] = "relative L2 distance from the local equation's solution"
    exact = "local" if "delta" in metrics else "exact"
    for key, note in notes.items():
        if key in metrics:
            yield _row(key, _number(metrics[key], " .4e"), note.format(exact=exact))
    if "tolerance" in metrics:
        missed = f"missed, held back by {metrics['limited_by']}"
        outcome = "met" if metrics["tolerance_met"] else missed
        if (probes := metrics.get("probe_tolerance", metrics["tolerance"])) != metrics["tolerance"]:
            outcome += f"; probes aim for {probes:.0e}"
        yield _row("tolerance", f" {metrics['tolerance']:.1e} {outcome}")
    yield _ending(metrics)
    if "note" in metrics:
        yield f"Note: {metrics['note']}"
    for warning in metrics["warnings"].splitlines():
        yield f"Warning: {warning}"


def _parameters(metrics: Metrics) -> Iterator[str]:
    for name, value in parameters_in(metrics).items():
        note = ""
        if (key := f"parameter_{name}_error") in metrics:
            note = f"standard error{_number(metrics[key], ' .2e')}"
        yield _row(name, _number(value, " .6e"), note)
    if "misfit" in metrics:
        yield _row(
            "misfit", _number(metrics["misfit"], " .4e"), "RMS difference from the observations"
        )


def _answers(metrics: Metrics) -> Iterator[str]:
    for kind, remark in NUMBERED.items():
        for key in (key for key in metrics if key.rstrip("0123456789") == kind):
            note = remark * key.endswith("_1")
            if f"{key}_error" in metrics:
                note = f"relative error{_number(metrics[f'{key}_error'], ' .1e')}"
            if f"{key}_scale" in metrics:
                note += f", of {metrics[f'{key}_scale']:.1e}: u is about zero here, and that nearby"
            yield _row(
                key, _number(metrics[key], " .9e" if kind == "eigenvalue_" else " .6e"), note
            )
    if "integral" in metrics:
        yield _row("integral", _number(metrics["integral"], " .6e"), "of u over the domain")


def _ending(metrics: Metrics) -> str:
    seconds = f"{metrics['seconds']:.1f} s"
    if "stop_reason" not in metrics:
        return f"Fitted in {seconds}"
    kind = "fitting " if fitted_in(metrics) else "time " * ("t" in metrics)
    steps = f"{metrics['steps']} {kind}step{'s' * (metrics['steps'] != 1)}"
    reason = metrics["stop_reason"]
    return f"Stopped after {steps} and {seconds}: {REASONS.get(reason, reason)}"


def _row(key: str, value: str, note: str = "") -> str:
    return f"  {key:21} {value}  {note}".rstrip()


def _number(value: float | None, style: str) -> str:
    return " unknown" if value is None or math.isnan(value) else format(value, style)
