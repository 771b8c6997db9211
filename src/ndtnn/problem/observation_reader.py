"""Reading `observations`, and checking them against their problem."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any

import numpy as np

from ndtnn.errors import InputError
from ndtnn.problem.case import Case
from ndtnn.problem.columns import Wanted
from ndtnn.problem.data_reader import DataReader
from ndtnn.problem.entries import about, constant, entries_of
from ndtnn.problem.observations import Observations
from ndtnn.problem.parameters import Substitution
from ndtnn.problem.questions import is_list
from ndtnn.problem.tables import Table, given_table

MAX_OBSERVATIONS = 1_000_000  # With 50 free parameters, their derivatives take 400 MB.


def read_observations(
    written: Any, case: Case, reader: DataReader, entries: Mapping[str, Any]
) -> Observations:
    """`entries` are the problem's, with the parameters' names still in them."""
    given = _entries(written)
    table = _table(given, case, reader)
    free = [own.name for own in case.parameters if own.is_free]
    _check_size(len(table.values), free)
    sigmas = _sigmas(table, given.get("sigma"))
    times = _times(table, case, reader.first_date)
    found = Observations(table.points, times, table.values, sigmas, lines=table.lines)
    if sigmas is not None:
        fix = "give a standard deviation above 0, or leave the column out"
        found.refuse(sigmas <= 0, lambda row: f"sigma is {sigmas[row]:g}", fix)
    if case.modes:
        return _of_eigenvalues(found, case.modes)
    if moving := _moving_the_ends(free, entries):
        found = found._replace(
            advice=f"that is judged at the start of {', '.join(moving)}, so start where all rows "
            "are inside, or check the units"
        )
    elif table.first_date:
        first = reader.first_date or table.first_date
        found = found._replace(advice=f"{found.advice}; dates count in seconds from {first}")
    found.check_points(case.domain, case.periodic, lambda *near: case.domain.locate(*near)[1])
    if case.interval:
        found.times_in(case.interval)
    return found


def _entries(written: Any) -> dict[str, Any]:
    """A mapping without `samples` is one of columns. One number there holds for every row."""
    if not isinstance(written, Mapping):
        return {"samples": written}
    lengths = [len(column) for column in written.values() if is_list(column)]
    if not lengths or "samples" in (str(key).strip().lower() for key in written):
        return entries_of(written, ["samples", "column", "sigma"])
    columns = {key: own if is_list(own) else [own] * lengths[0] for key, own in written.items()}
    return {"samples": columns}


def _table(given: dict[str, Any], case: Case, reader: DataReader) -> Table:
    if (samples := given.get("samples")) is None:
        raise InputError("'samples' has no table; write {samples: table.csv}")
    column = None if given.get("column") is None else str(given["column"])
    wanted = Wanted(case.dim, True, column, bool(case.evolving), are_measured=True)
    if case.modes:
        wanted = wanted._replace(dim=1, are_eigenvalues=True)
        if is_list(samples) and getattr(samples, "ndim", 1) == 1 and not any(map(is_list, samples)):
            samples = {"mode": range(1, len(samples) + 1), "value": samples}
    return given_table(samples, reader.folder, wanted)[1]


def _check_size(rows: int, free: list[str]) -> None:
    if rows > MAX_OBSERVATIONS:
        raise InputError(
            f"there are {rows} rows; the limit is {MAX_OBSERVATIONS}, so average or thin them"
        )
    if rows < len(free):
        raise InputError(
            f"{rows} row(s) cannot determine {len(free)} free parameters; add rows, or fix some "
            f"parameters, as in '{free[-1]}: 1'"
        )


def _sigmas(table: Table, written: Any) -> np.ndarray | None:
    """The table's own, or one that is written for all rows."""
    if written is None:
        return table.sigmas
    if table.sigmas is not None:
        raise InputError("'sigma' is given, and the table has a column of them; keep one")
    with about("sigma"):
        if (sigma := constant(written)) <= 0:
            raise InputError(f"it is {sigma:g}; give a standard deviation above 0")
    return np.full(len(table.values), sigma)


def _times(table: Table, case: Case, first_date: datetime | None) -> np.ndarray | None:
    """Dates count from the `first_date` of the problem's other tables, if those have dates."""
    if table.times is None:
        if case.evolving:
            raise InputError("the problem has a 'time', but the table has none; add a column t")
        return None
    if not case.evolving:
        raise InputError(
            "the table has times, but the problem has none; add 'time' and 'initial', or remove "
            "the column"
        )
    if first_date and table.first_date:
        return table.times + (table.first_date - first_date).total_seconds()
    return table.times


def _of_eigenvalues(found: Observations, count: int) -> Observations:
    numbers = found.points[:, 0]
    found.refuse(
        ~np.isin(numbers, np.arange(1, count + 1)),
        lambda row: f"there is no mode {numbers[row]:g}",
        f"with 'modes: {count}', a row has a mode's number from 1 to {count}, and its eigenvalue",
    )
    return found._replace(points=found.points[:, :0], modes=numbers.astype(np.int64))


def _moving_the_ends(free: list[str], entries: Mapping[str, Any]) -> list[str]:
    """The free parameters on which the domain or the span depends."""
    search = Substitution(dict.fromkeys(free, 0.0), lambda _: False)
    search({key: entries.get(key) for key in ("domain", "inside", "time")})
    return sorted(search.used)
