"""The audit's families. Each file here is one, under the file's name.

Its docstring's first line is its title, and its `case(draw)` returns an `answers.Case`.
"""

import importlib
import pkgutil


def names() -> list[str]:
    return sorted(module.name for module in pkgutil.iter_modules(__path__))


def module(name: str) -> str:
    return f"{__name__}.{name}"


def title(name: str) -> str:
    return str(importlib.import_module(module(name)).__doc__).splitlines()[0].rstrip(".")
