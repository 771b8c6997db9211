"""Nonlocal diffusion in high dimensions, solved by tensor neural networks."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ndtnn.errors import AccuracyWarning, InputError

if TYPE_CHECKING:
    from ndtnn.api import solve
    from ndtnn.problem.description import Problem
    from ndtnn.results.solution import Solution, load

__all__ = ["AccuracyWarning", "InputError", "Problem", "Solution", "load", "solve"]

# These need torch. Importing them on first use lets the commands start, and refuse, at once.
_MODULES = {
    "Problem": "ndtnn.problem.description",
    "Solution": "ndtnn.results.solution",
    "load": "ndtnn.results.solution",
    "solve": "ndtnn.api",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'ndtnn' has no attribute '{name}'")
    return getattr(import_module(_MODULES[name]), name)


def __dir__() -> list[str]:
    return __all__
