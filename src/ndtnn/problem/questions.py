"""What a description asks beyond a steady solution: an evolution, modes, or values at points."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from ndtnn.errors import InputError, excerpt
from ndtnn.problem.data import Datum, Samples
from ndtnn.problem.domain import Domain, describe_point, volume
from ndtnn.problem.entries import about, constant, entries_of, items_of
from ndtnn.problem.text import existing_spelling
from ndtnn.tensors.quadrature import Interval

MAX_MODES = 200
MAX_PROBES = 1000
LONGEST_TIME = 1e100
LATEST_START = 1e8  # In spans from 0. Further out, float64 holds under eight digits of the span.
NOT_WITH_MODES = ("time", "initial", "exact")
CENTRE = ("centre", "center")
_FOLDER = re.compile(r"\s*(outputs|\.{0,2}|~)[/\\]")  # No formula starts so.

Point = tuple[float, ...]


@dataclass(frozen=True)
class Earlier:
    """An earlier solution, or its path, at one of its times or else at its last; or one mode."""

    name: str
    solution: Any
    time: float | None = None
    mode: int | None = None


@dataclass(frozen=True)
class Evolving:
    """The time runs over `interval`, at whose start `initial` holds."""

    interval: Interval
    initial: Datum | Samples | Earlier
    is_start_given: bool = False

    @property
    def span(self) -> float:
        return self.interval[1] - self.interval[0]


def read_time(given: Mapping[str, Any]) -> Interval | None:
    """The first and the final time. A plain number is the final one, from 0."""
    if "time" not in given:
        return None
    what = "the final time, or the first and the final as in [1, 2]"
    with about("time"):
        ends = items_of(given["time"], what) if is_list(given["time"]) else [0, given["time"]]
        if len(ends) != 2:
            raise InputError(
                f"expected {what}, not {excerpt(ends)}; the steps are chosen for you, and the "
                "solution can be read at any time between"
            )
        start, stop = map(constant, ends)
    written = f"[{start:.15g}, {stop:.15g}]" if is_list(given["time"]) else f"{stop:g}"
    if not 1 / LONGEST_TIME <= stop - start <= LONGEST_TIME:
        raise InputError(
            f"time is {written}; give the final time, from {1 / LONGEST_TIME:g} to "
            f"{LONGEST_TIME:g}{' after the first' * is_list(given['time'])}"
        )
    if abs(start) > LATEST_START * (stop - start):
        raise InputError(
            f"time is {written}, which starts more than the limit of {LATEST_START:g} times its "
            "length from 0; count the time from a nearer moment"
        )
    if "initial" not in given and "exact" not in given:
        raise InputError(
            f"'time' needs 'initial'; add the value at t = {start:.15g}, as in 'initial: 0'"
        )
    return start, stop


def is_list(written: Any) -> bool:
    return (isinstance(written, Sequence) and not isinstance(written, str)) or _is_array(written)


def read_modes(given: Mapping[str, Any]) -> int | None:
    if "modes" not in given:
        return None
    for key in NOT_WITH_MODES:
        if key in given:
            raise InputError(f"'{key}' and 'modes' exclude each other; leave one out")
    with about("modes"):
        count = constant(given["modes"])
    if not count.is_integer() or not 1 <= count <= MAX_MODES:
        raise InputError(
            f"modes is {count:g}; it must be a whole number from 1 to the limit of {MAX_MODES}"
        )
    return int(count)


def earlier_solution(value: Any, name: str, folder: Path) -> Earlier | None:
    """`{solution: …, time: …, mode: …}`, a solution, or the path of one; None for anything else."""
    time = mode = None
    if isinstance(value, Mapping) and "solution" in (str(key).strip().lower() for key in value):
        entries = entries_of(value, ["solution", "time", "mode"])
        value = entries["solution"]
        time = None if entries.get("time") is None else constant(entries["time"])
        mode = None if entries.get("mode") is None else _whole(entries["mode"])
    elif isinstance(value, str):
        is_run = os.path.isfile(_path(value, folder) / "solution.pt")  # noqa: PTH113
        if not (is_run or value.endswith(".pt") or _FOLDER.match(value)):
            return None
    elif not (isinstance(value, os.PathLike) or is_solution(value)):
        return None
    if isinstance(value, str | os.PathLike):
        return Earlier(name, existing_spelling(_path(value, folder)), time, mode)
    if not is_solution(value):
        raise InputError(f"expected a run's folder or a solution, not {excerpt(value)}")
    return Earlier(name, value, time, mode)


def read_probes(written: Any, domain: Domain, periodic: Sequence[int]) -> tuple[Point, ...]:
    if written is None or (isinstance(written, list | tuple) and not written):
        return ()
    what = "a list of points, such as [centre, [0.3, 0.5]]"
    listed = [written] if isinstance(written, str) else items_of(written, what)
    is_flat = not any(
        _is_centre(entry) or isinstance(entry, list | tuple) or _is_array(entry) for entry in listed
    )
    if is_flat and len(listed) == domain.dim:  # One point, without the outer brackets.
        listed = [listed]
    if len(listed) > MAX_PROBES:
        raise InputError(f"there are {len(listed)}; the limit is {MAX_PROBES}")
    points = []
    for count, probe in enumerate(listed, 1):
        with about(f"probe {count}"):
            points.append(_point(probe, domain, periodic))
    return tuple(points)


def centre_of(domain: Domain) -> Point:
    return tuple((low + high) / 2 for low, high in max(domain.boxes, key=volume))


def _point(written: Any, domain: Domain, periodic: Sequence[int]) -> Point:
    if _is_centre(written):
        return centre_of(domain)
    if domain.dim == 1 and not isinstance(written, list | tuple) and not _is_array(written):
        written = [written]
    coordinates = items_of(written, f"'centre' or a list of {domain.dim} coordinates")
    if len(coordinates) != domain.dim:
        raise InputError(f"it has {len(coordinates)} coordinates; give {domain.dim}")
    point = tuple(constant(x, domain.dim) for x in coordinates)
    table = domain.wrapped(torch.tensor([point], dtype=torch.float64, device="cpu"), periodic)
    if not domain.locate(table)[1].all():
        raise InputError(f"{describe_point(table[0])} is outside the domain; check the units")
    return tuple(table[0].tolist())


def _whole(written: Any) -> int:
    if not (value := constant(written)).is_integer():
        raise InputError(f"mode is {value:g}; give a whole number")
    return int(value)


def _is_centre(written: Any) -> bool:
    return isinstance(written, str) and written.strip().lower() in CENTRE


def _is_array(written: Any) -> bool:
    return getattr(written, "ndim", 0) > 0


def is_solution(value: Any) -> bool:
    return callable(value) and hasattr(value, "boxes") and hasattr(value, "metrics")


def _path(written: str | os.PathLike[str], folder: Path) -> Path:
    return folder / os.path.expanduser(os.fspath(written).replace("\\", "/"))  # noqa: PTH111
