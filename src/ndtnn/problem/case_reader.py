"""Reading the entries of a problem whose domain is known."""

from dataclasses import replace
from typing import Any

from ndtnn.errors import InputError
from ndtnn.problem.arrays import is_cells
from ndtnn.problem.boundary_rules import read_conditions
from ndtnn.problem.case import Case
from ndtnn.problem.data import Coefficient, Datum, Formula, Samples, is_written_zero
from ndtnn.problem.data_reader import DataReader
from ndtnn.problem.entries import about, constant
from ndtnn.problem.inflow import check_without_data
from ndtnn.problem.inside import read_inside
from ndtnn.problem.manufactured import Manufactured
from ndtnn.problem.operators import Drift, Fractional, Gaussian, Laplacian, Radial, read_operator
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

NOT_AS_CELLS = {
    "exact": "errors need a gradient, so write a formula or a function",
    "exterior": "cells cover only the bounding box, so give a number or a formula",
}


class CaseReader(DataReader):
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
