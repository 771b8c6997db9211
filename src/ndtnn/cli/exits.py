"""How every command ends: one line and an exit code, never a traceback for the user's mistake."""

import atexit
import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from ndtnn.errors import InputError
from ndtnn.jobs.signals import Interrupted


@contextmanager
def clean_exit() -> Iterator[None]:
    escape_unprintable_text()
    try:
        yield
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    except Interrupted as interruption:
        sys.exit(interruption.exit_code)
    except KeyboardInterrupt:
        sys.exit(130)
    except BrokenPipeError:  # The reader of our output, such as `head`, has all that it wants.
        sys.stdout = None
        sys.exit(141)


def escape_unprintable_text() -> None:
    """Redirected output on Windows is cp1252, which has no δ. Python would raise on printing it."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.errors != "backslashreplace":
            stream.reconfigure(errors="backslashreplace")


def skip_teardown() -> None:
    """After a success, end once the exit handlers have run: unloading torch takes half a second."""

    def leave() -> None:
        atexit.unregister(leave)
        atexit._run_exitfuncs()
        for stream in filter(None, (sys.stdout, sys.stderr)):
            with suppress(OSError):
                stream.flush()
        os._exit(0)

    atexit.register(leave)
