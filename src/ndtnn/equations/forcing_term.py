"""One term of the forcing: a datum, as functions of time that multiply profiles in space.

Time runs over [0, 1] here. Sizes and errors are norms of the vector of the functions' values.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.precision import EPSILON, NOISE
from ndtnn.tensors.quadrature import Interval, Panels, gauss_rule, legendre

BRACKET = 1e-13  # A fit places a jump at least this closely.
CANCELLATION = 1e-14  # Of a datum's peak: what rounding leaves of 1 + tanh(t) before it rises.
DYNAMIC_RANGE = 1e5  # Of the sizes that one inexact fit serves. A closer fit would cost rank.
NOISE_GAIN = 4  # From a fit's typical error to its largest.


class StepMoments(NamedTuple):
    """A term's functions over one step, times exp(rate · t) with t from the step's start."""

    moments: Tensor  # (order, functions): their Legendre coefficients on the step.
    peak: float  # Their largest size.
    mean: float  # Their mean size.
    misfit: float  # The most by which the Legendre series misses them, beyond their noise.
    error: float  # The mean error of their own fit.
    # The largest error that is in the datum's own values, which no fit removes. It is taken at the
    # step's end, where a rising exponential would magnify any earlier one.
    rounding: float

    @property
    def relative_error(self) -> float:
        return self.error / (self.mean or 1)


@dataclass(frozen=True, eq=False)
class ForcingTerm:
    """Σ_q functions_q(t) · profiles[q] on the interval of the functions' panels, and 0 outside."""

    functions: AxisFunctions
    profiles: list[RightHandSide]
    error: float = 0.0  # Of an inexact fit: absolute, and the same at all times.
    load_numbers: tuple[int, ...] = ()  # Which of the problem's loads the term was made from.
    is_rounding: bool = False  # Whether `error` is the rounding of the datum's own values.

    @classmethod
    def from_state(cls, state: Sequence[Any]) -> "ForcingTerm":
        edges, order, values, profiles = state
        return cls(
            AxisFunctions(Panels(edges, order), values), [*map(RightHandSide.from_state, profiles)]
        )

    def state(self) -> list[Any]:
        panels, values = self.functions.panels, self.functions.values
        return [panels.edges, panels.order, values, [load.state() for load in self.profiles]]

    def to(self, device: torch.device) -> "ForcingTerm":
        panels, values = self.functions.panels, self.functions.values
        profiles = [load.to(device) for load in self.profiles]
        functions = AxisFunctions(Panels(panels.edges.to(device), panels.order), values.to(device))
        return replace(self, functions=functions, profiles=profiles)

    def at(self, time: float) -> list[float]:
        """The functions' values just before a time."""
        moment = max(time - BRACKET, 0)
        values = self.functions(self.functions.values.new_tensor([moment]))[0]
        return (values if self.covers(moment) else torch.zeros_like(values)).tolist()

    def covers(self, time: float) -> bool:
        low, high = self.functions.interval
        return low <= time < high

    def within(self, interval: Interval) -> "ForcingTerm":
        panels = self.functions.panels.merged(self.functions.panels, interval)
        return replace(self, functions=AxisFunctions(panels, self.functions.on(panels)))

    @property
    def is_lifted(self) -> bool:
        """Whether the profiles have lifts, which the same functions of time multiply."""
        return any(load.lift for load in self.profiles)

    @cached_property
    def peaks(self) -> list[float]:
        """Each function's largest size."""
        return list(self.functions.values.abs().amax(0).tolist())

    @property
    def is_timed(self) -> bool:
        return self.functions.panels.order > 1

    @cached_property
    def kinks(self) -> list[float]:
        """Where its lines meet, if it is piecewise linear, as a table's series is."""
        edges, least = self.functions.panels.edges, NOISE * self.peak
        if not self.is_timed or (self._series[:, 2:].abs() > least).any():
            return []
        slopes = self._series[:, 1] / edges.diff()[:, None]
        is_kink = row_norms(slopes.diff(dim=0)) * (edges[2:] - edges[:-2]) > least
        return list(edges[1:-1][is_kink].tolist())

    @cached_property
    def peak(self) -> float:
        return float(row_norms(self.functions.values).max())

    @cached_property
    def gain(self) -> float:
        """About the norm of the sum, over the size of the functions; with lifts, of their sum."""
        sizes = (load.lift.norm() if load.lift else load.scale for load in self.profiles)
        scales = self.functions.values.new_tensor([*sizes])
        return float(row_norms(self.functions.values / (self.peak or 1) * scales).max())

    def over(self, start: float, stop: float, order: int, rate: float = 0.0) -> StepMoments:
        """The moments over a step that lies within the term's interval.

        Times count from the step's start, so that a step of 1e-12 at t = 0.3 keeps its digits.
        """
        panels, length = self.functions.panels, stop - start
        rule = gauss_rule(panels.order + order // 2 + int(abs(rate) * length), panels.edges.device)
        first, last = panels.find(panels.edges.new_tensor([start, stop])).tolist()
        rows = slice(first, last + (last == first or float(panels.edges[last]) < stop))
        low, high = panels.edges[:-1][rows, None] - start, panels.edges[1:][rows, None] - start
        left, right = low.clamp(0, length), high.clamp(0, length)
        times = torch.lerp(left, right, (rule.nodes + 1) / 2)
        weights, envelope = (right - left) / length * rule.weights, (rate * times).exp()
        basis = legendre(2 * (times - low) / (high - low) - 1, panels.order)
        values = basis @ self._series[rows] * envelope[..., None]
        polynomials = legendre(2 * times / length - 1, order)
        moments = (polynomials * weights[..., None]).flatten(0, 1).T @ values.flatten(0, 1)
        sizes, misfits = row_norms(values), row_norms(values - polynomials @ moments)
        noise, errors, rounding = (error[rows, None] for error in self._errors)
        # A sliver at either end is the bracket of a jump, or the rounding of its place.
        inner = (times > BRACKET) & (times < length - BRACKET)
        figures = (
            sizes.max() if length < 4 * BRACKET else (inner * sizes).max(),
            (weights * sizes).sum(),
            (inner * (misfits - NOISE_GAIN * noise * envelope)).max().clamp_min(0),
            (weights * errors * envelope).sum(),
            rounding.max() * envelope[-1, -1],
        )
        return StepMoments(moments, *torch.stack(figures).tolist())

    @cached_property
    def _series(self) -> Tensor:
        """(panels, order, functions) coefficients of `legendre`."""
        panels = self.functions.panels
        return panels.rule.transform @ self.functions.values.unflatten(0, (-1, panels.order))

    @cached_property
    def _errors(self) -> tuple[Tensor, Tensor, Tensor]:
        """On each panel: the functions' noise, and `error` and `rounding` as in `StepMoments`.

        A panel's last coefficients show the noise. Its edges are rounded too, which changes the
        integral of a short pulse.
        """
        edges, tails = self.functions.panels.edges, row_norms(self._series[:, -2:]).amax(1)
        if not self.is_timed:
            return 0 * tails, 0 * tails, 0 * tails
        shifted = EPSILON * (edges[:-1] + edges[1:]) / 2 / edges.diff()
        shifted = shifted * row_norms(self._series[:, 0])
        if self.error:
            noise = torch.full_like(tails, self.error)
            rounding = noise * self.is_rounding
        else:
            noise, rounding = tails, tails.clamp_max(CANCELLATION * self.peak)
        return noise, noise - rounding + shifted, rounding


def row_norms(values: Tensor) -> Tensor:
    """Over the last index, without overflow or underflow in the squares."""
    peaks = values.abs().amax(-1).clamp_min(torch.finfo(values.dtype).tiny)
    return peaks * (values / peaks[..., None]).norm(dim=-1)
