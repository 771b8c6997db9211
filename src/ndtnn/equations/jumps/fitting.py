"""A model's Gaussians and potential, fitted for the waves that its data excite."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ndtnn.equations.jumps.gaussian_sums import as_gaussians
from ndtnn.equations.jumps.model import EARLY, JumpModel
from ndtnn.equations.right_hand_side import (
    Load,
    fits_of,
    in_unit_coordinates,
)
from ndtnn.equations.scales import ROUNDING
from ndtnn.equations.sharp_places import finest_details, is_smooth_on_a_torus
from ndtnn.problem.operators import Fractional, Gaussian, OperatorPart
from ndtnn.problem.roles import Role
from ndtnn.tensors.algebra import rounded
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.precision import LOSSLESS
from ndtnn.tensors.separated import Separated

CORNER_ERROR = 0.03  # Of the solution, in a corner as small as such a Gaussian.
PANEL_WAVES = 4  # About so many waves fit into a panel of the data.


class Allowances(NamedTuple):
    """The relative errors that a model's approximations may leave."""

    symbol: float  # By the fit of Gaussians.
    potential: float  # By its rounding.
    corners: float  # By the narrow Gaussians that act on each axis alone.


def with_operator(
    outline: JumpModel,
    parts: Sequence[OperatorPart],
    loads: Sequence[Load],
    detail: float,
    allowed: Allowances,
) -> JumpModel:
    """The model with its potential, and with Gaussians for the waves that the data excite.

    `detail` is the length of any shorter ones that matter.
    """
    domain, fits = outline.domain, fits_of(loads, Role.REACTION)
    if fits:
        pieces = Piecewise([in_unit_coordinates(domain, fit.surrogate) for fit in fits])
        closely = max(allowed.potential, ROUNDING)
        outline = replace(
            outline, potential=rounded(pieces.joined(min(closely, LOSSLESS)), closely)
        )
    data = [
        in_unit_coordinates(domain, fit.surrogate)
        for fit in fits_of(loads, Role.SOURCE, Role.INITIAL)
    ]
    # Rounded down to powers of two, the details of similar data ask for the same Gaussians.
    details = (
        2.0 ** math.floor(math.log2(detail)) * extent
        for function in (*data, *filter(None, [outline.potential]))
        for detail, extent in zip(finest_details(function), domain.extents, strict=True)
    )
    wave_range = replace(outline.waves, detail=min(detail, min(details, default=1) / PANEL_WAVES))
    gaussians = as_gaussians(parts, wave_range, allowed.symbol)
    is_smooth = outline.is_torus and all(map(is_smooth_on_a_torus, [*data, *outline.coefficients]))
    # A strong reaction leaves layers, or wells, whose width is where the symbol reaches it.
    strength = (
        abs(outline.reaction) + EARLY * outline.pace + max((fit.size for fit in fits), default=0.0)
    )
    waves = np.geomspace(1, 1e8) / wave_range.detail
    if outline.is_singular and (weaker := waves[gaussians(waves**2) < strength]).size:
        layer = float(1 / weaker[-1])
        # On a torus, with smooth data and uniform coefficients, u has only the waves of its data.
        diffusivity = outline.diffusivity
        if is_smooth and not (outline.coefficients or (diffusivity and diffusivity.varies)):
            layer = max(layer, min(wave_range.detail, _shortest_wave(data, domain.extents)))
        wave_range = replace(wave_range, detail=layer)
        gaussians = as_gaussians(parts, wave_range, allowed.symbol)
    fractional = tuple(part for part in parts if isinstance(part, Fractional))
    others = [part for part in parts if part not in fractional]
    rest = as_gaussians(others, wave_range, allowed.symbol)
    directed = tuple(part for part in parts if isinstance(part, Gaussian) and not part.is_radial)
    model = replace(
        outline, gaussians=gaussians, directed=directed, fractional=fractional, others=rest
    )
    narrow_time = _narrow_time(model, wave_range.detail, allowed.corners, has_corners=not is_smooth)
    return replace(model, narrow_time=narrow_time)


def _shortest_wave(data: Sequence[Separated], extents: Sequence[float]) -> float:
    """The length of the shortest wave that the data's panels hold, however faint."""
    axes = (axis for function in data for axis in zip(function.grid, extents, strict=True))
    lengths = (float(panels.edges.diff().min()) * extent for panels, extent in axes)
    return min(lengths, default=math.inf) / PANEL_WAVES


def _narrow_time(model: JumpModel, detail: float, allowed: float, *, has_corners: bool) -> float:
    """Up to which t the solution does not feel that Gaussians couple the axes.

    They do so within √t of where two faces meet, and there the solution is about ψ(1/√t)^−½. Data
    with a fine `detail` feel them everywhere, as the term (t |ξ|²)² of the symbol.
    """
    gaussians, boxes, found = model.gaussians, np.array(model.domain.boxes), 0.0
    shortest = np.diff(boxes).min()
    corners = 2 * len(boxes) * model.domain.dim * (model.domain.dim - 1) * has_corners
    fine = model.domain.dim * (4 * math.pi / detail) ** 2
    at_fine, *symbols = gaussians(np.array([fine, *(1 / t for t in gaussians.times)])).tolist()
    for time, weight, symbol in sorted(
        zip(gaussians.times, gaussians.weights, symbols, strict=True)
    ):
        height = (1 + symbol / model.stiffness) ** -0.5
        in_corners = CORNER_ERROR * height * math.sqrt(corners * time) / shortest
        in_details = model.domain.dim * weight * (time * fine) ** 2 / at_fine
        if weight < 0 or in_corners + in_details > allowed:
            break
        found = time
    return found
