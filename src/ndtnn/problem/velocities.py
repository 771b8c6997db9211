"""The velocity b of an `advection` or a `transport` part, as a problem writes it."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from ndtnn.errors import InputError, excerpt
from ndtnn.problem.data import Datum, Formula, PythonFunction, as_array
from ndtnn.problem.domain import Domain
from ndtnn.problem.entries import about, constant, one_for_each_axis
from ndtnn.problem.formula.parser import parse_component
from ndtnn.problem.formula.tree import number
from ndtnn.problem.questions import centre_of, is_list
from ndtnn.problem.timed_functions import read_function

FORMS = "a list with one entry for each axis, or one formula in which i is the axis, as in -x[i]"


def read_velocity(written: Any, domain: Domain, name: str) -> tuple[Datum, ...]:
    """One datum for each axis."""
    dim, centre = domain.dim, np.array([centre_of(domain)])
    if callable(written):
        whole = read_function(written, name, centre, None)
        assert isinstance(whole, PythonFunction)
        return tuple(
            PythonFunction(_name(name, axis, dim), partial(_column, whole, axis))
            for axis in range(dim)
        )
    if not is_list(written):
        components = tuple(_component(written, axis, centre, name) for axis in range(dim))
        nodes = {own.node for own in components if isinstance(own, Formula)}
        if dim > 1 and len(nodes) == 1 and nodes.pop().axes:
            raise InputError(
                f"{excerpt(written)} would be the velocity along all {dim} axes; give {FORMS}"
            )
        return components
    found = []
    for axis, entry in enumerate(one_for_each_axis(written, FORMS, dim)):
        with about(f"component {axis + 1}"):
            found.append(_component(entry, axis, centre, name))
    return tuple(found)


def _component(written: Any, axis: int, centre: np.ndarray, name: str) -> Datum:
    dim = centre.shape[1]
    name = _name(name, axis, dim)
    if callable(written):
        return read_function(written, name, centre, None)
    if written is None or isinstance(written, Mapping) or is_list(written):
        raise InputError(f"expected a number, a formula or a function, not {excerpt(written)}")
    if isinstance(written, str):
        return Formula(name, parse_component(written, dim, axis))
    return Formula(name, number(constant(written)))


def _name(name: str, axis: int, dim: int) -> str:
    return f"{name} (component {axis + 1})" if dim > 1 else name


def _column(whole: PythonFunction, axis: int, points: np.ndarray) -> np.ndarray:
    values = as_array(whole.function(points))
    if values.shape != points.shape and (points.shape[1], values.shape) != (1, points.shape[:1]):
        raise InputError(
            f"{whole.name} returned values of shape {values.shape} for points of shape "
            f"{points.shape}; return the same shape, with one column for each axis"
        )
    return values.reshape(points.shape)[:, axis]
