"""Where a function lies, from the marginals of its square.

They come from its separated form, so they show a peak that any grid or slice would miss.
"""

from dataclasses import dataclass

import numpy as np

from ndtnn.problem.domain import Box
from ndtnn.results.solution import Solution, function_of
from ndtnn.tensors.algebra import axis_content, norm

TAIL = 1e-4  # Of ∫ u², beyond each end of the bulk. A Gaussian has fallen to 3% there.
MARGIN = 0.15  # Of the bulk's length, on each side.
MIN_ZOOM = 1.5  # A closer look than this is not worth losing sight of the boundary.


@dataclass(frozen=True)
class Localisation:
    window: Box  # Holds nearly all of ∫ u². It is unbounded along axes that u fills.
    peak: list[float]  # A point of the domain, at the marginals' maxima in the heaviest box.

    @classmethod
    def of(cls, solution: Solution) -> "Localisation":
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
            start, stop = _bulk(np.array(nodes), np.array(masses))
            is_close = MIN_ZOOM * (min(stop, high) - max(start, low)) < high - low
            window.append((start, stop) if is_close else (-np.inf, np.inf))
        return cls(tuple(window), peak)


def _bulk(nodes: np.ndarray, masses: np.ndarray) -> tuple[float, float]:
    order = nodes.argsort()
    shares = (masses[order].cumsum() - masses[order] / 2) / masses.sum()
    start, stop = np.interp([TAIL, 1 - TAIL], shares, nodes[order])
    return start - MARGIN * (stop - start), stop + MARGIN * (stop - start)
