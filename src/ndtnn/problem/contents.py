"""Finding the data of some kinds, at any depth in a case."""

from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

from ndtnn.problem.data import Datum
from ndtnn.problem.domain import Face


def found_in(part: Any, kinds: tuple[type, ...]) -> Iterator[Any]:
    """It does not look inside a datum, nor inside the 2d faces, each of which holds a whole box."""
    if isinstance(part, kinds):
        yield part
    elif isinstance(part, Mapping | list | tuple):
        for item in part.values() if isinstance(part, Mapping) else part:
            yield from found_in(item, kinds)
    elif is_dataclass(part) and not isinstance(part, Datum | Face):
        yield from found_in([getattr(part, field.name) for field in fields(part)], kinds)
