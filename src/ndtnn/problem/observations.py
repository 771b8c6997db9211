"""Measured values of the solution, to which the free parameters are fitted."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ndtnn.errors import InputError
from ndtnn.problem.domain import Domain, describe_point
from ndtnn.tensors.quadrature import Interval

# Of the extent or of the span. A row on the boundary may be so far outside, if it has four digits.
SLACK = 1e-4
COLUMNS = ("points", "times", "values", "sigmas", "modes")


class Observations(NamedTuple):
    """N rows, in the problem's own units. Those of eigenvalues have `modes`, and no coordinates."""

    points: np.ndarray  # (N, d)
    times: np.ndarray | None
    values: np.ndarray
    sigmas: np.ndarray | None  # Their standard deviations, if those are known.
    modes: np.ndarray | None = None  # Counted from 1.
    lines: np.ndarray | None = None  # Of the file, if they are from one.
    advice: str = "remove it, or check the units"  # For a row outside the domain or the span.

    @classmethod
    def from_state(cls, state: Mapping[str, Tensor]) -> "Observations":
        arrays: dict[str, Any] = dict.fromkeys(COLUMNS)
        arrays |= {key: tensor.cpu().numpy() for key, tensor in state.items()}
        return cls(**arrays)

    def state(self) -> dict[str, Tensor]:
        arrays = {key: getattr(self, key) for key in COLUMNS}
        return {key: torch.from_numpy(own.copy()) for key, own in arrays.items() if own is not None}

    def refuse(self, is_wrong: np.ndarray, cause: Callable[[int], str], fix: str) -> None:
        """Raise for the first wrong row, if there is one. `cause` is given its index."""
        if len(wrong := np.flatnonzero(is_wrong)):
            row = int(wrong[0])
            name = f"the row at index {row}" if self.lines is None else f"line {self.lines[row]}"
            others = f" ({len(wrong)} of {len(is_wrong)} rows)" if len(wrong) > 1 else ""
            raise InputError(f"{name}: {cause(row)}{others}; {fix}")

    def check_points(
        self, domain: Domain, periodic: Sequence[int], holds: Callable[[Tensor, Tensor], Tensor]
    ) -> None:
        """`holds` tells which of (N, d) points lie within a (d,) slack of the domain."""
        points = domain.wrapped(torch.from_numpy(self.points), periodic)
        self.refuse(
            ~holds(points, SLACK * points.new_tensor(domain.extents)).cpu().numpy(),
            lambda row: f"{describe_point(self.points[row].tolist())} is outside the domain",
            self.advice,
        )

    def times_in(self, interval: Interval) -> np.ndarray:
        """The times, with those that rounding put outside the span moved to its ends."""
        (start, stop), times = interval, self.times
        assert times is not None
        self.refuse(
            abs(times - times.clip(start, stop)) > SLACK * (stop - start),
            lambda row: f"t = {times[row]:.10g} is outside the span, {start:.10g} to {stop:.10g}",
            self.advice,
        )
        return times.clip(start, stop)
