"""From a problem as its user wrote it to a checked one."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import Any

from ndtnn.errors import InputError, excerpt
from ndtnn.problem.arrays import is_cells
from ndtnn.problem.boundary_rules import read_conditions
from ndtnn.problem.case import Case
from ndtnn.problem.data import Coefficient, Datum, Formula, Samples, is_written_zero
from ndtnn.problem.data_reader import DataReader
from ndtnn.problem.domain import Box, Domain
from ndtnn.problem.entries import about, constant, entries_of, items_of
from ndtnn.problem.inflow import check_without_data
from ndtnn.problem.inside import read_inside
from ndtnn.problem.manufactured import Manufactured
from ndtnn.problem.observation_reader import read_observations
from ndtnn.problem.operators import Drift, Fractional, Gaussian, Laplacian, Radial, read_operator
from ndtnn.problem.parameters import Parameter, Substitution, read_parameters
from ndtnn.problem.problem_files import built_in_path, read_problem_file
from ndtnn.problem.questions import (
    Earlier,
    Evolving,
    earlier_solution,
    is_list,
    read_modes,
    read_probes,
    read_time,
)
from ndtnn.problem.roles import MATERIALS, Role
from ndtnn.problem.selections import Selector, periodic_axes
from ndtnn.problem.series import GridSeries
from ndtnn.problem.variations import variations_of

DEFAULT_DIM = 3
MAX_DIM = 1024
MAX_BOXES = 2000
NOT_AS_CELLS = {
    "exact": "errors need a gradient, so write a formula or a function",
    "exterior": "cells cover only the bounding box, so give a number or a formula",
}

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

    def read(parameters: tuple[Parameter, ...], observed: Any = None) -> Case:
        values = {parameter.name: parameter.value for parameter in parameters}
        substituted = Substitution(values, lambda text: earlier_solution(text, "", folder))
        with about(label):
            given = substituted(entries) | substituted(replaced)
            reader = _Reader(_domain(given, dim), label, folder)
            case = replace(reader.case(given), parameters=parameters, reread=read)
            substituted.check_all_used()
            written = entries | replaced, values, case.dim, substituted.is_path
            case = replace(case, variations=partial(variations_of, *written))
            if observed is None:
                return case
            with about("observations"):
                observations = read_observations(observed, case, reader, entries | replaced)
        times, start = observations.times, case.interval[0] if case.interval else 0.0
        first = math.inf if times is None else float(times[times > start].min(initial=math.inf))
        return replace(case, observations=observations, first_observed=first)

    return read(parameters, (entries | replaced).get("observations"))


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


class _Reader(DataReader):
    """Reads the entries that depend on the domain."""

    def case(self, entries: dict[str, Any]) -> Case:
        given = {key: value for key, value in entries.items() if value is not None}
        modes, is_exact_local = read_modes(given), _take_exact_local(given)
        self.interval, self.is_curved = read_time(given), "inside" in given
        for key, fix in NOT_AS_CELLS.items():
            if is_cells(given.get(key)):
                raise InputError(f"{key}: an array or an image is not served here; {fix}")
        if "exact" in given:
            exact = self.data(given["exact"], "exact", timed=True)
            if isinstance(exact, Samples | GridSeries):
                raise InputError("exact: a table cannot be an exact solution; write a formula")
            self.exact = exact
        case = replace(self.equation(given), nonlinear=tuple(self.nonlinear))
        if modes:
            _check_homogeneous(case)
        evolving = None
        if "initial" in given and not self.interval:
            if not case.nonlinear:
                raise InputError("'initial' needs 'time'; add the final time, as in 'time: 0.1'")
            case = replace(case, guess=self.initial(given["initial"], 0.0))
        if self.interval:
            initial = self.initial(given.get("initial"), self.interval[0])
            evolving = Evolving(self.interval, initial, is_list(given["time"]))
        with about("probes"):
            probes = read_probes(given.get("probes"), self.domain, case.periodic)
        with about("delta"):
            delta = constant(given["delta"], self.domain.dim) if "delta" in given else None
        if delta is not None and delta < 0:
            raise InputError(f"delta is {delta:g}; it must be above 0, or 0 for the local equation")
        case = replace(case, exact=self.exact, is_exact_local=is_exact_local, delta=delta)
        case = replace(case, evolving=evolving, modes=modes, probes=probes)
        return case.local if delta == 0 else case.with_conductivity_in_parts()

    def initial(self, value: Any, time: float) -> Datum | Samples | Earlier:
        if self.exact and (value is None or str(value).lower() == "exact"):
            start = self.exact.at_time(time, self.domain.dim)
            return replace(start, name=f"{self.label}: initial")
        if is_cells(value):
            return self.datum(value, Role.INITIAL)
        with about("initial"):
            earlier = earlier_solution(value, f"{self.label}: initial", self.folder)
        return earlier or self.datum(value, Role.INITIAL)

    def equation(self, given: dict[str, Any]) -> Case:
        """The case, without its question."""
        domain, has_operator = self.domain, "operator" in given
        if "exterior" in given and not has_operator:
            raise InputError("'exterior' belongs to an 'operator'; without one, use 'boundary'")
        if "delta" in given and has_operator:
            raise InputError(
                "'delta' is the horizon of the paper's model; leave it out, since an operator's "
                "parts have their own widths"
            )
        parts = read_operator(given["operator"], domain, self.label) if has_operator else ()
        if parts and "conductivity" in given and not any(isinstance(p, Laplacian) for p in parts):
            raise InputError(
                "'conductivity' belongs to a 'laplacian' part, and this operator has none; "
                "add one, or give the parts a 'weight'"
            )
        materials = self.materials(given)
        is_local = all(isinstance(part, Laplacian | Drift) for part in parts)
        if isinstance(self.exact, Formula) and is_local:
            known = materials[Role.CONDUCTIVITY], materials[Role.REACTION], materials[Role.CAPACITY]
            local = Manufactured(domain.dim, self.exact.node, *known)
            self.manufactured = replace(local, operator=parts) if parts else local
        if self.exact and not is_local and str(given.get("source", "exact")).lower() == "exact":
            raise InputError(
                "source: it is not derived from 'exact' beside an 'operator' with jumps; give it"
            )
        with about("periodic"):
            periodic = periodic_axes(given.get("periodic", ()), domain)
        case = Case(
            label=self.label,
            domain=domain,
            source=self.with_solution(given.get("source"), Role.SOURCE, Manufactured.source),
            materials=materials,
            inside=read_inside(self, given.get("inside")),
            periodic=periodic,
            operator=parts,
        )
        if "boundary" in given or not parts:
            _check_takes_rules(case)
            selector = Selector(domain, periodic) if case.inside is None else None
            rules = read_conditions(self, given.get("boundary"), selector)
            case = replace(case, conditions=rules)
        return replace(case, exterior=self.exterior(given.get("exterior"), case)) if parts else case

    def exterior(self, value: Any, case: Case) -> float | Datum | None:
        """None if nothing leaves the domain but by the boundary rules."""
        if len(case.periodic) == case.dim and case.inside is None:
            if value is not None:
                raise InputError("exterior: all axes are periodic, so there is none; leave it out")
            return None
        if case.conditions and not case.has(Gaussian, Radial):
            return None
        if str(value).strip().lower() == "exact" or (value is None and self.manufactured):
            if not isinstance(self.exact, Formula):
                raise InputError("exterior: it can be derived only from an 'exact' formula")
            exact = replace(self.exact, name=f"{self.label}: exterior")
            return exact.node.value if exact.is_constant else exact
        is_insulated = str(value).strip().lower() == "insulated"
        if case.is_hyperbolic and not case.is_curved and (value is None or is_insulated):
            check_without_data(case.domain, case.periodic, case.operator)
        if value is None:
            needs = "jumps need" if case.conditions else "an operator needs"
            takes_rules = case.has(Laplacian) and not (case.conditions or case.has(Fractional))
            raise InputError(
                f"{needs} the value outside the domain; add 'exterior: 0', or 'exterior: insulated'"
                + (", or give the faces their rules in 'boundary'" if takes_rules else "")
            )
        if is_insulated:
            return None
        exterior = self.coefficient(value, Role.EXTERIOR)
        if isinstance(exterior, Samples):
            raise InputError(
                "exterior: a table is served only as a series in time; give a number or a formula"
            )
        return exterior

    def materials(self, given: dict[str, Any]) -> dict[Role, Coefficient]:
        """A steady problem may name a capacity, so that one file serves both, but has none."""
        materials = {
            role: self.coefficient(given.get(role.key, role.default), role) for role in MATERIALS
        }
        is_steady = not (self.interval or "modes" in given)
        return materials | {Role.CAPACITY: Role.CAPACITY.default} if is_steady else materials


def _take_exact_local(given: dict[str, Any]) -> bool:
    """Whether `exact` is 'local'. If so it is removed, since no data are derived from it."""
    if str(given.get("exact")).strip().lower() != "local":
        return False
    if "operator" in given:
        raise InputError(
            "exact: 'local' is the limit of the paper's model, and an 'operator' has no delta; "
            "leave it out, or write a formula"
        )
    del given["exact"]
    return True


def _check_takes_rules(case: Case) -> None:
    if case.has(Fractional) or (case.operator and not case.has(Laplacian)):
        cause = "a 'fractional' part" if case.has(Fractional) else "no 'laplacian' part"
        raise InputError(
            f"'boundary' gives the rules of a Laplacian, and this operator has {cause}; "
            "leave it out, and give the value outside the domain as 'exterior'"
        )


def _check_homogeneous(case: Case) -> None:
    """Refuse the data that modes cannot have."""
    if case.nonlinear:
        key = case.nonlinear[0].name.removeprefix(f"{case.label}: ")
        raise InputError(
            f"{key}: with 'modes' the problem is linear; "
            "leave u out, and write a term κu as 'reaction'"
        )
    data: dict[str, object] = {"source": case.source, "exterior": case.exterior or 0}
    for count, rule in enumerate(case.conditions, 1):
        data[f"boundary rule {count} ({rule.role.key})"] = rule.data
    for key, datum in data.items():
        if not is_written_zero(datum):
            raise InputError(f"{key}: with 'modes' all data must be zero; write 0")
