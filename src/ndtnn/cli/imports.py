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
