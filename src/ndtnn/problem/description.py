"""From a problem as its user wrote it to a checked one."""

import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

from ndtnn.errors import InputError, excerpt, suggest
from ndtnn.problem.boundary_value import Condition, LocalProblem
from ndtnn.problem.data import Datum, DerivedFlux, DerivedSource, Formula, PythonFunction, Samples
from ndtnn.problem.domain import SAME_COORDINATE, Box, Domain, Face
from ndtnn.problem.formula.parser import axis_named, parse
from ndtnn.problem.formula.tree import number
from ndtnn.problem.problem_files import built_in_path, read_problem_file
from ndtnn.problem.tables import array_table, read_table
from ndtnn.problem.text import existing_spelling

DEFAULT_DIM = 3
MAX_DIM = 1024
MAX_BOXES = 2000
KINDS = ("dirichlet", "neumann")

Data = float | str | Mapping[str, Any] | Callable[[Any], Any]


@dataclass(frozen=True, kw_only=True)
class Problem:
    """−Δu + reaction·u = source. The fields are the keys of a problem file.

    Wherever a formula may stand, so may a Python function from an (N, d) array to (N,) values.
    """

    domain: Sequence[Sequence[Sequence[float]]] | None = None
    dim: int | None = None
    reaction: float = 0.0
    source: Data | None = None
    boundary: str | Sequence[Mapping[str, Any]] | None = None
    exact: Data | None = None
    delta: float | None = None


ProblemLike = str | os.PathLike[str] | Mapping[str, Any] | Problem


@dataclass(frozen=True)
class Case:
    """A problem, with what its description adds: a known solution to compare with, and a δ."""

    problem: LocalProblem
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
    with _about(label):
        entries = _entries(description, [field.name for field in fields(Problem)])
        domain = _domain(entries, dim)
        return _Reader(domain, label, folder).case(entries)


@contextmanager
def _about(place: str) -> Iterator[None]:
    """Put the place in front of the message of any refusal."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _entries(mapping: Any, known: Sequence[str]) -> dict[str, Any]:
    if not isinstance(mapping, Mapping):
        raise InputError(
            f"expected 'key: value' entries ({', '.join(known)}), not {excerpt(mapping)}"
        )
    entries = {}
    for written, value in mapping.items():
        key = str(written).strip().lower()
        if key not in known:
            split = value is None and not key.isidentifier()
            fix = "inside {...}, put a space after ':' and quote a formula that has a comma"
            raise InputError(
                f"unknown key {excerpt(written)}; {fix if split else suggest(key, known)}"
            )
        if key in entries:
            raise InputError(f"'{key}' is given twice; keep one")
        entries[key] = value
    return entries


def _constant(value: Any, dim: int = 1) -> float:
    """A finite number, which may be written as a formula such as 1/3."""
    if isinstance(value, str) and (node := parse(value, dim)).kind == "number":
        value = node.value
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"expected a finite number, not {excerpt(value)}")
    return float(value)


def _items(value: Any, what: str) -> list[Any]:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, str) or not isinstance(value, Sequence) or not value:
        raise InputError(f"expected {what}, not {excerpt(value)}")
    return list(value)


def _domain(entries: dict[str, Any], dim: int | None) -> Domain:
    if dim is None and entries.get("dim") is not None:
        with _about("dim"):
            dim = _checked_dim(_constant(entries["dim"]))
    if entries.get("domain") is None:
        return Domain((((0.0, 1.0),) * _checked_dim(DEFAULT_DIM if dim is None else dim),))
    with _about("domain"):
        written = _items(entries["domain"], "a list of boxes, such as [[[0, 1], [0, 2]]]")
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
    with _about(f"box {count}"):
        intervals = [_items(interval, what) for interval in _items(written, what)]
        _checked_dim(len(intervals))
        if wrong := next((ends for ends in intervals if len(ends) != 2), None):
            raise InputError(f"expected {what}, with decimal points, not {excerpt(wrong)}")
        return tuple((_constant(low), _constant(high)) for low, high in intervals)


class _Reader:
    """Reads the entries that depend on the domain."""

    def __init__(self, domain: Domain, label: str, folder: Path) -> None:
        self.domain, self.label, self.folder = domain, label, folder
        self.exact: Datum | None = None

    def case(self, entries: dict[str, Any]) -> Case:
        numbers = {}
        for key in ("reaction", "delta"):
            if entries.get(key) is not None:
                with _about(key):
                    numbers[key] = _constant(entries[key], self.domain.dim)
        reaction, delta = numbers.get("reaction", 0.0), numbers.get("delta")
        if reaction < 0:
            raise InputError(f"reaction is {reaction:g}; it must be 0 or more")
        if delta is not None and delta <= 0:
            raise InputError(f"delta is {delta:g}; it must be above 0")
        if entries.get("exact") is not None:
            exact = self.data(entries["exact"], "exact", Formula)
            if isinstance(exact, Samples):
                raise InputError("exact: a table cannot be an exact solution; write a formula")
            self.exact = exact
        source = self.data(
            entries.get("source"), "source", partial(DerivedSource, reaction=reaction)
        )
        conditions = self.conditions(entries.get("boundary"))
        return Case(LocalProblem(self.domain, reaction, source, conditions), self.exact, delta)

    def data(self, value: Any, key: str, derive: Callable[..., Datum]) -> Datum | Samples:
        """One datum. Left out or written `exact`, it is derived from the exact solution."""
        name, dim = f"{self.label}: {key}", self.domain.dim
        with _about(key):
            if value is None and self.exact is None:
                return Formula(name, number(0))
            if value is None or (isinstance(value, str) and value.lower() == "exact"):
                if not isinstance(self.exact, Formula):
                    raise InputError("it can be derived only from an 'exact' formula; write it out")
                return derive(name, self.exact.node)
            if callable(value):
                return PythonFunction(name, value)
            if isinstance(value, Mapping):
                return self.samples(name, _entries(value, ["samples", "column"]))
            node = parse(value, dim) if isinstance(value, str) else number(_constant(value))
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
            with _about("samples"):
                origin, table = "samples", array_table(given, dim, column)
        return Samples(f"{name} ({origin})", table[:, :-1], table[:, -1])

    def conditions(self, rules: Any) -> tuple[Condition, ...]:
        if isinstance(rules, str | Mapping):
            rules = [rules]
        with _about("boundary"):
            rules = [] if rules is None else _items(rules, "dirichlet, neumann or a list of rules")
        free, conditions = list(self.domain.faces), []
        for count, rule in enumerate(rules, 1):
            key = f"boundary rule {count}"
            with _about(key):
                entries = _entries(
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
        position, slack = _constant(value), 10 * SAME_COORDINATE * self.domain.extents[axis]
        planes = sorted({face.position for face in self.domain.faces if face.axis == axis})
        if all(abs(plane - position) > slack for plane in planes):
            listed = ", ".join(f"{plane:.12g}" for plane in planes[:12])
            raise InputError(f"'{where}' matches no face; along x{axis + 1} they lie at {listed}")
        return lambda face: face.axis == axis and abs(face.position - position) <= slack
