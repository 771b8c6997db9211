"""Users' Python functions: which arguments they take, and those of (x, t)."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ndtnn.errors import InputError
from ndtnn.problem.data import Datum, PythonFunction

TRIED_POINTS = 7


def takes_time(function: Callable[..., Any]) -> bool:
    """Whether a function needs a second argument, or has one named t."""
    parameters = _signature(function).parameters.values()
    positional = [p for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD]
    if len(positional) < 2:
        return False
    second = positional[1]
    return second.default is second.empty or second.name == "t"


def check_arguments(function: Callable[..., Any], arguments: list[Any], wanted: str) -> None:
    """Refuse a function that cannot be called with such arguments, which `wanted` describes.

    A decorated function may not have the signature that it shows, so a doubtful one is tried.
    """
    signature = _signature(function)
    try:
        signature.bind(*arguments)
    except TypeError:
        try:
            function(*arguments)
        except TypeError:
            names = ", ".join(signature.parameters)
            raise InputError(f"the function takes ({names}), but it must take {wanted}") from None


def _signature(function: Callable[..., Any]) -> inspect.Signature:
    try:
        return inspect.signature(function)
    except (TypeError, ValueError):  # Many compiled functions show none.
        return inspect.signature(lambda *arguments: None)


@dataclass(frozen=True, eq=False)
class TimedFunction(Datum):
    """A function of an (N, d) array and a number t.

    If it gives the same values for an (N,) array of times, it is called so, which is far faster.
    """

    function: Callable[[Any, Any], Any]
    _takes_arrays: list[bool] = field(default_factory=list, init=False, repr=False)

    def is_timed(self, dim: int) -> bool:
        return True

    def at_time(self, time: float, dim: int) -> Datum:
        if self._takes_arrays == [True]:
            return PythonFunction(self.name, lambda x: self.function(x, 0 * x[:, 0] + time))
        return PythonFunction(self.name, lambda x: self.function(x, time))

    def values(self, points: Tensor, normals: Tensor) -> Tensor:
        if not self._takes_arrays and len(points) > TRIED_POINTS:
            self._takes_arrays.append(self._agrees(points))
        return self._together(points) if any(self._takes_arrays) else self._time_by_time(points)

    def _agrees(self, points: Tensor) -> bool:
        """Whether one call with an array of times gives the same values as a call for each time."""
        # More rows than columns, so that no wrong broadcast passes, and at many different times.
        count = TRIED_POINTS + points.shape[1]
        rows = torch.linspace(0, len(points) - 1, count, device=points.device).long()
        try:
            together = self._together(points[rows])
        except Exception:  # Whatever a function of one number does with an array.
            return False
        try:
            apart = self._time_by_time(points[rows])
        except (AttributeError, IndexError, TypeError):  # It was written for arrays alone.
            return True
        return torch.allclose(together, apart, rtol=1e-12, atol=0)

    def _together(self, points: Tensor) -> Tensor:
        function = PythonFunction(self.name, lambda x: self.function(x[:, :-1], x[:, -1]))
        return function.values(points, points[:, 0])

    def _time_by_time(self, points: Tensor) -> Tensor:
        order = points[:, -1].argsort()
        times, counts = points[order, -1].unique_consecutive(return_counts=True)
        groups = zip(times.tolist(), points[order, :-1].split(counts.tolist()), strict=True)
        values = [self.at_time(t, x.shape[1]).values(x, x[:, 0]) for t, x in groups]
        return torch.cat([points[:0, 0], *values])[order.argsort()]
