"""The residual and the smoothing of a solution, at points in unit coordinates."""

from dataclasses import replace

from torch import Tensor

from ndtnn.equations.equation import Equation
from ndtnn.tensors.algebra import total
from ndtnn.tensors.chain import state_counts
from ndtnn.tensors.cores import advance
from ndtnn.tensors.separated import Separated


def residual(
    equation: Equation, u: Separated, right_hand_side: Separated, points: Tensor
) -> Tensor:
    """(Au − b)(x) in the problem's own units: (N, d) -> (N,)."""
    images = [list(equation.apply_links(i, u.grid[i], basis)) for i, basis in enumerate(u.bases)]

    def operator(chunk: Tensor) -> Tensor:
        states = [chunk.new_ones(len(chunk), 1)]
        for axis, (links, core) in enumerate(zip(equation.chain, u.cores, strict=True)):
            following = [chunk.new_zeros(())] * state_counts(links)[1]
            for link, image in zip(links, images[axis], strict=True):
                values = u.grid[axis].interpolate(image, chunk[:, axis])
                following[link.target] = following[link.target] + advance(
                    states[link.source], values, core
                )
            states = following
        return u.scale * states[0].sum(1)

    return equation.kernel.stiffness * (u.chunked(operator, points) - right_hand_side(points))


class Smoothed:
    """S_δu = ∫_Ω K u / ∫_Ω K, as a quotient of two separated functions."""

    def __init__(self, equation: Equation, u: Separated) -> None:
        above, below = [], []
        for box in equation.domain.unit_boxes:
            axes = list(enumerate(u.grid))
            bases = [equation.convolve(i, panels, u.bases[i], box[i]) for i, panels in axes]
            above.append(replace(u, bases=bases))
            below.append(Separated.product(u.grid, [equation.mass(i, p, box[i]) for i, p in axes]))
        self.on_one_box = len(above) == 1
        self.above, self.below = (
            it[0] if self.on_one_box else total(it, 1e-13) for it in (above, below)
        )

    def __call__(self, points: Tensor) -> Tensor:
        return self.above(points) / self.below(points)

    def gradient(self, points: Tensor) -> Tensor:
        slopes = self.above.gradient(points) - self(points)[:, None] * self.below.gradient(points)
        return slopes / self.below(points)[:, None]

    def separated(self) -> Separated | None:
        """S_δu itself in separated form, which it has on a single box."""
        if not self.on_one_box:
            return None
        pairs = zip(self.above.bases, self.below.bases, strict=True)
        return replace(self.above, bases=[above / below for above, below in pairs])
