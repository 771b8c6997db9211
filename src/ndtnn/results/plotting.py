"""`Solution.plot`: a run's pictures as a figure of pyplot's, for notebooks and scripts."""

from collections.abc import Callable, Mapping
from functools import partial
from numbers import Real
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ndtnn.errors import InputError, excerpt
from ndtnn.problem.formula.parser import axis_named
from ndtnn.results.figures import draw, draw_into
from ndtnn.results.fit_figures import draw_fit, draw_fit_into
from ndtnn.results.fit_views import fit_picture
from ndtnn.results.painter import Picture
from ndtnn.results.solution import Solution, function_of
from ndtnn.results.views import View

MAX_PANELS = 200  # As many as a solution can have modes.
VISIBLE_ERROR = 1e-2  # A larger error at the centre would show in a picture, so its title warns.


def plot(solution: Solution, t: Any, mode: Any, axes: Any, at: Any, ax: Any) -> Figure:
    error = solution.metrics.get("centre_error_estimate") or 0.0
    view = View(solution, *_slice(solution.dim, axes, at), error if error > VISIBLE_ERROR else 0.0)
    picture = _picture(view, _listed("t", t), _listed("mode", mode), in_one_frame=ax is not None)
    return _figure(picture, ax, draw, draw_into)


def plot_fit(solution: Solution, ax: Any, *choices: Any) -> Figure:
    if not solution._observations:
        raise InputError("this solution has no observations; solve a problem with 'observations'")
    if any(choice is not None for choice in choices):
        raise InputError("fit=True shows all the observations; leave out t, mode, axes and at")
    return _figure(fit_picture(solution, solution._observations), ax, draw_fit, draw_fit_into)


def _figure(
    picture: Picture, ax: Any, whole: Callable[..., None], into: Callable[..., None]
) -> Figure:
    """`whole` draws the picture in an empty figure, and `into` in the caller's axes."""
    if ax is not None and not isinstance(ax, Axes):
        raise InputError(f"ax={excerpt(ax)}: give one matplotlib Axes")
    figure: Any
    if ax is None:
        figure = plt.figure()
        whole(figure, **picture.contents)
    else:
        into(ax, **picture.contents)
        figure = ax.figure.figure  # The outermost, if the axes are in a subfigure.
    figure._repr_mimebundle_ = partial(_shown_once, figure)
    return figure  # type: ignore[no-any-return]


def _picture(
    view: View, times: list[Any] | None, modes: list[Any] | None, *, in_one_frame: bool
) -> Picture:
    solution = view.solution
    for time in times or ():
        function_of(solution, time)
    for number in modes or ():
        solution.mode(number)
    one_plane = in_one_frame and len(view.axes) == 2
    if one_plane and len(times or modes or ()) > 1:
        raise InputError("one ax holds one plane; give one time or mode, or leave ax out")
    if solution.eigenvalues.size:
        return view.modes(modes or ([1] if in_one_frame else None), shared=in_one_frame)
    if times:
        return view.times([*map(float, times)])
    if solution.times.size:
        return view.times([solution.times[-1]] if one_plane else None)
    return view.steady()


def _listed(name: str, given: Any) -> list[Any] | None:
    if given is None:
        return None
    given = given.tolist() if hasattr(given, "tolist") else given
    values = given if isinstance(given, list | tuple | range) else [given]
    if not 1 <= len(values) <= MAX_PANELS or any(value is None for value in values):
        raise InputError(f"{name}={excerpt(given)}: give one, or a list of 1 to {MAX_PANELS}")
    return list(values)


def _slice(dim: int, axes: Any, at: Any) -> tuple[list[int], dict[int, float]]:
    """The axes to draw along, and the coordinates that are fixed."""

    def axis_of(name: Any) -> int:
        axis = axis_named(name.strip().lower(), dim) if isinstance(name, str) else None
        if axis is None:
            raise InputError(f"{excerpt(name)} is no axis; use 'x1' to 'x{dim}', or t= for a time")
        return axis

    at = {} if at is None else at
    if not isinstance(at, Mapping) or not all(isinstance(x, Real) for x in at.values()):
        raise InputError(f"at={excerpt(at)}: give axes and numbers, such as at={{'x3': 0.5}}")
    fixed = {axis_of(name): float(x) for name, x in at.items()}
    free = [axis for axis in range(dim) if axis not in fixed]
    along = free[:2] if axes is None else [*map(axis_of, np.array(axes, object).ravel())]
    if not 1 <= len(along) <= 2 or len(set(along) - set(fixed)) < len(along):
        raise InputError("a plot needs one or two different axes that 'at' does not fix")
    return along, fixed


def _shown_once(figure: Figure, **_: Any) -> dict[str, Any]:
    """A notebook calls this as it shows a figure, and goes on to its usual formats.

    It shows a cell's result, and then all open figures. So a figure that is being shown is closed.
    """
    if "inline" in plt.get_backend():
        plt.close(figure)
    return {}
