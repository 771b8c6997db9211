"""From a problem as its user wrote it to a checked one."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path
from typing import Any

from ndtnn.errors import InputError, excerpt
from ndtnn.problem.boundary_value import Condition, LocalProblem
from ndtnn.problem.data import Datum, DerivedFlux, DerivedSource, Formula, PythonFunction, Samples
from ndtnn.problem.domain import SAME_COORDINATE, Box, Domain, Face
from ndtnn.problem.entries import about, constant, entries_of, items_of
from ndtnn.problem.formula.parser import axis_named, parse
from ndtnn.problem.formula.tree import number
from ndtnn.problem.operators import JumpProblem, read_operator
from ndtnn.problem.problem_files import built_in_path, read_problem_file
from ndtnn.problem.tables import array_table, read_table
from ndtnn.problem.text import existing_spelling

DEFAULT_DIM = 3
MAX_DIM = 1024
MAX_BOXES = 2000
KINDS = ("dirichlet", "neumann")
NOT_WITH_AN_OPERATOR = {
    "boundary": "give the value outside the domain as 'exterior', or 'exterior: insulated'",
    "delta": "leave it out, since the operator's parts have their own widths",
}

Data = float | str | Mapping[str, Any] | Callable[[Any], Any]


@dataclass(frozen=True, kw_only=True)
class Problem:
    """−Δu + reaction·u = source, or the same with an `operator` for −Δ.

    The fields are the keys of a problem file. Wherever a formula may stand, so may a Python
    function from an (N, d) array to (N,) values; for a kernel, from (N,) distances.
    """

    domain: Sequence[Sequence[Sequence[float]]] | None = None
    dim: int | None = None
    reaction: Data = 0.0
    source: Data | None = None
    boundary: str | Sequence[Mapping[str, Any]] | None = None
    exact: Data | None = None
    delta: float | None = None
    operator: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None
    exterior: Data | None = None


ProblemLike = str | os.PathLike[str] | Mapping[str, Any] | Problem


@dataclass(frozen=True)
class Case:
    """A problem, with what its description adds: a known solution to compare with, and a δ."""

    problem: LocalProblem | JumpProblem
    exact: Datum | None
    delta: float | None


def read_case(problem: ProblemLike, dim: int | None = None) -> Case:
    """Check a built-in's name, a file, a mapping or a `Problem`."""
    if not isinstance(problem, str | os.PathLike):
        return check_description(vars(problem) if isinstance(problem, Problem) else problem, dim)
    path = Path(problem).expanduser()
    if isinstance(problem, str) and problem.isidentifier() and not path.is_file():
        path = built_in_path(problem)
    return check_description(read_problem_file(path), dim, str(problem), path.parent)


def check_description(
    description: Any, dim: int | None, label: str = "problem", folder: Path = Path()
) -> Case:
    """`label` begins every message, and `folder` is where the paths of tables start."""
    with about(label):
        entries = entries_of(description, [field.name for field in fields(Problem)])
        domain = _domain(entries, dim)
        return _Reader(domain, label, folder).case(entries)


def _domain(entries: dict[str, Any], dim: int | None) -> Domain:
    if dim is None and entries.get("dim") is not None:
        with about("dim"):
            dim = _checked_dim(constant(entries["dim"]))
    if entries.get("domain") is None:
        return Domain((((0.0, 1.0),) * _checked_dim(DEFAULT_DIM if dim is None else dim),))
    with about("domain"):
        written = items_of(entries["domain"], "a list of boxes, such as [[[0, 1], [0, 2]]]")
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

    def case(self, entries: dict[str, Any]) -> Case:
        given = {key: value for key, value in entries.items() if value is not None}
        if "exact" in given:
            exact = self.data(given["exact"], "exact", Formula)
            if isinstance(exact, Samples):
                raise InputError("exact: a table cannot be an exact solution; write a formula")
            self.exact = exact
        if "operator" in given:
            return Case(self.jump_problem(given), self.exact, None)
        with about("delta"):
            delta = constant(given["delta"], self.domain.dim) if "delta" in given else None
        if delta is not None and delta <= 0:
            raise InputError(f"delta is {delta:g}; it must be above 0")
        return Case(self.local_problem(given), self.exact, delta)

    def local_problem(self, given: dict[str, Any]) -> LocalProblem:
        if "exterior" in given:
            raise InputError("'exterior' belongs to an 'operator'; without one, use 'boundary'")
        with about("reaction"):
            reaction = constant(given.get("reaction", 0), self.domain.dim)
        if reaction < 0:
            raise InputError(f"reaction is {reaction:g}; it must be 0 or more")
        source = self.data(given.get("source"), "source", partial(DerivedSource, reaction=reaction))
        return LocalProblem(self.domain, reaction, source, self.conditions(given.get("boundary")))

    def jump_problem(self, given: dict[str, Any]) -> JumpProblem:
        for key, fix in NOT_WITH_AN_OPERATOR.items():
            if key in given:
                raise InputError(f"'{key}' has no meaning beside 'operator'; {fix}")
        parts = read_operator(given["operator"], self.domain.dim, self.label)
        if "exterior" not in given:
            raise InputError(
                "an operator needs the value outside the domain; add 'exterior: 0', "
                "or 'exterior: insulated'"
            )
        exterior = None
        if str(given["exterior"]).strip().lower() != "insulated":
            exterior = self.coefficient(given["exterior"], "exterior")
        if isinstance(exterior, Samples):
            raise InputError("exterior: a table is not served; give a number or a formula")
        reaction = self.coefficient(given.get("reaction", 0), "reaction")
        if isinstance(reaction, float) and reaction < 0:
            raise InputError(f"reaction is {reaction:g}; it must be 0 or more")
        if self.exact and str(given.get("source", "exact")).lower() == "exact":
            raise InputError("source: beside 'operator' it is not derived from 'exact'; give it")
        source = self.data(given.get("source"), "source", Formula)
        return JumpProblem(self.domain, parts, exterior, reaction, source)

    def coefficient(self, value: Any, key: str) -> float | Datum | Samples:
        """A datum that is a plain number if it is constant."""
        data = self.data(value, key, Formula)
        if not isinstance(data, Formula) or data.node.kind != "number":
            return data
        with about(key):
            return constant(data.node.value)

    def data(self, value: Any, key: str, derive: Callable[..., Datum]) -> Datum | Samples:
        """One datum. Left out or written `exact`, it is derived from the exact solution."""
        name, dim = f"{self.label}: {key}", self.domain.dim
        with about(key):
            if value is None and self.exact is None:
                return Formula(name, number(0))
            if value is None or (isinstance(value, str) and value.lower() == "exact"):
                if not isinstance(self.exact, Formula):
                    raise InputError("it can be derived only from an 'exact' formula; write it out")
                return derive(name, self.exact.node)
            if callable(value):
                return PythonFunction(name, value)
            if isinstance(value, Mapping):
                return self.samples(name, entries_of(value, ["samples", "column"]))
            node = parse(value, dim) if isinstance(value, str) else number(constant(value))
            return Formula(name, node)

    def samples(self, name: str, entries: dict[str, Any]) -> Samples:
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
        return Samples(f"{name} ({origin})", table[:, :-1], table[:, -1])

    def conditions(self, rules: Any) -> tuple[Condition, ...]:
        if isinstance(rules, str | Mapping):
            rules = [rules]
        with about("boundary"):
            rules = (
                [] if rules is None else items_of(rules, "dirichlet, neumann or a list of rules")
            )
        free, conditions = list(self.domain.faces), []
        for count, rule in enumerate(rules, 1):
            key = f"boundary rule {count}"
            with about(key):
                entries = entries_of(
                    {rule: None} if isinstance(rule, str) else rule, ["where", *KINDS]
                )
                kinds = [kind for kind in KINDS if kind in entries]
                if len(kinds) != 1:
                    raise InputError("give either 'dirichlet' or 'neumann'")
                selects = self.selector(entries.get("where"))
                faces = tuple(filter(selects, free))
                if not faces and entries.get("where") is not None:
                    raise InputError("earlier rules took all its faces; move it up or remove it")
            dirichlet = kinds == ["dirichlet"]
            derive = Formula if dirichlet else DerivedFlux
            data = self.data(entries[kinds[0]], f"{key} ({kinds[0]})", derive)
            conditions.append(Condition(dirichlet, data, faces))
            free = [face for face in free if not selects(face)]
        if free:
            raise InputError(
                f"boundary: the face {free[0]} has no rule; add one, or end with '- {{neumann: 0}}'"
            )
        return tuple(condition for condition in conditions if condition.faces)

    def selector(self, where: Any) -> Callable[[Face], bool]:
        if where is None:
            return lambda face: True
        name, _, value = str(where).replace("==", "=").partition("=")
        axis = axis_named(name.strip().lower(), self.domain.dim)
        if axis is None or not value:
            raise InputError(f"where: expected a plane such as 'x2 = 0.5', not {excerpt(where)}")
        position, slack = constant(value), 10 * SAME_COORDINATE * self.domain.extents[axis]
        planes = sorted({face.position for face in self.domain.faces if face.axis == axis})
        if all(abs(plane - position) > slack for plane in planes):
            listed = ", ".join(f"{plane:.12g}" for plane in planes[:12])
            raise InputError(f"'{where}' matches no face; along x{axis + 1} they lie at {listed}")
        return lambda face: face.axis == axis and abs(face.position - position) <= slack
