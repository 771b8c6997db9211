"""Drawing pictures in a second process, which loads matplotlib while the first loads torch."""

import atexit
import gc
import os
import pickle
import subprocess
import sys
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple

from ndtnn.results.processes import start_module

if TYPE_CHECKING:
    from numpy import ndarray

MAX_ASPECT = 6  # Of a panel. A thinner domain is stretched across, to this.


class Panel(NamedTuple):
    """A value for each node of one grid line, or for each cell between two. NaN is outside."""

    label: str
    lines: "list[ndarray]"
    field: "ndarray"
    nodes: "ndarray | None" = None  # (M, N, 2), if some are moved onto a curved shape's outline.
    outline: "ndarray | None" = None  # (F, 2, 2): its segments.


class Series(NamedTuple):
    """Some observations, and the model's curve through them."""

    label: str
    abscissae: "ndarray"
    values: "ndarray"
    sigmas: "ndarray | None"
    residuals: "ndarray"
    curve: "tuple[ndarray, ndarray]"


class Picture(NamedTuple):
    """The arguments of `figures.image`: plain values and arrays."""

    kind: str
    contents: dict[str, Any]


_painter: subprocess.Popen[bytes] | None = None


def start_painter() -> None:
    """From now on another process serves `paint`, for one thread at a time."""
    global _painter
    with suppress(OSError):
        _painter = start_module(__name__, subprocess.PIPE, subprocess.PIPE, os.environ)
        atexit.register(stop_painter)


def stop_painter() -> None:
    global _painter
    painter, _painter = _painter, None
    if painter:
        with suppress(OSError), painter:
            painter.kill()


def paint(picture: Picture) -> bytes:
    """An image file. If the painter fails it is drawn here, which also shows the reason."""
    if _painter and _painter.stdin and _painter.stdout:
        try:
            pickle.dump(tuple(picture), _painter.stdin)
            _painter.stdin.flush()
            return bytes(pickle.load(_painter.stdout))
        except (OSError, EOFError, pickle.UnpicklingError):
            stop_painter()
    from ndtnn.results.figures import image

    return image(*picture)


def _serve() -> None:
    """Answer pictures with images, until the input ends."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Whatever a library prints must stay out of the answers.
    gc.disable()
    from ndtnn.results.figures import image

    gc.freeze()
    gc.enable()
    with suppress(EOFError):
        while True:
            pickle.dump(image(*pickle.load(sys.stdin.buffer)), answers)
            answers.flush()


if __name__ == "__main__":
    _serve()
