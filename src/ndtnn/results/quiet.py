"""Ignoring a library's warnings for a while, in a way that threads may overlap."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any


@contextmanager
def warnings_ignored(modules: str) -> Iterator[None]:
    """Ignore the warnings of modules whose names begin with this pattern.

    `warnings.catch_warnings` restores the whole list of filters, so of two threads the later one
    brings back the other's filter for good. This takes out only what it put in.
    """
    filters: Any = warnings.filters
    entry = ("ignore", None, Warning, re.compile(modules), 0)
    filters.insert(0, entry)
    try:
        yield
    finally:
        with suppress(ValueError):  # The program may have reset the filters meanwhile.
            filters.remove(entry)
