"""Where along each axis a fitted function jumps, has a kink, or has a very narrow peak."""

import torch

from ndtnn.tensors.algebra import axis_content
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.separated import Separated

NARROW = 1e-4  # Of the axis. A fit brackets such places by panels that are narrower still.
NOTABLE = 1e-4  # Of the function's size, for a jump of its value or of its slope.
FAINT = 1e-2  # Of the function's norm, for what a kink adds over the panel beside it.
SAME_FEATURE = 100  # Times its width: a narrow panel so near to a narrower one marks nothing new.
PANEL_CELLS = 8  # A panel holds about four waves, and the shortest wave takes two cells.
MOST = 64  # On one axis. With more, the function is rough all over.


def sharp_places(u: Separated, most: int = MOST, notable: float = NOTABLE) -> list[list[float]]:
    found = (sharp_along(content, notable) for content in axis_content(u))
    return [places if len(places) <= most else [] for places in found]


def has_seam(content: AxisFunctions) -> bool:
    """Whether a function jumps, or has a kink, where the ends of a periodic axis meet."""
    widths = content.panels.edges.diff()
    for functions, length in ((content, 1.0), (content.derivatives(), widths[[0, -1]].min())):
        low, high = functions.at_edges()
        if (low[0] - high[-1]).norm() * length > NOTABLE:
            return True
    return False


def is_smooth_on_a_torus(u: Separated) -> bool:
    return not any(has_seam(own) or sharp_along(own) for own in axis_content(u))


def bracket(content: AxisFunctions, place: float) -> float:
    """The width of the narrow panel by which a fit has located a sharp place; else zero."""
    edges = content.panels.edges
    width = float(edges.diff()[(edges[:-1] <= place) & (place <= edges[1:])].min())
    return width if width < NARROW else 0.0


def faint_kinks(content: AxisFunctions) -> list[float]:
    """Those of the sharp places that are like the joints of an earlier solution's elements."""
    edges, widths = content.panels.edges, content.panels.edges.diff()
    shorter = widths[1:].minimum(widths[:-1])
    is_faint = _jumps(content.derivatives()) * shorter**1.5 < FAINT
    is_joint = (_jumps(content) <= NOTABLE) & (shorter >= NARROW)
    return list(edges[1:-1][is_faint & is_joint].tolist())


def finest_details(u: Separated) -> list[float]:
    """On each axis, the length of the shortest panel on which much of the function varies.

    A panel counts as longer by the inverse of its share of ‖u‖², so a jump's bracket does not.
    Constants on cells vary only by their jumps, whose squares sum to 4/h if they alternate in sign.
    """
    details = []
    for content in axis_content(u):
        panels, widths = content.panels, content.panels.edges.diff()
        coefficients = panels.rule.transform @ content.values.unflatten(0, (-1, panels.order))
        squares = coefficients[:, 1:].square().sum((1, 2))
        if panels.order == 1:
            squares = _jumps(content).square().sum() / (4 * PANEL_CELLS)
        details.append(min(float(widths.sum()), 1 / max(float(squares.max()), 1e-300)))
    return details


def sharp_along(content: AxisFunctions, notable: float = NOTABLE) -> list[float]:
    """The sharp places of one axis, however many."""
    edges, widths = content.panels.edges, content.panels.edges.diff()
    if len(widths) == 1:
        return []
    beside = torch.nn.functional.pad(widths, (1, 1))
    is_narrowest = (widths < NARROW) & (widths < 0.75 * beside[:-2]) & (widths < 1.5 * beside[2:])
    shorter = widths[1:].minimum(widths[:-1])
    breaks = (_jumps(content) > notable) | (_jumps(content.derivatives()) * shorter > notable)
    # Halving leaves the narrowest panel and its twin side by side, and their edge is exact enough.
    narrowest: list[float] = []
    for width, place in sorted(torch.stack([widths, edges[1:]], 1)[is_narrowest].tolist()):
        if all(abs(place - other) > SAME_FEATURE * width for other in narrowest):
            narrowest.append(place)
    return sorted([*narrowest, *edges[1:-1][breaks & (shorter >= NARROW)].tolist()])


def _jumps(functions: AxisFunctions) -> torch.Tensor:
    low, high = functions.at_edges()
    return (low[1:] - high[:-1]).norm(dim=1)
