"""Reading `inside`: comparisons, a Python function that is positive inside, or a mask."""

from typing import Any

import torch

from ndtnn.errors import InputError, excerpt
from ndtnn.problem.arrays import is_cells, read_cells
from ndtnn.problem.case import Inside
from ndtnn.problem.data import Samples
from ndtnn.problem.data_reader import DataReader
from ndtnn.problem.entries import about
from ndtnn.problem.predicates import Predicate
from ndtnn.problem.questions import is_list

MAX_CURVED_DIM = 3


def read_inside(reader: DataReader, value: Any) -> Inside | None:
    if value is None:
        return None
    dim = reader.domain.dim
    if dim > MAX_CURVED_DIM:
        raise InputError(
            f"inside: it is served up to dimension {MAX_CURVED_DIM}, and this is {dim}; "
            "give 'domain' as a list of boxes"
        )
    if callable(value):
        function = reader.data(value, "inside")
        assert not isinstance(function, Samples)
        return function
    with about("inside"):
        if isinstance(value, list | tuple) and any(isinstance(entry, str) for entry in value):
            raise InputError("it is a list; join its comparisons with 'and' or 'or'")
        if is_cells(value):
            given = {"cells": value} if is_list(value) else value
            cells = read_cells(given, "the mask", reader.domain, reader.folder)
            return torch.from_numpy(cells.array > 0.5)
        if not isinstance(value, str):
            raise InputError(
                "expected comparisons such as 'x^2 + y^2 < 1', a Python function that is positive "
                f"inside, or {{cells: mask.png}}, not {excerpt(value)}"
            )
        Predicate.parse(value, dim)
        return value
