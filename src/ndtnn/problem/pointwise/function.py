"""A user's Python function of u. Its slope is a difference quotient."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ndtnn.problem.data import Datum, PythonFunction, TensorFunction
from ndtnn.problem.pointwise.base import Points, Pointwise, Sampled

DIFFERENCE = 1e-7  # Of u's size: the step of a difference quotient, near float64's square root.


@dataclass(frozen=True, eq=False)
class PointwiseFunction(Pointwise):
    """A user's function, as one of (N, d) points, a number t and (N,) values of u."""

    name: str
    function: Callable[[Any, float, Any], Any]
    dim: int
    takes_points: bool
    takes_time: bool

    def at(self, points: Points, times: Tensor) -> Sampled:
        return _SampledFunction(self, points() if self.takes_points else None, times.tolist())

    def coefficients(self, name: str) -> Iterator[Datum]:
        if self.takes_points or self.takes_time:
            yield _Slice(name, self._at_a_typical_u, self)

    def values(self, points: Tensor | None, time: float, u: Tensor) -> Tensor:
        points = u[:, None] if points is None else points
        given = PythonFunction(self.name, lambda x: self.function(x, time, u.cpu().numpy().copy()))
        return given.values(points, u)

    def _at_a_typical_u(self, points: Tensor) -> Tensor:
        """At a value that is unlikely to be a zero of the function, as 0, ½ and 1 often are."""
        clock = points[:, -1] if self.takes_time else 0 * points[:, 0]
        order, (times, counts) = clock.argsort(), clock.unique(return_counts=True)
        groups = zip(times.tolist(), points[order, : self.dim].split(counts.tolist()), strict=True)
        values = [self.values(x, time, x.new_full((len(x),), 0.618)) for time, x in groups]
        return torch.cat([clock[:0], *values])[order.argsort()].nan_to_num(0, 0, 0)


@dataclass(frozen=True, eq=False)
class _Slice(TensorFunction):
    whole: PointwiseFunction

    def is_timed(self, dim: int) -> bool:
        return self.whole.takes_time

    def varies_in_space(self, dim: int) -> bool:
        return self.whole.takes_points


class _SampledFunction(Sampled):
    def __init__(self, whole: PointwiseFunction, points: Tensor | None, times: list[float]) -> None:
        self.whole, self.points, self.times = whole, points, times

    def __call__(self, variables: Sequence[Tensor]) -> Tensor:
        pairs = zip(self.times, variables[0], strict=True)
        return torch.stack([self.whole.values(self.points, time, u) for time, u in pairs])

    def slopes(self, variables: Sequence[Tensor], values: Tensor) -> dict[int, Tensor]:
        u = variables[0]
        sizes = u.abs().clamp_min(DIFFERENCE**0.5 * (float(u.abs().max()) or 1))
        moved = u + DIFFERENCE * sizes
        return {0: (self([moved]) - values) / (moved - u)}
