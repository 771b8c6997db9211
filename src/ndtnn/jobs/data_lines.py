"""How the data were taken, as lines for the terminal."""

from collections.abc import Iterator, Sequence

from ndtnn.equations.right_hand_side import Load

LISTED_FITS = 12  # Many boxes have hundreds of parts.
FIT_METHODS = {
    "exact": "a sum of products",
    "cross": "cross approximation",
    "tnn": "a fitted TNN",
    "table": "a TNN fitted to the table",
    "cells": "one constant a cell",
    "steps": "steps between the table's rows",
    "averages": "averages over pixels",
}
ROUNDING = 1e-12  # A sum of products may still lose digits, if its terms cancel.


def data_lines(loads: Sequence[Load], problem_name: str, *, last: bool) -> Iterator[str]:
    """The news once `loads[-1]` is ready. Exact parts share one line, at the end."""
    fitted = [load for load in loads if not _is_exact(load)]
    if not _is_exact(load := loads[-1]) and len(fitted) <= LISTED_FITS:
        name, method = load.name.removeprefix(f"{problem_name}: "), FIT_METHODS[load.fit.method]
        yield f"Data: {name}: {method}, error {load.fit.error:.1e} on unseen points"
    if last and (unlisted := fitted[LISTED_FITS:]):
        worst = max(load.fit.error for load in unlisted)
        yield f"Data: {len(unlisted)} more part(s), with errors up to {worst:.1e}"
    exact = [load for load in loads if _is_exact(load) and load.fit.size]  # Zero is no news.
    if last and (keys := dict.fromkeys(load.role.key for load in exact)):
        partly = {load.role.key for load in fitted}
        names = (f"the rest of {key}" if key in partly else key for key in keys)
        yield f"Data: taken exactly: {', '.join(names)}"


def _is_exact(load: Load) -> bool:
    return load.fit.method in ("exact", "cells") and load.fit.error <= ROUNDING
