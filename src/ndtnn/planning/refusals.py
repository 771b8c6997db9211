"""Runs that cannot work, refused before anything is trained."""

import math
from collections.abc import Mapping, Sequence

import torch

from ndtnn.adaptivity.schedules import Sizes
from ndtnn.equations.equation import Equation
from ndtnn.equations.paper.model import PaperModel
from ndtnn.equations.paper.uniform_quadrature import PANEL_ORDER, quadrature_error
from ndtnn.errors import InputError
from ndtnn.planning.feature_kinds import FeatureKind, GradedPolynomials, OnUniformQuadrature
from ndtnn.problem.boundary_value import LocalProblem
from ndtnn.problem.data import Coefficient, Datum, Samples
from ndtnn.problem.domain import Box, Domain, describe_box, describe_point
from ndtnn.problem.kernel import Kernel
from ndtnn.problem.manufactured import Combination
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


def check_kernel(equation: PaperModel, max_extent: float) -> None:
    """`max_extent` is over δ at s = 2; it is the extent over σ that costs."""
    kernel, sigmas, extent = equation.kernel, equation.sigmas, max(equation.domain.extents)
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
    links, nodes = sum(len(axis) for axis in equation.operator), features.nodes()
    entries = {
        "model.rank": 12 * equation.dim * width * core_rank + 6 * links * sizes.rank**2,
        "model.width": (3 * links + 8 * equation.dim * (features.depth - 1)) * width**2,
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
            table_rows(data, part, domain, random.device)
    else:
        survey(data, region, random.fork(region))


def check_sign(
    data: Coefficient, regions: Sequence[Region], random: Random, *, strictly: bool = False
) -> dict[Region, tuple[float, float]]:
    """Refuse a coefficient that is negative somewhere. Returns its range on each region."""
    if isinstance(data, float):
        return dict.fromkeys(regions, (data, data))
    ranges = {}
    for region in regions:
        if isinstance(data, Samples):
            row, largest = data.values.argmin(), float(data.values.max())
            least, point = float(data.values[row]), torch.from_numpy(data.points[row])
        else:
            least, point = lowest(data, region, random.fork(region))
            largest = full_survey(data, region, random.fork(region)).highest
        if least < -ZERO * largest or (strictly and least <= ZERO * largest):
            raise InputError(
                f"{data.name} is {least:.3g} at {describe_point(point)}; "
                f"it must be {'above 0' if strictly else '0 or more'}"
            )
        ranges[region] = least, largest
    return ranges


def check_reaction(
    problem: LocalProblem, kernel: Kernel, conductivities: tuple[float, float], random: Random
) -> None:
    """A reaction that varies must stay below c·a, or the energy may have no minimum."""
    reaction, conductivity = problem.reaction, problem.conductivity
    regions = [Region(box) for box in problem.domain.boxes]
    largest = max(high for _, high in check_sign(reaction, regions, random).values())
    if isinstance(reaction, float) or (ratio := largest / conductivities[0]) < kernel.stiffness:
        return
    if isinstance(reaction, Datum) and isinstance(conductivity, Datum):
        quotient = Combination(
            reaction.name, lambda *at: -reaction(*at) / conductivity(*at), reaction
        )
        ratio = -min(lowest(quotient, it, random.fork(it))[0] for it in regions)
    if ratio >= kernel.stiffness:
        raise InputError(
            f"{reaction.name} varies, and reaches {ratio:.3g} times the conductivity, which is too "
            f"much for delta={kernel.delta:g}; "
            f"use delta={kernel.s / math.sqrt(2 * ratio):.2g} or less"
        )


def check_served(unserved: Mapping[str, tuple[object, str]], beside: str) -> None:
    """`unserved` has, for each setting, whether it was given and why it cannot be."""
    for key, (is_given, reason) in unserved.items():
        if is_given:
            raise InputError(f"{key} is not served with {beside}: {reason}; leave it out")


def no_unique_solution(box: Box, fault: str, cure: str) -> InputError:
    return InputError(
        f"no unique solution: reaction is 0, and the piece of the domain that holds "
        f"{describe_box(box)} {fault}; give it {cure}, or a reaction above 0"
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
