"""The benchmark's sections. Each file here is one, under the file's name.

Its docstring's first line is its title, and its `measure(bench)` yields its tables.
"""

import importlib
import pkgutil
from types import ModuleType


def names() -> list[str]:
    return sorted(module.name for module in pkgutil.iter_modules(__path__))


def load(name: str) -> ModuleType:
    return importlib.import_module(f"{__name__}.{name}")


def title(name: str) -> str:
    return str(load(name).__doc__).splitlines()[0].rstrip(".")
