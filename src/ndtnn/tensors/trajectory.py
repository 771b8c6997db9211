"""A function of space and time, recorded step by step in memory that stays bounded."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ndtnn.tensors.algebra import rounded
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.quadrature import Panels, gauss_rule, legendre
from ndtnn.tensors.separated import Separated

LOOSE_STEPS = 16  # So many steps are merged into one train, and then such trains in pairs.
MERGING_SHARE = 0.25  # Of the tolerance, for each of the merges that a step goes through.


class Step(NamedTuple):
    """Over the step, u = scale · exp(−rate · (t − start)) · (a polynomial in t) + offset(t)."""

    stop: float
    rate: float
    scale: float
    offset: tuple[float, ...]  # Legendre coefficients.
    # For each boundary rule, those of its flux over the same exponential. Older files have none.
    fluxes: Sequence[Sequence[float]] = ()


@dataclass(eq=False)
class Trajectory:
    """`chunks` are functions with one more axis, on which step n spans [n, n + 1].

    Steps that are alike add no rank to a chunk, so a long run costs a few numbers a step.
    """

    initial: Piecewise
    steps: list[Step] = field(default_factory=list)
    chunks: list[Piecewise] = field(default_factory=list)

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Trajectory":
        rows, fluxes = (
            state["steps"].tolist(),
            state["fluxes"].tolist() if "fluxes" in state else [],
        )
        fluxes = [()] * (
            len(rows) - len(fluxes)
        ) + fluxes  # Those of a resumed older run come last.
        steps = [
            Step(stop, rate, scale, tuple(offset), own)
            for (stop, rate, scale, *offset), own in zip(rows, fluxes, strict=True)
        ]
        chunks = [Piecewise.from_state(chunk) for chunk in state["chunks"]]
        return cls(Piecewise.from_state(state["initial"]), steps, chunks)

    def state(self) -> dict[str, Any]:
        rows = [(*step[:3], *step.offset) for step in self.steps]
        fluxes = [step.fluxes for step in self.steps if step.fluxes]
        return {
            "fluxes": torch.tensor(fluxes, dtype=torch.float64, device="cpu"),
            "initial": self.initial.state(),
            "steps": torch.tensor(rows, dtype=torch.float64, device="cpu"),
            "chunks": [chunk.state() for chunk in self.chunks],
        }

    def to(self, device: torch.device) -> "Trajectory":
        return Trajectory(
            self.initial.to(device), self.steps, [chunk.to(device) for chunk in self.chunks]
        )

    @property
    def end(self) -> float:
        return self.steps[-1].stop if self.steps else 0.0

    def append(self, step: Step, polynomials: list[Separated], tolerance: float) -> float:
        """Add a step, whose polynomial has a norm of about one. Returns what rounding dropped.

        On each cell, the last core's last index counts the Legendre coefficients. If an
        `OutOfTimeError` breaks this off, the trajectory is unchanged.
        """
        parts, number, losses = [], len(self.steps), list[float]()
        for part in polynomials:
            count, last = part.cores[-1].shape[-1], part.cores[-1]
            time_axis = Panels(last.new_tensor([number, number + 1]), count)
            values = legendre(gauss_rule(count, last.device).nodes, count)
            cores = [*part.cores, last.new_ones(count).diag()[..., None]]
            whole = Separated([*part.grid, time_axis], [*part.bases, values], cores, part.scale)
            parts.append(rounded(whole, tolerance, losses))
        chunks = [*self.chunks, Piecewise(parts)]
        if (number + 1) % LOOSE_STEPS == 0:
            chunks[-LOOSE_STEPS:] = [_merged(chunks[-LOOSE_STEPS:], tolerance)]
            while len(chunks) > 1 and _length(chunks[-1]) == _length(chunks[-2]):
                chunks[-2:] = [_merged(chunks[-2:], tolerance)]
        self.chunks = chunks
        self.steps.append(step)
        return math.hypot(*losses)

    def at(self, time: float) -> Piecewise:
        if time <= 0 or not self.steps:
            return self.initial
        return self._evaluated(time, derivative=False)

    def derivative(self, time: float) -> Piecewise:
        """The derivative in time."""
        return self._evaluated(time, derivative=True) if self.steps else self.initial.times(0)

    def offset(self, time: float) -> float:
        if not self.steps:
            return 0.0
        number, _, fraction = self._place(time)
        return float(self._offset(self.steps[number])(self._tensor(fraction)))

    def fluxes(self, time: float) -> list[float]:
        """What leaves through each rule's faces. Empty if that was not recorded."""
        if not self.steps:
            return []
        number, start, fraction = self._place(time)
        step = self.steps[number]
        degrees = np.arange(len(step.offset))
        values = np.polynomial.legendre.legvander(2 * fraction - 1, degrees[-1])[0]
        values *= np.sqrt(2 * degrees + 1) * math.exp(-step.rate * (time - start))
        return [float(values @ series) for series in step.fluxes]

    def _evaluated(self, time: float, *, derivative: bool) -> Piecewise:
        number, start, fraction = self._place(time)
        step, x = self.steps[number], self._tensor(fraction)
        chunk = next(chunk for chunk in self.chunks if chunk.cells[0][-1][1] > number)

        def value(functions: AxisFunctions, rate: float) -> Tensor:
            return (
                functions.derivatives()(x) / (step.stop - start) - rate * functions(x)
                if derivative
                else functions(x)
            )

        parts = []
        for part in chunk.parts:
            own = part.axis_functions[-1].within((number, number + 1))
            row = value(
                AxisFunctions(Panels(self._tensor(0, 1), own.panels.order), own.values), step.rate
            )
            last = part.cores[-2] @ (row @ part.cores[-1])[:, 0]
            cores = [*part.cores[:-2], last]
            parts.append(replace(part, grid=part.grid[:-1], bases=part.bases[:-1], cores=cores))
        function = Piecewise(parts).times(step.scale * math.exp(-step.rate * (time - start)))
        return function.plus(float(value(self._offset(step), 0.0)) if any(step.offset) else 0.0)

    def _place(self, time: float) -> tuple[int, float, float]:
        """The number of the step that ends at or after a time, its start, and the fraction gone."""
        number = min(bisect_left(self.steps, time, key=lambda step: step.stop), len(self.steps) - 1)
        start = self.steps[number - 1].stop if number else 0.0
        return number, start, (time - start) / (self.steps[number].stop - start)

    def _offset(self, step: Step) -> AxisFunctions:
        panels = Panels(self._tensor(0, 1), len(step.offset))
        values = legendre(panels.rule.nodes, panels.order) @ self._tensor(*step.offset)
        return AxisFunctions(panels, values[:, None])

    def _tensor(self, *numbers: float) -> Tensor:
        return torch.tensor(numbers, dtype=torch.float64, device=self.initial.device)


def _merged(chunks: list[Piecewise], tolerance: float) -> Piecewise:
    # The chunks' norm grows with their length, and all that is dropped could fall on one step.
    share = MERGING_SHARE * tolerance / math.sqrt(sum(map(_length, chunks)))
    cells = zip(*(chunk.parts for chunk in chunks), strict=True)
    return Piecewise([Piecewise(list(parts)).joined(share) for parts in cells])


def _length(chunk: Piecewise) -> float:
    start, stop = chunk.cells[0][-1]
    return stop - start
