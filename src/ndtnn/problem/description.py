"""From a problem as its user wrote it to a checked one."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ndtnn.errors import InputError, excerpt
from ndtnn.problem.arrays import is_cells, read_cells
from ndtnn.problem.case import Case, Condition
from ndtnn.problem.data import (
    Coefficient,
    Datum,
    Formula,
    Samples,
)
from ndtnn.problem.domain import Box, Domain, Face
from ndtnn.problem.entries import about, constant, entries_of, items_of
from ndtnn.problem.formula.parser import parse, parse_in_time
from ndtnn.problem.formula.tree import number
from ndtnn.problem.manufactured import Manufactured
from ndtnn.problem.operators import read_operator
from ndtnn.problem.problem_files import built_in_path, read_problem_file
from ndtnn.problem.questions import (
    Earlier,
    Evolving,
    centre_of,
    earlier_solution,
    is_list,
    read_modes,
    read_probes,
    read_time,
)
from ndtnn.problem.roles import MATERIALS, ROLES, Role
from ndtnn.problem.selections import Selector, periodic_axes
from ndtnn.problem.series import GridSeries, table_datum
from ndtnn.problem.tables import array_table, read_table
from ndtnn.problem.text import existing_spelling
from ndtnn.problem.timed_functions import read_function
from ndtnn.tensors.quadrature import Interval

DEFAULT_DIM = 3
MAX_DIM = 1024
MAX_BOXES = 2000
KINDS = ("dirichlet", "neumann", "robin")
NOT_WITH_AN_OPERATOR = {
    "boundary": "give the value outside the domain as 'exterior', or 'exterior: insulated'",
    "conductivity": "for a uniform one, give the parts a 'weight'",
    "periodic": "only the paper's model has periodic axes",
}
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
    named t or time is the time.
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
    periodic: str | Sequence[str] | None = None
    initial: Data | os.PathLike[str] | None = None
    time: float | Sequence[float] | None = None
    modes: int | None = None
    probes: str | Sequence[Any] | None = None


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
        entries |= {key: value for key, value in overrides.items() if value is not None}
        domain = _domain(entries, dim)
        return _Reader(domain, label, folder).case(entries)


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


class _Reader:
    """Reads the entries that depend on the domain."""

    def __init__(self, domain: Domain, label: str, folder: Path) -> None:
        self.domain, self.label, self.folder = domain, label, folder
        self.exact: Datum | None = None
        self.manufactured: Manufactured | None = None
        self.first_date: datetime | None = None  # Of the tables that have dates.
        self.interval: Interval | None = None

    def case(self, entries: dict[str, Any]) -> Case:
        given = {key: value for key, value in entries.items() if value is not None}
        modes, self.interval = read_modes(given), read_time(given)
        for key, fix in NOT_AS_CELLS.items():
            if is_cells(given.get(key)):
                raise InputError(f"{key}: an array or an image is not served here; {fix}")
        if "exact" in given:
            exact = self.data(given["exact"], "exact", timed=True)
            if isinstance(exact, Samples | GridSeries):
                raise InputError("exact: a table cannot be an exact solution; write a formula")
            self.exact = exact
        case = self.with_operator(given) if "operator" in given else self.with_rules(given)
        if modes:
            _check_homogeneous(case)
        evolving = None
        if self.interval:
            initial = self.initial(given.get("initial"), self.interval[0])
            evolving = Evolving(self.interval, initial, is_list(given["time"]))
        with about("probes"):
            probes = read_probes(given.get("probes"), self.domain)
        with about("delta"):
            delta = constant(given["delta"], self.domain.dim) if "delta" in given else None
        if delta is not None and delta <= 0:
            raise InputError(f"delta is {delta:g}; it must be above 0")
        return replace(
            case, exact=self.exact, delta=delta, evolving=evolving, modes=modes, probes=probes
        )

    def initial(self, value: Any, time: float) -> Datum | Samples | Earlier:
        if self.exact and (value is None or str(value).lower() == "exact"):
            start = self.exact.at_time(time, self.domain.dim)
            return replace(start, name=f"{self.label}: initial")
        if is_cells(value):
            return self.datum(value, Role.INITIAL)
        with about("initial"):
            earlier = earlier_solution(value, f"{self.label}: initial", self.folder)
        return earlier or self.datum(value, Role.INITIAL)

    def with_rules(self, given: dict[str, Any]) -> Case:
        if "exterior" in given:
            raise InputError("'exterior' belongs to an 'operator'; without one, use 'boundary'")
        materials = self.materials(given)
        if isinstance(self.exact, Formula):
            known = materials[Role.CONDUCTIVITY], materials[Role.REACTION]
            self.manufactured = Manufactured(self.domain.dim, self.exact.node, *known)
        with about("periodic"):
            periodic = periodic_axes(given.get("periodic", ()), self.domain)
        source = self.datum(given.get("source"), Role.SOURCE, Manufactured.source)
        conditions = self.conditions(given.get("boundary"), Selector(self.domain, periodic))
        return Case(
            label=self.label,
            domain=self.domain,
            source=source,
            materials=materials,
            conditions=conditions,
            periodic=periodic,
        )

    def with_operator(self, given: dict[str, Any]) -> Case:
        for key, fix in NOT_WITH_AN_OPERATOR.items():
            if key in given:
                raise InputError(f"'{key}' is not served beside 'operator' yet; {fix}")
        if "delta" in given:
            raise InputError(
                "'delta' is the horizon of the paper's model; leave it out, since an operator's "
                "parts have their own widths"
            )
        parts = read_operator(given["operator"], self.domain.dim, self.label)
        if "exterior" not in given:
            raise InputError(
                "an operator needs the value outside the domain; add 'exterior: 0', "
                "or 'exterior: insulated'"
            )
        exterior = None
        if str(given["exterior"]).strip().lower() != "insulated":
            exterior = self.coefficient(given["exterior"], Role.EXTERIOR)
        if isinstance(exterior, Samples):
            raise InputError(
                "exterior: a table is served only as a series in time; give a number or a formula"
            )
        if self.exact and str(given.get("source", "exact")).lower() == "exact":
            raise InputError("source: beside 'operator' it is not derived from 'exact'; give it")
        source = self.datum(given.get("source"), Role.SOURCE)
        return Case(
            label=self.label,
            domain=self.domain,
            source=source,
            materials=self.materials(given),
            operator=parts,
            exterior=exterior,
        )

    def materials(self, given: dict[str, Any]) -> dict[Role, Coefficient]:
        return {
            role: self.coefficient(given.get(role.key, role.default), role) for role in MATERIALS
        }

    def coefficient(self, value: Any, role: Role) -> Coefficient:
        """A datum that is a plain number if it is constant."""
        data = self.datum(value, role)
        if not isinstance(data, Formula) or data.node.kind != "number":
            return data
        with about(role.key):
            found = constant(data.node.value)
        if not role.sign.allows(found):
            raise InputError(f"{role.key} is {found:g}; it must be {role.sign.value}")
        return found

    def datum(
        self, value: Any, role: Role, derive: Callable[..., Datum] | None = None, rule: str = ""
    ) -> Datum | Samples:
        key = f"{rule} ({role.key})" if rule else role.key
        return self.data(value, key, derive, timed=role.may_hold_time)

    def data(
        self,
        value: Any,
        key: str,
        derive: Callable[..., Datum] | None = None,
        *,
        timed: bool = False,
    ) -> Datum | Samples:
        """One datum. Left out or written `exact`, it is derived from the exact solution.

        It may depend on time if it is of a `timed` kind, and the problem has a time.
        """
        name, dim, timed = f"{self.label}: {key}", self.domain.dim, timed and bool(self.interval)
        with about(key):
            if value is None and self.exact is None:
                return Formula(name, number(0))
            if value is None or (isinstance(value, str) and value.lower() == "exact"):
                if not (derive and self.manufactured):
                    raise InputError("it can be derived only from an 'exact' formula; write it out")
                return derive(self.manufactured, name)
            if is_cells(value):
                return read_cells(value, name, self.domain, self.folder)
            if callable(value):
                time = self.interval[0] if self.interval and timed else None
                return read_function(value, name, np.array([centre_of(self.domain)]), time)
            if isinstance(value, Mapping):
                return self.samples(key, entries_of(value, ["samples", "column"]), timed=timed)
            read = parse_in_time if timed else parse
            node = read(value, dim) if isinstance(value, str) else number(constant(value))
            return Formula(name, node)

    def samples(self, key: str, entries: dict[str, Any], *, timed: bool) -> Datum | Samples:
        given, dim = entries.get("samples"), self.domain.dim
        column = None if entries.get("column") is None else str(entries["column"])
        if given is None:
            raise InputError("'samples' has no table; write {samples: table.csv}")
        if isinstance(given, str | os.PathLike):
            written = os.fspath(given).replace("\\", "/")
            path = existing_spelling(self.folder / Path(written).expanduser())
            origin, table = path.name, read_table(path, dim, with_values=True, column=column)
        else:
            with about("samples"):
                origin, table = "samples", array_table(given, dim, column)
        self.first_date = self.first_date or table.first_date
        if table.first_date not in (None, self.first_date):
            raise InputError(
                f"its dates begin at {table.first_date}, and another table's at {self.first_date}; "
                "each counts from its first row, so let both begin at the same date"
            )
        name, interval = f"{self.label}: {key} ({origin})", self.interval if timed else None
        return table_datum(name, table, self.domain, interval, is_exterior=key == Role.EXTERIOR.key)

    def conditions(self, rules: Any, selector: Selector) -> tuple[Condition, ...]:
        if isinstance(rules, str | Mapping):
            rules = [rules]
        with about("boundary"):
            what = "dirichlet, neumann or a list of rules"
            is_empty = rules is None or (isinstance(rules, list | tuple) and not rules)
            rules = [] if is_empty else items_of(rules, what)
        free, conditions = selector.faces, []
        for count, rule in enumerate(rules, 1):
            key = f"boundary rule {count}"
            with about(key):
                entries = entries_of(
                    {rule: None} if isinstance(rule, str) else rule, ["where", *KINDS, "ambient"]
                )
                faces, left = free, list[Face]()
                if entries.get("where") is not None:
                    faces, left = selector.read(entries["where"]).split(free)
                    if not faces:
                        raise InputError(
                            "earlier rules took all its faces; move it up or remove it"
                        )
                kind = _kind_of_rule(entries)
            conditions.append(self.condition(entries, kind, key, tuple(faces)))
            free = left
        if free:
            raise InputError(
                f"boundary: the face {free[0]} has no rule; add one, or end with '- {{neumann: 0}}'"
            )
        return tuple(conditions)

    def condition(
        self, entries: dict[str, Any], kind: str, key: str, faces: tuple[Face, ...]
    ) -> Condition:
        if kind != "robin":
            derive = Manufactured.dirichlet if kind == "dirichlet" else Manufactured.neumann
            return Condition(
                ROLES[kind], self.datum(entries[kind], ROLES[kind], derive, key), faces
            )
        transfer = self.datum(entries["robin"], Role.ROBIN, rule=key)
        ambient = partial(Manufactured.ambient, transfer=transfer)
        data = self.datum(entries.get("ambient"), Role.AMBIENT, ambient, key)
        return Condition(Role.AMBIENT, data, faces, transfer)


def _check_homogeneous(case: Case) -> None:
    """Refuse the data that modes cannot have."""
    data: dict[str, object] = {"source": case.source, "exterior": case.exterior or 0}
    for count, rule in enumerate(case.conditions, 1):
        data[f"boundary rule {count} ({rule.role.key})"] = rule.data
    for key, datum in data.items():
        if not (datum == 0 or (isinstance(datum, Formula) and datum.node == number(0))):
            raise InputError(f"{key}: with 'modes' all data must be zero; write 0")


def _kind_of_rule(entries: dict[str, Any]) -> str:
    kinds = [kind for kind in KINDS if kind in entries]
    if len(kinds) != 1:
        raise InputError("give either 'dirichlet' or 'neumann', or 'robin' with 'ambient'")
    if kinds == ["robin"] and entries["robin"] is None:
        raise InputError("'robin' has no value; write {robin: 150, ambient: 293}")
    if kinds != ["robin"] and "ambient" in entries:
        raise InputError("'ambient' belongs to 'robin'; leave it out")
    return kinds[0]
