"""Importing the large libraries quickly."""

import gc
import sys
from importlib import import_module
from types import ModuleType

from ndtnn.jobs.signals import Signals


def import_late(name: str, signals: Signals) -> ModuleType:
    """Import a module once it is needed, so that bad input is refused without waiting for it.

    torch and Lightning create millions of objects that live as long as the process. Hiding them
    from the garbage collector saves seconds here, and again at exit.
    """
    if name not in sys.modules:
        with signals.deferring():  # An exception in mid-import can abort the interpreter.
            gc.disable()
            try:
                import_module(name)
            finally:
                gc.freeze()
                gc.enable()
    return sys.modules[name]


def keep_extras_out_of_lightning() -> None:
    """Tell Lightning's packages that there is no matplotlib or SciPy, for the rest of the process.

    torchmetrics otherwise spends half a second on importing each, for metrics that no job uses.
    """
    from lightning_utilities.core.imports import RequirementCache

    is_met = RequirementCache.__bool__

    def is_met_and_wanted(self: RequirementCache) -> bool:
        return getattr(self, "requirement", None) not in ("matplotlib", "scipy") and is_met(self)

    RequirementCache.__bool__ = is_met_and_wanted  # type: ignore[method-assign]
