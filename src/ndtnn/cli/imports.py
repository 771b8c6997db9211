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
    from lightning_utilities.core import imports

    unwanted = ("matplotlib", "scipy")
    is_met, is_available = imports.RequirementCache.__bool__, imports.package_available

    def is_met_and_wanted(self: imports.RequirementCache) -> bool:
        return getattr(self, "requirement", None) not in unwanted and is_met(self)

    def is_available_and_wanted(package_name: str) -> bool:
        return package_name not in unwanted and is_available(package_name)

    imports.RequirementCache.__bool__ = is_met_and_wanted  # type: ignore[method-assign]
    vars(imports)["package_available"] = is_available_and_wanted
