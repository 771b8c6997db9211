"""The rules of `boundary`, each with the faces that it takes."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from ndtnn.errors import InputError
from ndtnn.problem.case import Condition
from ndtnn.problem.data_reader import DataReader
from ndtnn.problem.domain import Face
from ndtnn.problem.entries import about, entries_of, items_of
from ndtnn.problem.inside import MAX_CURVED_DIM
from ndtnn.problem.manufactured import Manufactured
from ndtnn.problem.predicates import Predicate
from ndtnn.problem.roles import ROLES, Role
from ndtnn.problem.selections import Selector

KINDS = ("dirichlet", "neumann", "robin")


def read_conditions(
    reader: DataReader, rules: Any, selector: Selector | None
) -> tuple[Condition, ...]:
    """Without a `selector`, or if a rule needs more than a plane, the grid places the rules."""
    if isinstance(rules, str | Mapping):
        rules = [rules]
    with about("boundary"):
        what = "dirichlet, neumann or a list of rules"
        is_empty = rules is None or (isinstance(rules, list | tuple) and not rules)
        rules = [] if is_empty else items_of(rules, what)
    if any(_is_curved(rule, reader.domain.dim) for rule in rules):
        selector = None
    free, conditions = selector.faces if selector else [], []
    for count, rule in enumerate(rules, 1):
        key = f"boundary rule {count}"
        with about(key):
            entries = entries_of(
                {rule: None} if isinstance(rule, str) else rule, ["where", *KINDS, "ambient"]
            )
            faces, left = free, list[Face]()
            where = None if entries.get("where") is None else str(entries["where"])
            if where is not None and not selector:
                with about("where"):
                    Predicate.parse(where, reader.domain.dim, with_equations=True)
            elif where is not None and selector:
                faces, left = selector.read(entries["where"]).split(free)
                if not faces:
                    raise InputError("earlier rules took all its faces; move it up or remove it")
            kind = _kind_of_rule(entries)
        conditions.append(
            replace(_condition(reader, entries, kind, count, tuple(faces)), where=where)
        )
        free = left
    if not (selector or conditions):
        raise InputError("boundary: the shape has no rule; add one, such as '- {dirichlet: 0}'")
    if free:
        raise InputError(
            f"boundary: the face {free[0]} has no rule; add one, or end with '- {{neumann: 0}}'"
        )
    return tuple(conditions)


def _is_curved(rule: Any, dim: int) -> bool:
    """Whether a rule has a `where` that a grid can serve, and that is no plane with ranges."""
    entries = rule.items() if isinstance(rule, Mapping) and dim <= MAX_CURVED_DIM else ()
    for where in (value for key, value in entries if str(key).strip().lower() == "where"):
        with suppress(InputError):
            return not Predicate.parse(str(where), dim, with_equations=True).is_face
    return False


def _condition(
    reader: DataReader, entries: dict[str, Any], kind: str, count: int, faces: tuple[Face, ...]
) -> Condition:
    key, role = f"boundary rule {count}", ROLES[kind]
    if role is Role.NEUMANN:
        value = reader.with_solution(entries[kind], role, Manufactured.neumann, count - 1, faces)
        return Condition(role, value, faces)
    if role is Role.DIRICHLET:
        return Condition(
            role, reader.datum(entries[kind], role, Manufactured.dirichlet, key), faces
        )
    transfer = reader.datum(entries["robin"], Role.ROBIN, rule=key)
    ambient = partial(Manufactured.ambient, transfer=transfer)
    data = reader.datum(entries.get("ambient"), Role.AMBIENT, ambient, key)
    return Condition(Role.AMBIENT, data, faces, transfer)


def _kind_of_rule(entries: dict[str, Any]) -> str:
    kinds = [kind for kind in KINDS if kind in entries]
    if len(kinds) != 1:
        raise InputError("give either 'dirichlet' or 'neumann', or 'robin' with 'ambient'")
    if kinds == ["robin"] and entries["robin"] is None:
        raise InputError("'robin' has no value; write {robin: 150, ambient: 293}")
    if kinds != ["robin"] and "ambient" in entries:
        raise InputError("'ambient' belongs to 'robin'; leave it out")
    return kinds[0]
