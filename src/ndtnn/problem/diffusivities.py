"""The ν of a `laplacian` part: one entry, one for each axis, or a symmetric matrix."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ndtnn.errors import InputError, excerpt
from ndtnn.problem.data import Datum, Formula, PythonFunction, as_array
from ndtnn.problem.domain import Domain, describe_point
from ndtnn.problem.entries import about, constant, one_for_each_axis
from ndtnn.problem.formula.parser import parse_component
from ndtnn.problem.questions import centre_of, is_list
from ndtnn.problem.timed_functions import read_function
from ndtnn.tensors.random import Random

FORMS = "a number or a formula, a list with one for each axis, or a symmetric matrix"
ASYMMETRY = 1e-10  # Of the entries' size: what the rounding of a computed matrix may leave.
COMPARED_POINTS = 200


class Entry(NamedTuple):
    """ν at a place on or above the diagonal, and at its mirror image."""

    row: int
    column: int
    value: float | Datum


def read_diffusivity(written: Any, domain: Domain, name: str) -> float | tuple[Entry, ...]:
    """A number if ν is uniform and isotropic, and else the entries that are not zero."""
    dim, reader = domain.dim, _EntryReader(domain, name)
    if callable(written):
        written = reader.entries_of_function(written)
    if not is_list(written):
        entries = [Entry(i, i, reader.value(written, i, "")) for i in range(dim)]
    elif not any(map(is_list, rows := one_for_each_axis(written, FORMS, dim))):
        entries = [Entry(i, i, reader.value(own, i, f"{i + 1}")) for i, own in enumerate(rows)]
    else:
        entries = reader.matrix(rows)
    for row, column, value in entries:
        if row == column and isinstance(value, float) and value < 0:
            raise InputError(f"{value:g} is negative; give 0 or more")
    entries = [entry for entry in entries if entry.value]
    values = {entry.value for entry in entries} or {0.0}
    is_diagonal = all(row == column for row, column, _ in entries) and len(entries) in (0, dim)
    if is_diagonal and len(values) == 1 and isinstance(value := values.pop(), float):
        return value
    return tuple(entries)


def matrices_at(
    weighted: Iterable[tuple[float, Entry]], points: Tensor, fitted: Mapping[Datum, Tensor] = {}
) -> Tensor:
    """(N, d) -> (N, d, d): the weighted entries' sum. Some data may have `fitted` values."""
    matrices = points.new_zeros(*points.shape, points.shape[1])
    known, normals = dict(fitted), points.new_zeros(len(points), dtype=torch.int64)
    for weight, (row, column, value) in weighted:
        if isinstance(value, Datum) and value not in known:
            known[value] = value(points, normals)
        matrices[:, row, column] += weight * (known[value] if isinstance(value, Datum) else value)
        matrices[:, column, row] = matrices[:, row, column]
    return matrices


class _EntryReader:
    """Entries that are written alike become one datum, which is fitted once."""

    def __init__(self, domain: Domain, name: str) -> None:
        self.domain, self.name, self.centre = domain, name, np.array([centre_of(domain)])
        self.known: dict[object, Datum] = {}

    def value(self, written: Any, row: int, place: str) -> float | Datum:
        """In a formula, i is the row."""
        name = f"{self.name} (entry {place})" if place else self.name
        if callable(written):
            if id(written) not in self.known:
                self.known[id(written)] = read_function(written, name, self.centre, None)
            return self.known[id(written)]
        if isinstance(written, Mapping) or is_list(written):
            raise InputError(
                f"expected {FORMS}, not {excerpt(written)}; a table or cells go in 'conductivity'"
            )
        if not isinstance(written, str):
            return constant(written)
        node = parse_component(written, self.domain.dim, row)
        if node.kind == "number":
            return constant(node.value)
        return self.known.setdefault(node, Formula(name, node))

    def matrix(self, rows: list[Any]) -> list[Entry]:
        dim, values = self.domain.dim, []
        for i, row in enumerate(rows):
            with about(f"row {i + 1}"):
                listed = enumerate(one_for_each_axis(row, FORMS, dim))
                values.append([self.value(own, i, f"{i + 1}, {j + 1}") for j, own in listed])
        for i, j in combinations(range(dim), 2):
            if values[i][j] != values[j][i]:
                self._check_alike(i, j, [values[a][b] for a in (i, j) for b in (i, j)])
        return [Entry(i, j, values[i][j]) for i in range(dim) for j in range(i, dim)]

    def entries_of_function(self, written: Callable[..., Any]) -> Any:
        """The function itself if it returns (N,) values; else a list, or a matrix, of functions."""
        whole = read_function(written, self.name, self.centre, None)
        assert isinstance(whole, PythonFunction)
        shape, dim = as_array(whole.function(self.centre.copy())).shape[1:], self.domain.dim
        if shape not in ((dim,), (dim, dim)):
            return written
        rows = [partial(_indexed, whole.function, i) for i in range(dim)]
        if shape == (dim,):
            return rows
        return [[partial(_indexed, row, j) for j in range(dim)] for row in rows]

    def _check_alike(self, i: int, j: int, block: list[float | Datum]) -> None:
        """`block` has the entries ii, ij, ji and jj."""
        unit = self.domain.sample(COMPARED_POINTS, Random(0, torch.device("cpu")))
        points = self.domain.from_unit(unit)
        normals = points.new_zeros(len(points), dtype=torch.int64)
        first, upper, lower, last = (
            own(points, normals) if isinstance(own, Datum) else torch.full_like(unit[:, 0], own)
            for own in block
        )
        excess = (upper - lower).abs() - ASYMMETRY * first.abs().sqrt() * last.abs().sqrt()
        if excess[worst := excess.argmax()] > 0:
            is_varying = any(isinstance(own, Datum) for own in block[1:3])
            raise InputError(
                f"the matrix is not symmetric: entry {i + 1}, {j + 1} is {upper[worst]:.10g} and "
                f"entry {j + 1}, {i + 1} is {lower[worst]:.10g}"
                f"{f' at {describe_point(points[worst])}' * is_varying}; give both their mean"
            )


def _indexed(function: Callable[[Any], Any], index: int, x: np.ndarray) -> np.ndarray:
    return as_array(function(x))[:, index]
