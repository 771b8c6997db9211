"""A solved problem: evaluating it, storing it and loading it."""

import io
import math
import os
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from itertools import count, takewhile
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import torch
from torch import Tensor

from ndtnn.equations.equation import Equation
from ndtnn.equations.norms import integral
from ndtnn.equations.pointwise import Residual, Smoothed
from ndtnn.equations.regularity import Layers
from ndtnn.errors import AccuracyWarning, InputError, excerpt
from ndtnn.problem.domain import Box, Domain
from ndtnn.problem.observations import Observations
from ndtnn.results.families import Family, ModeFamily, TimeFamily
from ndtnn.results.points import as_tensor, evaluate
from ndtnn.results.storage import SOLUTION, damaged, load_tensors, save_tensors
from ndtnn.results.stored_parts import in_the_present_format, stored_equation, stored_family
from ndtnn.results.tape import Kind, Reading, Tape
from ndtnn.tensors.piecewise import Piecewise

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FORMAT = 5
NOT_SMOOTHED = "'smoothed' belongs to the paper's model; an 'operator' has none"
INFINITE = "flux_{} is infinite"  # In the note of a run.

Metrics = dict[str, Any]
Pointwise = Callable[["Solution", Tensor], Tensor]


class Differentiable(Protocol):
    def __call__(self, points: Tensor) -> Tensor: ...

    def gradient(self, points: Tensor) -> Tensor: ...


class Solution:
    """A nonlocal solution u_δ, from `ndtnn.solve` or `ndtnn.load`.

    Its methods take points of any shape (…, d). Those outside the domain are refused, unless
    `outside` gives their value. Tensors give float64 tensors on their own device; arrays and lists
    give NumPy arrays. For a solution in time, `t` is any time of the span, and by default the last.

    If a parameter is a tensor that requires grad, all values are tensors, differentiable in it.
    """

    _tape: Tape | None = None
    _detached: "Solution | None" = None  # The same without the tape, if there is one.
    _observations: Observations | None = None  # Of its problem, for the picture of the fit.

    def __init__(
        self,
        equation: Equation,
        function: Piecewise,
        right_hand_side: Piecewise | None,
        metrics: Metrics,
        family: Family | None = None,
        member: float | None = None,
    ) -> None:
        """A solution that is one `member` of a `family` has its right-hand side from there."""
        self._equation, self._function, self._right_hand_side = equation, function, right_hand_side
        self.metrics, self._family, self._member = metrics, family, member
        self._last: Solution | None = None
        self._is_one_mode = isinstance(family, ModeFamily) and member != family.default

    @classmethod
    def of(
        cls, equation: Equation, family: Family, metrics: Metrics, member: float | None = None
    ) -> "Solution":
        """One time or one mode; by default the last time, or the first mode."""
        member = family.default if member is None else member
        return cls(equation, family.function(member), None, metrics, family, member)

    @property
    def dim(self) -> int:
        return self._domain.dim

    @property
    def delta(self) -> float | None:
        """0 for the local equation, and None with an `operator`, which has no δ."""
        return self._equation.model.delta or self.metrics.get("delta")

    @property
    def boxes(self) -> tuple[Box, ...]:
        """The domain: for each box, one (low, high) per axis."""
        return self._domain.boxes

    @property
    def times(self) -> np.ndarray:
        """The first time, and the ends of the steps. It is empty for a problem without `time`."""
        return np.array(self._family.times if isinstance(self._family, TimeFamily) else [])

    @property
    def eigenvalues(self) -> Any:
        """In rising order. It is empty for a problem without `modes`."""
        return self._read(lambda u: u._eigenvalues, "eigenvalues")

    @property
    def probes(self) -> Any:
        """The values at the problem's `probes`."""
        values, tape = self._numbered("probe"), self._recording
        return tape.joined(values, tape.sensitivity.probes()) if tape and len(values) else values

    @property
    def parameters(self) -> dict[str, Any]:
        """The values of the problem's `parameters`, as given or as fitted."""
        tape = self._recording
        return parameters_in(self.metrics) | (tape.parameters() if tape else {})

    def detach(self) -> "Solution":
        """The same solution, outside autograd's graph of the parameters."""
        return self._detached or self

    def mode(self, k: int) -> "Solution":
        """The k-th mode, counted from 1."""
        if not isinstance(self._family, ModeFamily):
            raise InputError("this solution has no modes; solve the problem with 'modes'")
        mode = self._sibling(self._family.checked(k))
        mode._is_one_mode = True  # Otherwise the first mode stands for them all, in a plot.
        return taped(mode, self._tape) if self._tape else mode

    def __call__(self, points: Any, t: float | None = None, *, outside: float | None = None) -> Any:
        """u: (…, d) -> (…)."""
        return self._at_points(points, t, outside, _values)

    def gradient(self, points: Any, t: float | None = None, *, outside: float | None = None) -> Any:
        """∇u: (…, d) -> (…, d)."""
        return self._at_points(
            points, t, outside, lambda here, x: here._per_length(here._evaluated.gradient(x))
        )

    def smoothed(self, points: Any, t: float | None = None, *, outside: float | None = None) -> Any:
        """S_δu = ∫_Ω K u / ∫_Ω K: (…, d) -> (…)."""
        return self._at_points(points, t, outside, lambda here, x: here._smoothed(x))

    def smoothed_gradient(
        self, points: Any, t: float | None = None, *, outside: float | None = None
    ) -> Any:
        """∇S_δu: (…, d) -> (…, d)."""
        return self._at_points(
            points, t, outside, lambda here, x: here._per_length(here._smoothed.gradient(x))
        )

    def residual(self, points: Any, t: float | None = None, *, outside: float | None = None) -> Any:
        """The equation's left side less its right, with the data as fitted: (…, d) -> (…)."""
        return self._at_points(
            points, t, outside, lambda here, x: here._residual(here._function, x)
        )

    def flux(self, k: int, t: Any = None) -> Any:
        """What leaves through the faces of boundary rule k, from 1. `t` may be an array."""
        times = None if t is None else np.array(_constant(t, "t"), dtype=object)
        return self._read(lambda u: u._flux(k, times))

    def integral(self, t: float | None = None) -> Any:
        """∫_Ω u."""
        time = self._time(t)
        return self._read(lambda u: u._at(time)._integral(), "integral")

    def plot(
        self,
        *,
        t: float | Sequence[float] | None = None,
        mode: int | Sequence[int] | None = None,
        axes: str | Sequence[str] | None = None,
        at: dict[str, float] | None = None,
        ax: "Axes | None" = None,
        fit: bool = False,
    ) -> "Figure":
        """The run's picture, as a matplotlib figure: by default five times, or the first ten modes.

        The slice lies along one or two `axes`, such as `["x", "z"]`, through the coordinates `at`,
        such as `{"y": 0.25}`, or else through the centre. A given `ax` takes one plane, or curves.
        With `fit`, the picture is of the problem's observations beside the solution.
        """
        from ndtnn.results.plotting import plot, plot_fit  # matplotlib is slow to import.

        if fit:
            return plot_fit(self.detach(), ax, t, mode, axes, at)
        own = self._member if self._is_one_mode else None
        return plot(self.detach(), t, own if mode is None else mode, axes, at, ax)

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write to a `.pt` file, or to `solution.pt` in a folder. Returns the file's path."""
        metrics = {key: np.asarray(value).tolist() for key, value in self.metrics.items()}
        save_tensors(_file(path), FORMAT, self._whole_state() | {"metrics": metrics})
        return _file(path)

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle or a copy holds what `save` writes, as bytes, and so none of the caches.

        Bare tensors would go between processes through shared memory, one open file each.
        """
        file = io.BytesIO()
        torch.save({"format": FORMAT, **self._whole_state()}, file)
        public = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        return _unpickled, (file.getvalue(),), public | {"_is_one_mode": self._is_one_mode}

    def __repr__(self) -> str:
        bounds, metrics = self._domain.bounds, self.metrics
        sides = [f"[{low:g}, {high:g}]" for low, high in bounds]
        box = " × ".join(sides[:3]) + " × …" * (self.dim > 3)
        box = f"{sides[0]}^{self.dim}" if self.dim > 1 and len(set(bounds)) == 1 else box
        facts = [f"dim={self.dim}", f"{len(self.boxes)} boxes in {box}" if self.boxes[1:] else box]
        facts += [f"delta={self.delta:g}"] if self.delta is not None else []
        if len(times := self.times):
            facts.append(f"t from {times[0]:.12g} to {times[-1]:.12g}")
        if len(values := self._eigenvalues) and self._member:
            number = int(self._member)
            facts.append(f"mode {number} of {len(values)}, eigenvalue={values[number - 1]:.6g}")
        facts.append(f"error_estimate={metrics.get('error_estimate', math.nan):.1e}")
        facts += ["tolerance missed"] * (not metrics.get("tolerance_met", True))
        facts += ["see metrics['warnings']"] * bool(metrics.get("warnings"))
        return f"Solution({', '.join(facts)})"

    @property
    def _domain(self) -> Domain:
        return self._equation.domain

    @property
    def _periodic(self) -> tuple[int, ...]:
        return self._equation.periodic

    @property
    def _eigenvalues(self) -> np.ndarray:
        return np.array(self._family.values if isinstance(self._family, ModeFamily) else [])

    def _integral(self) -> float:
        return integral(self._equation.domain, self._function)

    def _located(self, points: Tensor, slack: Tensor) -> tuple[Tensor, Tensor]:
        return self._domain.locate(points, slack)

    @property
    def _evaluated(self) -> Differentiable:
        """u, in the coordinates that `_located` gives."""
        return self._function

    def _sibling(self, member: float) -> "Solution":
        """Another time, or another mode."""
        assert self._family
        return Solution.of(self._equation, self._family, self.metrics, member)

    def _numbered(self, name: str) -> np.ndarray:
        """The metrics name_1, name_2 and so on."""
        keys = takewhile(self.metrics.__contains__, (f"{name}_{k}" for k in count(1)))
        return np.array([self.metrics[key] for key in keys], dtype=np.float64)

    def _flux(self, k: int, times: np.ndarray | None) -> Any:
        fluxes = self._numbered("flux")
        if not len(fluxes):
            raise InputError(f"this solution has no fluxes: {self._why_no_fluxes()}")
        if not isinstance(k, Integral) or not 1 <= k <= len(fluxes):
            raise InputError(
                f"there is no boundary rule {excerpt(k)}; this problem has rules 1 to {len(fluxes)}"
            )
        if INFINITE.format(k) in (note := self.metrics.get("note", "")):
            warnings.warn(note, AccuracyWarning, stacklevel=5)
        if times is None:
            return float(fluxes[k - 1])
        family, values = self._in_time(), []
        for time in map(family.checked, times.flat):
            found = fluxes if time == family.default else family.fluxes(time)
            if not len(found):
                raise InputError(
                    f"an earlier ndtnn solved this at t = {time:g}, and kept only the final time's "
                    "fluxes; leave t out, or solve again"
                )
            values.append(found[k - 1])
        return np.reshape(values, times.shape)[()]

    def _why_no_fluxes(self) -> str:
        if isinstance(self._family, ModeFamily):
            return "they are not served for modes"
        if len(self._periodic) == self.dim:
            return "all its axes are periodic, so it has no faces"
        if self.delta is None and "max_seconds" not in str(self.metrics.get("warnings")):
            return "they belong to the rules of 'boundary', and an 'operator' has none without it"
        return "max_seconds left no time for them, or an earlier ndtnn stored it; solve again"

    def _in_time(self) -> TimeFamily:
        if not isinstance(self._family, TimeFamily):
            raise InputError("this solution does not depend on time; leave the time out")
        return self._family

    @cached_property
    def _smoothed(self) -> Differentiable:
        if not isinstance(layers := self._equation.regularity, Layers):
            raise InputError(NOT_SMOOTHED)
        return Smoothed(layers, self._function)

    @cached_property
    def _residual(self) -> Residual:
        if self._family and self._member is not None:
            return Residual(*self._family.balance(self._equation, self._member))
        assert self._right_hand_side
        return Residual(self._equation, self._right_hand_side)

    def _whole_state(self) -> dict[str, Any]:
        observed = self._observations
        return self._state() | ({"observations": observed.state()} if observed else {})

    def _state(self) -> dict[str, Any]:
        here, added = self._to(torch.device("cpu")), self._equation.added_terms
        state = here._equation.model.state() | {"added_terms": [t.name for t in added]}
        state["sources"] = [source.state() for source in self._equation.sources]
        if here._family:
            return state | {here._family.key: here._family.state(), "member": here._member}
        assert here._right_hand_side
        b, lift = here._right_hand_side.state(), here._equation.lift
        state |= {"lift": lift.state()} if lift else {}
        return state | {"function": here._function.state(), "right_hand_side": b}

    def _at(self, t: float | None) -> "Solution":
        if t is None:
            return self
        time, last = self._in_time().checked(t), self._last
        if not last or last._member != time:
            last = self._last = self._sibling(time)
        return last

    def _per_length(self, unit_gradient: Tensor) -> Tensor:
        return unit_gradient / unit_gradient.new_tensor(self._domain.extents)

    def _to(self, device: torch.device) -> "Solution":
        if device == self._function.device:
            return self
        b, family = self._right_hand_side, self._family
        parts = self._equation.to(device), self._function.to(device), b and b.to(device)
        return Solution(*parts, self.metrics, family and family.to(device), self._member)

    @property
    def _recording(self) -> Tape | None:
        return self._tape if torch.is_grad_enabled() else None

    def _time(self, t: Any) -> float | None:
        return None if t is None else self._in_time().checked(_constant(t, "t"))

    def _reading(self, function: Callable[..., Any], kind: Kind | None, *inputs: Tensor) -> Reading:
        """Of a solution at other values, it reads the same mode as this one is."""
        if not isinstance(self._family, ModeFamily) or kind == "eigenvalues":
            return Reading(function, inputs, kind)
        number = int(self._member or 1)
        return Reading(lambda u, *given: function(u.mode(number), *given), inputs)

    def _read(self, function: Callable[["Solution"], Any], kind: Kind | None = None) -> Any:
        value, tape = function(self.detach()), self._recording
        return tape.joined(value, self._reading(function, kind)) if tape else value

    def _at_points(self, points: Any, t: Any, outside: Any, function: Pointwise) -> Any:
        time, outside = self._time(t), _constant(outside, "outside")
        here, tape = self.detach()._at(time), self._recording
        if not tape:
            return here._evaluate(points, outside, function)
        given = as_tensor(points)
        values = here._evaluate(given, outside, function)
        listed = given.reshape(-1, self.dim)
        rows = here._evaluate(listed, 0, lambda _, x: x.new_ones(len(x))).nonzero()[:, 0]
        reading = self._reading(
            lambda u, x: u._at(time)._evaluate(x, None, function),
            "values" if function is _values else None,
            listed[rows],  # A point outside has a value that no parameter moves.
        )
        by_point = values.reshape(len(listed), values.numel() // max(len(listed), 1))
        zeros = tape.zeros(reading, by_point[rows].flatten()).view(len(rows), by_point.shape[1])
        values = by_point.index_add(0, rows, zeros).view_as(values)
        return values if isinstance(points, Tensor) else values.to(tape.device)

    def _evaluate(self, points: Any, outside: float | None, function: Pointwise) -> Any:
        given = as_tensor(points)
        here = self._to(given.device)
        where = self._domain, self._periodic, here._located
        result = evaluate(partial(function, here), given, *where, outside)
        return result if isinstance(points, Tensor) else result.numpy()[()]


def load(path: str | os.PathLike[str]) -> Solution:
    """The solution in a run's folder, or in a file that `Solution.save` wrote."""
    file = _file(path)
    if not file.exists():
        raise InputError(f"there is no {file}; give a finished run's folder, or resume the run")
    state = load_tensors(file, FORMAT, "cpu")
    try:
        return _from_state(state)
    except (AttributeError, IndexError, KeyError, TypeError, ValueError):
        raise damaged(file) from None


def taped(solution: Solution, tape: Tape) -> Solution:
    """A second handle on the solution. The run keeps the first, so they form no cycle."""
    handle = object.__new__(type(solution))
    vars(handle).update(vars(solution), _tape=tape, _detached=solution)
    return handle


def parameters_in(metrics: Mapping[str, Any]) -> dict[str, float]:
    keys = (key for key in metrics if re.fullmatch("parameter_.*(?<!_error)", key))
    return {key.removeprefix("parameter_"): metrics[key] for key in keys}


def fitted_in(metrics: Mapping[str, Any]) -> list[str]:
    """The names of the parameters that were free."""
    return [name for name in parameters_in(metrics) if f"parameter_{name}_error" in metrics]


def function_of(solution: Solution, t: float | None = None) -> Piecewise:
    """The function itself, in unit coordinates; or on a grid, its nodal values on their line."""
    return solution._at(t)._function


def _values(solution: Solution, points: Tensor) -> Tensor:
    return solution._evaluated(points)


def _constant(given: Any, name: str) -> Any:
    if not isinstance(given, Tensor):
        return given
    if given.requires_grad and torch.is_grad_enabled():
        message = f"{name} requires grad, but is detached; only points and parameters get gradients"
        warnings.warn(message, stacklevel=2)
    return given.detach().cpu()


def _from_state(state: dict[str, Any]) -> Solution:
    solution = _without_observations(state)
    if "observations" in state:
        solution._observations = Observations.from_state(state["observations"])
    return solution


def _without_observations(state: dict[str, Any]) -> Solution:
    from ndtnn.results.grid_solution import GridSolution  # It builds on this module.

    if GridSolution.key in state:
        return GridSolution._from_state(state, torch.device("cpu"))
    state = in_the_present_format(state)
    equation = stored_equation(state)
    if family := stored_family(state):
        return Solution.of(equation, family, state["metrics"], state["member"])
    parts = [Piecewise.from_state(state[key]) for key in ("function", "right_hand_side")]
    equation = equation.with_lift(Piecewise.from_state(state["lift"]) if "lift" in state else None)
    return Solution(equation, parts[0], parts[1], state["metrics"])


def _unpickled(stored: bytes) -> Solution:
    """Pickles name this function, so it keeps its name and its module. They set the metrics."""
    return _from_state(torch.load(io.BytesIO(stored), weights_only=True) | {"metrics": {}})


def _file(path: str | os.PathLike[str]) -> Path:
    path = Path(path).expanduser()
    return (
        path if path.is_file() or (path.suffix == ".pt" and not path.is_dir()) else path / SOLUTION
    )
