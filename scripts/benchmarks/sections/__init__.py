"""The benchmark's sections. Each file here is one, under the file's name.

Its docstring's first line is its title, and its `measure(bench)` yields its tables.
"""

import importlib
import pkgutil
from types import ModuleType

# The performance page's tables come from these. `startup` is first, since it measures T.
MAIN = (
    "startup",
    "small",
    "modes",
    "lshapes",
    "thousand",
    "quench",
    "phases",
    "fokker_planck",
    "amen",
)


def names() -> list[str]:
    return sorted(module.name for module in pkgutil.iter_modules(__path__))


def chosen(asked: list[str]) -> list[str]:
    """The sections to run, each once. `main` stands for `MAIN`, and an empty list for all."""
    groups = (MAIN if name == "main" else [name] for name in asked or ["main", *names()])
    return list(dict.fromkeys(name for group in groups for name in group))


def load(name: str) -> ModuleType:
    return importlib.import_module(f"{__name__}.{name}")


def title(name: str) -> str:
    return str(load(name).__doc__).splitlines()[0].rstrip(".")
