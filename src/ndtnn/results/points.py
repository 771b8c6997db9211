"""Users' points, of any shape and kind, and the values at them in the same."""

from collections.abc import Callable, Sequence
from itertools import count
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ndtnn.errors import InputError, excerpt
from ndtnn.problem.domain import Domain, describe_point

POINTS_AT_ONCE = 2**16

# From points and their slack: the coordinates that a function takes, and which are in the domain.
Locate = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


def as_tensor(points: Any) -> Tensor:
    if isinstance(points, Tensor) and not points.is_complex():
        return points
    try:
        array = np.asarray(points)
    except ValueError:
        raise InputError("points must all have the same number of coordinates") from None
    if array.dtype.kind not in "iuf":
        raise InputError(f"points must be real numbers, not {array.dtype}")
    kind = np.float32 if array.dtype == np.float32 else np.float64
    return torch.from_numpy(np.require(array, kind, ["C", "W"]))


def evaluate(
    function: Callable[[Tensor], Tensor],
    points: Tensor,
    domain: Domain,
    periodic: Sequence[int],
    locate: Locate,
    outside: Any,
) -> Tensor:
    """A function of (N, d) located points, at (…, d) points. On a line the d may be left out.

    Points outside the domain get the value `outside`, and are refused if that is None.
    """
    dim, results = domain.dim, []
    shape = points.shape[:-1] if points.shape[-1:] == (dim,) else points.shape
    if shape == points.shape and dim > 1:
        raise InputError(
            f"points must have shape (N, {dim}) or ({dim},), not {tuple(points.shape)}; any shape "
            "serves whose last axis holds the coordinates, as np.stack([X, Y], axis=-1) gives"
        )
    filling = None if outside is None else _number(outside)
    chunks = points.reshape(-1, dim).split(POINTS_AT_ONCE)
    for start, chunk in zip(count(0, POINTS_AT_ONCE), chunks):
        unit, inside = locate(*with_slack(chunk, domain, periodic))
        if inside.all():
            results.append(function(unit))
        elif filling is None:
            row = int((~inside).nonzero()[0])
            raise InputError(
                f"point {start + row + 1}, {describe_point(chunk[row].double())}, "
                "is outside the domain"
            )
        else:
            values = function(unit[inside])
            filled = values.new_full((len(chunk), *values.shape[1:]), filling)
            results.append(filled.index_put((inside,), values))
    values = torch.cat(results)
    return values.reshape((*shape, *values.shape[1:]))


def with_slack(points: Tensor, domain: Domain, periodic: Sequence[int]) -> tuple[Tensor, Tensor]:
    # A face at 0.1 is not at 0.1 in float32: allow each point the rounding of its own type.
    rounding = torch.finfo(points.dtype).eps if points.is_floating_point() else 0
    points = domain.wrapped(points.to(torch.float64), periodic)
    return points, 2 * rounding * points.detach().abs().nan_to_num(posinf=0)


def _number(outside: Any) -> float:
    try:
        return float(outside)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"outside={excerpt(outside)}: give one number, such as np.nan") from None
