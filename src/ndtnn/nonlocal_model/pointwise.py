"""The residual and the smoothing of a solution, at points in unit coordinates."""

from dataclasses import replace

import torch
from torch import Tensor

from ndtnn.nonlocal_model.equation import Equation
from ndtnn.tensors.chain import state_counts
from ndtnn.tensors.cores import advance
from ndtnn.tensors.separated import Separated


def residual(equation: Equation, u: Separated, right_hand_side: Separated, points: Tensor) -> Tensor:
    """(Au − b)(x) in the problem's own units: (N, d) -> (N,)."""
    images = [list(equation.apply_links(i, u.grid[i], basis)) for i, basis in enumerate(u.bases)]

    def operator(chunk: Tensor) -> Tensor:
        states = [chunk.new_ones(len(chunk), 1)]
        for axis, (links, core) in enumerate(zip(equation.chain, u.cores, strict=True)):
            following = [chunk.new_zeros(())] * state_counts(links)[1]
            for link, image in zip(links, images[axis], strict=True):
                values = u.grid[axis].interpolate(image, chunk[:, axis])
                following[link.target] = following[link.target] + advance(states[link.source], values, core)
            states = following
        return u.scale * states[0].sum(1)

    return equation.kernel.stiffness * (u.chunked(operator, points) - right_hand_side(points))


class Smoothed:
    """S_δu = ∫_Ω K u / ∫_Ω K. Each integral is a sum of separated functions, one for each box."""

    def __init__(self, equation: Equation, u: Separated) -> None:
        self.above: list[Separated] = []
        self.below: list[Separated] = []
        for box in equation.domain.unit_boxes:
            axes = list(enumerate(u.grid))
            bases = [equation.convolve(i, panels, u.bases[i], box[i]) for i, panels in axes]
            self.above.append(replace(u, bases=bases))
            self.below.append(Separated.product(u.grid, [equation.mass(i, p, box[i]) for i, p in axes]))

    def __call__(self, points: Tensor) -> Tensor:
        return _values(self.above, points) / _values(self.below, points)

    def gradient(self, points: Tensor) -> Tensor:
        above, below = (
            torch.stack([part.gradient(points) for part in parts]).sum(0)
            for parts in (self.above, self.below)
        )
        return (above - self(points)[:, None] * below) / _values(self.below, points)[:, None]

    def separated(self) -> Separated | None:
        """S_δu itself in separated form, which it has on a single box."""
        if len(self.above) > 1:
            return None
        pairs = zip(self.above[0].bases, self.below[0].bases, strict=True)
        return replace(self.above[0], bases=[above / below for above, below in pairs])


def _values(parts: list[Separated], points: Tensor) -> Tensor:
    return sum((part(points) for part in parts[1:]), parts[0](points))
