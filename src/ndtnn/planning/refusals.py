"""Runs that cannot work, refused before anything is trained."""

import math

import torch

from ndtnn.adaptivity.schedules import Sizes
from ndtnn.equations.equation import Equation
from ndtnn.equations.paper.model import PaperModel
from ndtnn.equations.paper.uniform_quadrature import PANEL_ORDER, quadrature_error
from ndtnn.errors import InputError
from ndtnn.planning.feature_kinds import FeatureKind, GradedPolynomials, OnUniformQuadrature
from ndtnn.problem.case import Case
from ndtnn.problem.cells import Cells
from ndtnn.problem.data import Datum, Samples
from ndtnn.problem.domain import Domain, describe_point
from ndtnn.problem.kernel import Kernel
from ndtnn.problem.manufactured import Combination
from ndtnn.problem.roles import Role, Sign
from ndtnn.surrogates.lowest import lowest
from ndtnn.surrogates.region import Region
from ndtnn.surrogates.samples import table_rows
from ndtnn.surrogates.survey import full_survey, survey
from ndtnn.tensors.memory import available_bytes
from ndtnn.tensors.random import Random

MAX_SIGMA_OVER_EXTENT = 100
MAX_LOST_DIGITS = 100
ZERO = 1e-12  # Of a coefficient's largest value.
MAX_QUADRATURE_ERROR = 1e-5


def check_kernel(model: PaperModel, max_extent: float) -> None:
    """`max_extent` is over δ at s = 2; it is the extent over σ that costs."""
    kernel, sigmas, extent = model.kernel, model.sigmas, max(model.domain.extents)
    setting = f"delta={kernel.delta:g} with kernel.s={kernel.s:g}"
    ratio = extent / kernel.delta * kernel.s / 2
    if ratio > max_extent * (1 + 1e-9):
        other = ", or ALS on polynomials with no width or quadrature set"
        raise InputError(
            f"{setting} is too small for this domain: its extent over delta passes the limit of "
            f"{max_extent:.0f}; use delta={kernel.delta * ratio / max_extent:.3g} or more"
            f"{other if ratio <= GradedPolynomials.max_extent else ''}"
        )
    # A kernel wider than the domain has little mass inside it, and d such factors underflow.
    masses = (math.erf(1 / (sigma * math.sqrt(8))) for sigma in sigmas)
    lost_digits = -sum(math.log10(mass) for mass in masses)
    if min(sigmas) > MAX_SIGMA_OVER_EXTENT or lost_digits > MAX_LOST_DIGITS:
        raise InputError(
            f"{setting} is far wider than the domain, whose extent is {extent:g}; "
            f"give delta in the domain's units, such as delta={extent / 20:g}"
        )


def check_memory(
    equation: Equation, features: FeatureKind, sizes: Sizes, core_rank: int, device: torch.device
) -> None:
    """Name the setting behind the largest arrays. A core has `core_rank` entries a feature."""
    width = features.usual_width(sizes.digits)
    blocks, nodes = sum(len(axis) for axis in equation.operator), features.nodes()
    entries = {
        "model.rank": 12 * equation.dim * width * core_rank + 6 * blocks * sizes.rank**2,
        "model.width": (3 * blocks + 8 * equation.dim * (features.depth - 1)) * width**2,
        "quadrature.subintervals": 8 * equation.dim * nodes * width,
    }
    available = available_bytes(device)
    if (needed := 8 * sum(entries.values())) > available:
        key = max(entries, key=entries.__getitem__)
        raise InputError(
            f"{key}: rank {sizes.rank}, width {width} and {nodes:.0f} nodes an axis need about "
            f"{needed / 1e9:.3g} GB, and {available / 1e9:.3g} GB are free; "
            f"lower {key} or raise delta"
        )


def check_datum(data: Datum | Samples, region: Region, domain: Domain, random: Random) -> None:
    """Refuse a datum that is not finite, and a table that misses its region."""
    if isinstance(data, Samples):
        for part in region.each_face():
            table_rows(data, part.in_space, domain, random.device)
    else:
        survey(data, region, random.fork(region))


def check_sign(
    data: Datum | Samples, region: Region, sign: Sign, random: Random
) -> tuple[float, float]:
    """Refuse a coefficient of the wrong sign. Returns its least and largest value."""
    if isinstance(data, Samples):
        row, largest = data.values.argmin(), float(data.values.max())
        least, point = float(data.values[row]), torch.from_numpy(data.points[row])
    elif isinstance(data, Cells):
        least, point, largest = data.extremes(region.box, region.normals)
    else:
        least, point = lowest(data, region, random.fork(region))
        largest = full_survey(data, region, random.fork(region)).highest
    if not sign.allows(least, ZERO * largest):
        raise InputError(
            f"{data.name} is {least:.3g} at {describe_point(point)}; it must be {sign.value}"
        )
    return least, largest


def check_reaction(case: Case, kernel: Kernel, ratio: float, random: Random) -> None:
    """A reaction that varies must stay below c·a, or the energy may have no minimum.

    `ratio` is the largest reaction over the least conductivity.
    """
    reaction, conductivity = case.materials[Role.REACTION], case.materials[Role.CONDUCTIVITY]
    if isinstance(reaction, float) or ratio < kernel.stiffness:
        return
    if isinstance(reaction, Datum) and isinstance(conductivity, Datum):
        quotient = Combination(
            reaction.name, lambda *at: -reaction(*at) / conductivity(*at), reaction
        )
        regions = map(Region, case.domain.boxes)
        ratio = -min(lowest(quotient, region, random.fork(region))[0] for region in regions)
    if ratio >= kernel.stiffness:
        raise InputError(
            f"{reaction.name} varies, and reaches {ratio:.3g} times the conductivity, which is too "
            f"much for delta={kernel.delta:g}; "
            f"use delta={kernel.s / math.sqrt(2 * ratio):.2g} or less"
        )


def check_quadrature(features: OnUniformQuadrature) -> None:
    chosen, equation, default = features.chosen, features.equation, features.default_quadrature
    if features.quadrature is default:
        return
    if quadrature_error(equation.layers, features.quadrature) > MAX_QUADRATURE_ERROR:
        raise InputError(
            f"quadrature.subintervals={chosen.subintervals} with quadrature.points={chosen.points} "
            f"is too coarse for delta={equation.model.delta:g}; leave both out, or use "
            f"{max(len(panels.edges) - 1 for panels in default)} subintervals of "
            f"{PANEL_ORDER} points"
        )
