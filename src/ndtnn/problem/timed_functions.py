"""Users' Python functions: which arguments they take, and those of (x, t)."""

import inspect
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from inspect import Parameter
from itertools import takewhile
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ndtnn.errors import InputError
from ndtnn.problem.data import Datum, PythonFunction
from ndtnn.problem.hints import WHERE_U_STANDS
from ndtnn.problem.pointwise.function import PointwiseFunction

TRIED_POINTS = 7
TIME_NAMES = ("t", "time")
ONLY_IN_TIME = (
    "only the source, the boundary and exterior data and 'exact' of a problem with 'time' "
    "may depend on t"
)


def read_function(
    function: Callable[..., Any], name: str, point: np.ndarray, time: float | None
) -> Datum:
    """A function as a datum, by its parameters' names. It may be tried at a (1, d) point.

    `time` is one of the problem's times, or None if this datum may not depend on time.
    """
    parameters = _free_parameters(function)
    if sum(map(_is_required, parameters)) > 1:
        with suppress(TypeError):  # A decorator may supply all but the points.
            function(point)
            return PythonFunction(name, function)
    _refuse_misleading_names(parameters, point.shape[1])
    points, clock = _points_and_clock(parameters)
    if clock and time is None and _is_required(clock):
        names = ", ".join(parameter.name for parameter in parameters)
        raise InputError(f"the function takes ({names}), but it must take (x): {ONLY_IN_TIME}")
    if not clock:
        check_arguments(function, [point], "(x)")
        return PythonFunction(name, function)

    def arguments(x: Any, t: Any) -> tuple[list[Any], dict[str, Any]]:
        return _by_position(parameters, {clock.name: t} | ({points.name: x} if points else {}))

    def of_points_and_time(x: Any, t: Any) -> Any:
        leading, named = arguments(x, t)
        return function(*leading, **named)

    leading, named = arguments(point, clock.default if time is None else time)
    check_arguments(function, leading, "(x)" if time is None else "(x, t)", named)
    if time is None:
        return PythonFunction(name, partial(of_points_and_time, t=clock.default))
    return TimedFunction(name, of_points_and_time, is_uniform_in_space=not points)


def takes_the_solution(function: Callable[..., Any]) -> bool:
    return any(own.name == "u" and _is_required(own) for own in _free_parameters(function))


def read_function_of_u(
    function: Callable[..., Any], name: str, dim: int, *, timed: bool
) -> PointwiseFunction:
    """Beside u, it may take the points and the time, as any other datum does."""
    parameters = _free_parameters(function)
    others = [parameter for parameter in parameters if parameter.name != "u"]
    _refuse_misleading_names(others, dim)
    points, clock = _points_and_clock(
        [own for own in others if _is_required(own) or own.name in ("x", *TIME_NAMES)]
    )
    names = ", ".join(parameter.name for parameter in parameters)
    if clock and not timed and _is_required(clock):
        raise InputError(f"the function takes ({names}), but it must take (x, u): {ONLY_IN_TIME}")
    if any(_is_required(own) and own not in (points, clock) for own in others):
        raise InputError(f"the function takes ({names}), but it may take only x, t and u")
    clock = clock if timed else None

    def of_all_three(x: Any, t: float, u: Any) -> Any:
        given = {own.name: value for own, value in ((points, x), (clock, t)) if own} | {"u": u}
        leading, named = _by_position(parameters, given)
        with np.errstate(all="ignore"):  # The solver deals with a u that leaves the domain.
            return function(*leading, **named)

    return PointwiseFunction(name, of_all_three, dim, bool(points), bool(clock))


def _by_position(
    parameters: list[Parameter], given: dict[str, Any]
) -> tuple[list[Any], dict[str, Any]]:
    """The arguments by position as far as that goes, since a decorator may pass on nothing else."""
    leading = takewhile(lambda own: own.name in given and _is_positional(own), parameters)
    return [given.pop(parameter.name) for parameter in leading], given


def _free_parameters(function: Callable[..., Any]) -> list[Parameter]:
    """The named parameters, less those that `functools.partial` has fixed."""
    fixed = function.keywords if isinstance(function, partial) else {}
    return [
        parameter
        for parameter in signature_of(function).parameters.values()
        if parameter.kind not in (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
        and parameter.name not in fixed
    ]


def _points_and_clock(parameters: list[Parameter]) -> tuple[Parameter | None, Parameter | None]:
    """The parameters for x and for t. If none is named as the time, a required second one is."""
    clock = next((parameter for parameter in parameters if parameter.name in TIME_NAMES), None)
    others = [
        parameter
        for place, parameter in enumerate(parameters)
        if parameter is not clock
        and (parameter.name == "x" or _is_positional(parameter))
        and (parameter.name == "x" or _is_required(parameter) or not place)
    ]
    if not clock and len(others) > 1 and _is_required(others[1]):
        clock = others[1]
    return next(iter(others), None), clock


def _refuse_misleading_names(parameters: list[Parameter], dim: int) -> None:
    """A parameter with a default, as in `lambda x, u=earlier: u(x)`, is the user's own."""
    required = [parameter.name for parameter in parameters if _is_required(parameter)]
    if "u" in required:
        raise InputError(f"the function takes u, the solution, which {WHERE_U_STANDS}")
    coordinates = [name for name in required if re.fullmatch(r"[xyz]|x[0-9]+", name)]
    if len(coordinates) > 1:
        raise InputError(
            f"the function takes ({', '.join(required)}), but it must take (x, t) or (x), with all "
            f"coordinates in one (N, {dim}) array: they are x[:, 0], x[:, 1] and so on"
        )


def _is_required(parameter: Parameter) -> bool:
    return parameter.default is Parameter.empty


def _is_positional(parameter: Parameter) -> bool:
    return parameter.kind <= Parameter.POSITIONAL_OR_KEYWORD


def check_arguments(
    function: Callable[..., Any],
    arguments: list[Any],
    wanted: str,
    named: Mapping[str, Any] | None = None,
) -> None:
    """Refuse a function that cannot be called with such arguments, which `wanted` describes.

    A decorated function may not have the signature that it shows, so a doubtful one is tried.
    """
    signature = signature_of(function)
    try:
        signature.bind(*arguments, **named or {})
    except TypeError:
        try:
            function(*arguments, **named or {})
        except TypeError:
            names = ", ".join(signature.parameters)
            raise InputError(f"the function takes ({names}), but it must take {wanted}") from None


def signature_of(function: Callable[..., Any]) -> inspect.Signature:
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
    is_uniform_in_space: bool = False
    _takes_arrays: list[bool] = field(default_factory=list, init=False, repr=False)

    def is_timed(self, dim: int) -> bool:
        return True

    def varies_in_space(self, dim: int) -> bool:
        return not self.is_uniform_in_space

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
