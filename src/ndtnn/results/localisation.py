"""Where a function lies, from the marginals of its square.

They come from its separated form, so they show a peak that any grid or slice would miss. A grid's
solution has no such form, and is sampled.
"""

from dataclasses import dataclass

import numpy as np

from ndtnn.grids.shape import Shape
from ndtnn.problem.domain import Box
from ndtnn.results.grid_solution import shape_of
from ndtnn.results.solution import Solution, function_of
from ndtnn.tensors.algebra import axis_content, norm
from ndtnn.tensors.random import Random

TAIL = 1e-4  # Of ∫ u², beyond each end of the bulk. A Gaussian has fallen to 3% there.
MARGIN = 0.15  # Of the bulk's length, on each side.
MIN_ZOOM = 1.5  # A closer look than this is not worth losing sight of the boundary.
SAMPLES = 4096


@dataclass(frozen=True)
class Localisation:
    window: Box  # Holds nearly all of ∫ u². It is unbounded along axes that u fills.
    peak: list[float]  # A point of the domain, at the marginals' maxima in the heaviest box.

    @classmethod
    def of(cls, solution: Solution) -> "Localisation":
        if shape := shape_of(solution):
            return cls._sampled(solution, shape)
        parts = [(norm(part), part) for part in function_of(solution).parts]
        contents = [(size, axis_content(part)) for size, part in parts if size]
        _, heaviest = max(contents, key=lambda pair: pair[0])
        corners = np.array(solution.boxes)
        window, peak = [], []
        for axis, (low, high) in enumerate(
            zip(corners.min((0, 2)), corners.max((0, 2)), strict=True)
        ):
            nodes, masses = [], []
            for size, content in contents:
                panels, density = content[axis].panels, content[axis].values.square().sum(1)
                nodes += (low + (high - low) * panels.nodes).tolist()
                masses += (size**2 * density * panels.weights).tolist()
                if content is heaviest:
                    peak.append(low + (high - low) * float(panels.nodes[density.argmax()]))
            window.append(_window(np.array(nodes), np.array(masses), low, high))
        return cls(tuple(window), peak)

    @classmethod
    def _sampled(cls, solution: Solution, shape: Shape) -> "Localisation":
        points = shape.sample(SAMPLES, Random(0, shape.device)).cpu().numpy()
        masses, axes = solution(points) ** 2, zip(points.T, shape.domain.bounds, strict=True)
        window = tuple(_window(x, masses, *ends) for x, ends in axes)
        return cls(window, points[masses.argmax()].tolist())


def shape_window(solution: Solution) -> Box | None:
    """A close view of a shape that fills little of its boxes."""
    if not (shape := shape_of(solution)):
        return None
    low, high = shape.survey.cover()
    axes = zip(low.amin(0).tolist(), high.amax(0).tolist(), shape.domain.bounds, strict=True)
    return tuple(_close_up(start, stop, *ends) for start, stop, ends in axes)


def _window(nodes: np.ndarray, masses: np.ndarray, low: float, high: float) -> tuple[float, float]:
    order = nodes.argsort()
    shares = (masses[order].cumsum() - masses[order] / 2) / masses.sum()
    start, stop = np.interp([TAIL, 1 - TAIL], shares, nodes[order])
    return _close_up(start, stop, low, high)


def _close_up(start: float, stop: float, low: float, high: float) -> tuple[float, float]:
    start, stop = start - MARGIN * (stop - start), stop + MARGIN * (stop - start)
    is_close = MIN_ZOOM * (min(stop, high) - max(start, low)) < high - low
    return (start, stop) if is_close else (-np.inf, np.inf)
