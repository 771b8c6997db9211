"""From a problem as its user wrote it to a checked one."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import Any

from ndtnn.errors import InputError, excerpt
from ndtnn.problem.case import Case
from ndtnn.problem.case_reader import CaseReader
from ndtnn.problem.domain import Box, Domain
from ndtnn.problem.entries import about, constant, entries_of, items_of
from ndtnn.problem.observation_reader import read_observations
from ndtnn.problem.parameters import Parameter, Substitution, read_parameters
from ndtnn.problem.problem_files import built_in_path, read_problem_file
from ndtnn.problem.questions import earlier_solution, is_list
from ndtnn.problem.variations import variations_of

DEFAULT_DIM = 3
MAX_DIM = 1024
MAX_BOXES = 2000

Data = float | str | Mapping[str, Any] | Callable[[Any], Any]


@dataclass(frozen=True, kw_only=True)
class Problem:
    """−∇·(conductivity ∇u) + reaction·u = source, or the same with an `operator`.

    The fields are the keys of a problem file. Wherever a formula may stand, so may a Python
    function from an (N, d) array to (N,) values; for a kernel, from (N,) distances. A parameter
    named t or time is the time. In `source` and in a Neumann value, one named u is the solution.
    One that has the name of one of the `parameters` gets its value.
    """

    domain: Sequence[Sequence[Sequence[float]]] | Sequence[float] | None = None
    dim: int | None = None
    reaction: Data = 0.0
    source: Data | None = None
    boundary: str | Sequence[Mapping[str, Any]] | None = None
    exact: Data | None = None
    delta: float | None = None
    operator: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None
    exterior: Data | None = None
    conductivity: Data | None = None
    capacity: Data | None = None
    periodic: str | Sequence[str] | None = None
    initial: Data | os.PathLike[str] | None = None
    time: float | Sequence[float] | None = None
    modes: int | None = None
    probes: str | Sequence[Any] | None = None
    inside: Data | None = None
    parameters: Mapping[str, Any] | None = None
    observations: Any = None


ProblemLike = str | os.PathLike[str] | Mapping[str, Any] | Problem


def read_case(problem: ProblemLike, dim: int | None = None, **overrides: Any) -> Case:
    """Check a built-in's name, a file, a mapping or a `Problem`."""
    if not isinstance(problem, str | os.PathLike):
        description = vars(problem) if isinstance(problem, Problem) else problem
        return check_description(description, dim, **overrides)
    path = Path(problem).expanduser()
    if isinstance(problem, str) and problem.isidentifier() and not path.is_file():
        path = built_in_path(problem)
    return check_description(read_problem_file(path), dim, str(problem), path.parent, **overrides)


def check_description(
    description: Any,
    dim: int | None,
    label: str = "problem",
    folder: Path = Path(),
    **overrides: Any,
) -> Case:
    """`label` begins every message, and `folder` is where the paths of tables start.

    `overrides` that are not None replace entries.
    """
    with about(label):
        entries = entries_of(description, [field.name for field in fields(Problem)])
        parameters = read_parameters(entries.get("parameters"), overrides.pop("parameters", None))
        if entries.get("operator") is not None:
            overrides.pop("delta", None)  # The plan refuses that setting.
    replaced = {key: value for key, value in overrides.items() if value is not None}
    whole = entries | replaced

    def read(parameters: tuple[Parameter, ...], observed: Any = None) -> Case:
        values = {parameter.name: parameter.value for parameter in parameters}
        substituted = Substitution(values, lambda text: earlier_solution(text, "", folder))
        with about(label):
            given = substituted(entries) | substituted(replaced)
            reader = CaseReader(_domain(given, dim), label, folder)
            case = replace(reader.case(given), parameters=parameters, reread=read)
            substituted.check_all_used()
            written = whole, values, case.dim, substituted.is_path
            case = replace(case, variations=partial(variations_of, *written))
            return case if observed is None else _observed(case, observed, reader, whole)

    return read(parameters, whole.get("observations"))


def _observed(case: Case, written: Any, reader: CaseReader, entries: dict[str, Any]) -> Case:
    with about("observations"):
        observations = read_observations(written, case, reader, entries)
    times, start = observations.times, case.interval[0] if case.interval else 0.0
    first = math.inf if times is None else float(times[times > start].min(initial=math.inf))
    return replace(case, observations=observations, first_observed=first)


def _domain(entries: dict[str, Any], dim: int | None) -> Domain:
    if dim is None and entries.get("dim") is not None:
        with about("dim"):
            dim = _checked_dim(constant(entries["dim"]))
    with about("domain"):
        what = "[low, high] for every axis, or a list of boxes, such as [[[0, 1], [0, 2]]]"
        written = [0, 1] if entries.get("domain") is None else items_of(entries["domain"], what)
    if len(written) == 2 and not any(map(is_list, written)):
        written = [[written] * _checked_dim(DEFAULT_DIM if dim is None else dim)]
    with about("domain"):
        if not any(map(is_list, written)):
            raise InputError(f"expected {what}, not {excerpt(written)}")
        if len(written) > MAX_BOXES:
            raise InputError(f"it has {len(written)} boxes; the limit is {MAX_BOXES}")
        domain = Domain.from_boxes([_box(box, count) for count, box in enumerate(written, 1)])
    if dim not in (None, domain.dim):
        raise InputError(f"dim={dim}, but the boxes have {domain.dim} axes; leave dim out")
    return domain


def _checked_dim(dim: float) -> int:
    if dim != int(dim) or not 1 <= dim <= MAX_DIM:
        raise InputError(
            f"dim is {dim:g}; it must be a whole number from 1 to the limit of {MAX_DIM}"
        )
    return int(dim)


def _box(written: Any, count: int) -> Box:
    what = "one [low, high] per axis, as in '- [[0, 1], [0, 0.5]]'"
    with about(f"box {count}"):
        intervals = [items_of(interval, what) for interval in items_of(written, what)]
        _checked_dim(len(intervals))
        if wrong := next((ends for ends in intervals if len(ends) != 2), None):
            raise InputError(f"expected {what}, with decimal points, not {excerpt(wrong)}")
        return tuple((constant(low), constant(high)) for low, high in intervals)
