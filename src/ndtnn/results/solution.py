"""A solved problem: evaluating it, storing it and loading it."""

import os
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ndtnn.equations.equation import Equation
from ndtnn.equations.jump_equation import JumpEquation
from ndtnn.equations.norms import integral
from ndtnn.equations.paper import PaperEquation
from ndtnn.equations.pointwise import Residual, Smoothed
from ndtnn.errors import InputError
from ndtnn.problem.domain import Box, describe_point
from ndtnn.results.storage import SOLUTION, damaged, load_tensors, save_tensors
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.separated import Separated

FORMAT = 2
POINTS_AT_ONCE = 2**16

Metrics = dict[str, Any]


class Solution:
    """A nonlocal solution u_δ, from `ndtnn.solve` or `ndtnn.load`.

    Its methods take (N, d) points of the domain, or one point of shape (d,). Tensors give float64
    tensors on their own device; arrays and lists give NumPy arrays.
    """

    def __init__(
        self, equation: Equation, function: Piecewise, right_hand_side: Piecewise, metrics: Metrics
    ) -> None:
        self._equation, self._function, self._right_hand_side = equation, function, right_hand_side
        self.metrics = metrics

    @property
    def dim(self) -> int:
        return self._equation.dim

    @property
    def delta(self) -> float | None:
        """None with an `operator`, which has no δ."""
        return self._equation.kernel.delta if isinstance(self._equation, PaperEquation) else None

    @property
    def boxes(self) -> tuple[Box, ...]:
        """The domain: for each box, one (low, high) per axis."""
        return self._equation.domain.boxes

    def __call__(self, points: Any) -> Any:
        """u: (N, d) -> (N,)."""
        return self._evaluate(points, lambda here, t: here._function(t))

    def gradient(self, points: Any) -> Any:
        """∇u: (N, d) -> (N, d)."""
        return self._evaluate(points, lambda here, t: here._per_length(here._function.gradient(t)))

    def smoothed(self, points: Any) -> Any:
        """S_δu = ∫_Ω K u / ∫_Ω K: (N, d) -> (N,)."""
        return self._evaluate(points, lambda here, t: here._smoothed(t))

    def smoothed_gradient(self, points: Any) -> Any:
        """∇S_δu: (N, d) -> (N, d)."""
        return self._evaluate(points, lambda here, t: here._per_length(here._smoothed.gradient(t)))

    def residual(self, points: Any) -> Any:
        """Au − b, with the data as they were fitted: (N, d) -> (N,)."""
        return self._evaluate(points, lambda here, t: here._residual(here._function, t))

    def integral(self) -> float:
        """∫_Ω u."""
        return integral(self._equation.domain, self._function)

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write to a `.pt` file, or to `solution.pt` in a folder. Returns the file's path."""
        here = self._to(torch.device("cpu"))
        state = {
            **here._equation.state(),
            "function": here._function.state(),
            "right_hand_side": here._right_hand_side.state(),
            "metrics": {key: np.asarray(value).tolist() for key, value in self.metrics.items()},
        }
        save_tensors(_file(path), FORMAT, state)
        return _file(path)

    def __repr__(self) -> str:
        estimate = self.metrics.get("error_estimate", float("nan"))
        delta = f"delta={self.delta:g}, " if self.delta else ""
        return f"Solution(dim={self.dim}, {delta}error_estimate={estimate:.1e})"

    @cached_property
    def _smoothed(self) -> Smoothed:
        if not isinstance(self._equation, PaperEquation):
            raise InputError("'smoothed' belongs to the paper's model; an 'operator' has none")
        return Smoothed(self._equation, self._function)

    @cached_property
    def _residual(self) -> Residual:
        return Residual(self._equation, self._right_hand_side)

    def _per_length(self, unit_gradient: Tensor) -> Tensor:
        return unit_gradient / unit_gradient.new_tensor(self._equation.domain.extents)

    def _to(self, device: torch.device) -> "Solution":
        if device == self._function.device:
            return self
        parts = self._function.to(device), self._right_hand_side.to(device)
        return Solution(self._equation.to(device), *parts, self.metrics)

    def _evaluate(self, points: Any, function: Callable[["Solution", Tensor], Tensor]) -> Any:
        given = _as_tensor(points)
        single = given.shape == (self.dim,)
        table = (
            given.reshape(-1, self.dim) if single or (self.dim == 1 and given.ndim <= 1) else given
        )
        if table.ndim != 2 or table.shape[1] != self.dim:
            raise InputError(
                f"points must have shape (N, {self.dim}) or ({self.dim},), not {tuple(given.shape)}"
            )
        here, results = self._to(given.device), []
        for count, chunk in enumerate(table.split(POINTS_AT_ONCE)):
            results.append(function(here, self._in_unit_coordinates(chunk, count * POINTS_AT_ONCE)))
        result = torch.cat(results)[0] if single or not given.ndim else torch.cat(results)
        return result if isinstance(points, Tensor) else result.numpy()[()]

    def _in_unit_coordinates(self, points: Tensor, offset: int) -> Tensor:
        # A face at 0.1 is not at 0.1 in float32: allow each point the rounding of its own type.
        rounding = torch.finfo(points.dtype).eps if points.is_floating_point() else 0
        points = points.to(torch.float64)
        slack = 2 * rounding * points.detach().abs().nan_to_num(posinf=0)
        unit, inside = self._equation.domain.locate(points, slack)
        if not inside.all():
            row = int((~inside).nonzero()[0])
            raise InputError(
                f"point {offset + row + 1}, {describe_point(points[row])}, is outside the domain"
            )
        return unit


def load(path: str | os.PathLike[str]) -> Solution:
    """The solution in a run's folder, or in a file that `Solution.save` wrote."""
    file = _file(path)
    if not file.exists():
        raise InputError(f"there is no {file}; give a finished run's folder, or resume the run")
    state = load_tensors(file, FORMAT, "cpu")
    try:
        state = _from_format_1(state) if state["format"] == 1 else state
        equation = (JumpEquation if "jumps" in state else PaperEquation).from_state(state)
        parts = [Piecewise.from_state(state[key]) for key in ("function", "right_hand_side")]
        return Solution(equation, parts[0], parts[1], state["metrics"])
    except (AttributeError, IndexError, KeyError, TypeError, ValueError):
        raise damaged(file) from None


def _from_format_1(state: dict[str, Any]) -> dict[str, Any]:
    """Format 1 had each Dirichlet face as a flat box, and functions on the bounding box."""
    faces = state["dirichlet_faces"]
    axes = (faces[..., 0] == faces[..., 1]).int().argmax(1).tolist()
    state = state | {
        "materials": {},
        "walls": [(face, [i + 1]) for face, i in zip(faces, axes, strict=True)],
    }
    boxes = PaperEquation.from_state(state).domain.unit_boxes
    return state | {
        key: Piecewise.cut_from(Separated.from_state(state[key]), boxes).state()
        for key in ("function", "right_hand_side")
    }


def _file(path: str | os.PathLike[str]) -> Path:
    path = Path(path).expanduser()
    return (
        path if path.is_file() or (path.suffix == ".pt" and not path.is_dir()) else path / SOLUTION
    )


def _as_tensor(points: Any) -> Tensor:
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
