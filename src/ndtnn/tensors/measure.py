"""The density under which separated functions are measured and rounded. It is one by default.

In many dimensions L² says nothing of the values near one point, and any rounding in L² loses them.
A run for that point rounds in all layers, from its data to its state. So the density is set once
around such a run, as a deadline is, and is not handed from call to call.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from torch import Tensor

from ndtnn.tensors.quadrature import Panels

Density = Callable[[int, Panels], Tensor]  # One axis's factor of a norm's weight, at the nodes.

_DENSITY: ContextVar[Density | None] = ContextVar("density", default=None)


@contextmanager
def measured_under(density: Density | None) -> Iterator[None]:
    """Norms, distances and roundings follow the density. Inner products stay plain integrals."""
    token = _DENSITY.set(density)
    try:
        yield
    finally:
        _DENSITY.reset(token)


def present_density() -> Density | None:
    return _DENSITY.get()
