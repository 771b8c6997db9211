"""The plain values of a problem's description, checked: mappings, lists and numbers."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from numbers import Real
from typing import Any

from ndtnn.errors import InputError, excerpt
from ndtnn.problem.formula.parser import parse
from ndtnn.problem.hints import hint


@contextmanager
def about(place: str) -> Iterator[None]:
    """Prefix the message of any `InputError` with the place in the description."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def entries_of(mapping: Any, known: Sequence[str]) -> dict[str, Any]:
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
                f"unknown key {excerpt(written)}; {fix if split else hint(key, known)}"
            )
        if key in entries:
            raise InputError(f"'{key}' is given twice; keep one")
        entries[key] = value
    return entries


def constant(value: Any, dim: int = 1) -> float:
    """A finite number, which may be written as a formula such as 1/3."""
    if isinstance(value, str) and (node := parse(value, dim)).kind == "number":
        value = node.value
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"expected a finite number, not {excerpt(value)}")
    return float(value)


def items_of(value: Any, what: str) -> list[Any]:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, str) or not isinstance(value, Sequence) or not value:
        raise InputError(f"expected {what}, not {excerpt(value)}")
    return list(value)


def one_for_each_axis(value: Any, what: str, dim: int) -> list[Any]:
    if len(listed := items_of(value, what)) != dim:
        raise InputError(
            f"the list has length {len(listed)}, but the domain has dimension {dim}; "
            "give one entry for each axis, or set 'dim'"
        )
    return listed
