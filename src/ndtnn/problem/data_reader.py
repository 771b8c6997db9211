"""One datum of a problem, in any of the forms in which it may be written."""

from collections.abc import Callable, Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from ndtnn.errors import InputError
from ndtnn.problem.arrays import is_cells, read_cells
from ndtnn.problem.columns import Wanted
from ndtnn.problem.data import Coefficient, Datum, Formula, Samples
from ndtnn.problem.domain import Domain, Face
from ndtnn.problem.entries import about, constant, entries_of
from ndtnn.problem.formula.parser import parse, parse_in_time, parse_with_solution
from ndtnn.problem.formula.tree import number, sum_of
from ndtnn.problem.manufactured import Manufactured
from ndtnn.problem.nonlinear import Form, Nonlinearity
from ndtnn.problem.pointwise.formula import PointwiseFormula, has_variables
from ndtnn.problem.questions import centre_of
from ndtnn.problem.roles import Role
from ndtnn.problem.series import table_datum
from ndtnn.problem.tables import given_table
from ndtnn.problem.timed_functions import read_function, read_function_of_u, takes_the_solution
from ndtnn.tensors.quadrature import Interval


class DataReader:
    """`label` begins each datum's name, and `folder` is where the paths of tables start."""

    def __init__(self, domain: Domain, label: str, folder: Path) -> None:
        self.domain, self.label, self.folder = domain, label, folder
        self.exact: Datum | None = None
        self.manufactured: Manufactured | None = None
        self.first_date: datetime | None = None  # Of the tables that have dates.
        self.interval: Interval | None = None
        self.is_curved = False
        self.nonlinear: list[Nonlinearity] = []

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
        return self.data(value, _key(role, rule), derive, timed=role.may_hold_time)

    def with_solution(
        self,
        value: Any,
        role: Role,
        derive: Callable[..., Datum],
        rule: int | None = None,
        faces: tuple[Face, ...] = (),
    ) -> Datum | Samples:
        """The source, or a rule's value. What depends on u in it is moved to `nonlinear`."""
        place = "" if rule is None else f"boundary rule {rule + 1}"
        key, dim, timed = _key(role, place), self.domain.dim, bool(self.interval)
        name = f"{self.label}: {key}"
        if callable(value) and takes_the_solution(value):
            with about(key):
                function = read_function_of_u(value, name, dim, timed=timed)
            self.nonlinear.append(Nonlinearity(name, function, (), rule, faces))
            return Formula(name, number(0))
        if not isinstance(value, str) or value.lower() == "exact" or is_cells(value):
            return self.datum(value, role, derive, place)
        with about(key):
            node, forms = parse_with_solution(value, dim, timed=timed)
        if not has_variables(node, dim):
            return Formula(name, node)
        terms = node.operands if node.kind == "+" else [node]
        part = PointwiseFormula(sum_of([term for term in terms if has_variables(term, dim)]), dim)
        own = tuple(Form(PointwiseFormula(argument, dim), width) for argument, width in forms)
        self.nonlinear.append(Nonlinearity(name, part, own, rule, faces))
        return Formula(name, sum_of([term for term in terms if not has_variables(term, dim)]))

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
                return read_cells(value, name, self.domain, self.folder, is_curved=self.is_curved)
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
        origin, table = given_table(given, self.folder, Wanted(dim, True, column))
        self.first_date = self.first_date or table.first_date
        if table.first_date not in (None, self.first_date):
            raise InputError(
                f"its dates begin at {table.first_date}, and another table's at {self.first_date}; "
                "each counts from its first row, so let both begin at the same date"
            )
        name, interval = f"{self.label}: {key} ({origin})", self.interval if timed else None
        return table_datum(name, table, self.domain, interval, is_exterior=key == Role.EXTERIOR.key)


def _key(role: Role, rule: str) -> str:
    return f"{rule} ({role.key})" if rule else role.key
