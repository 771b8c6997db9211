"""What drains a solution that no exterior encloses: walls, Robin faces and a reaction."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ndtnn.equations.cells import coupled_groups, holders
from ndtnn.equations.softness import Network, lowest_rate
from ndtnn.equations.terms.jumps import BoundedJumps
from ndtnn.problem.domain import volume
from ndtnn.surrogates.region import Region
from ndtnn.tensors.piecewise import Piecewise

if TYPE_CHECKING:
    from ndtnn.equations.jumps.model import JumpModel

NARROW = 1e-9  # Of the shortest side: a Gaussian that stands for the Laplacian.
MOST_WAVES = 10_000  # Around a period, that are tried for one which a shift leaves in place.


def undrained_groups(model: "JumpModel") -> tuple[tuple[int, ...], ...]:
    """The numbers of the boxes in each group that is coupled to no other, and loses nothing."""
    domain, boxes = model.domain, model.domain.unit_boxes
    if model.exterior is not None or model.reaction:
        return ()
    if model.families:
        groups = coupled_groups(boxes, np.max([own.spreads for own in model.families], 0).tolist())
    else:
        groups = [tuple(map(domain.boxes.index, piece)) for piece in domain.components()]
    hosts = [domain.unit_box(region.box) for region in Region.of_faces(model.boundary.walls)]
    hosts += [host for host, _, _ in model.transfers.faces()]
    drained = {*holders(hosts, boxes), *model.scales.reacting_boxes}
    return tuple(filter(drained.isdisjoint, groups))


def open_rate(model: "JumpModel") -> float:
    """About the lowest eigenvalue, less any uniform reaction, if not all faces are walls."""
    escaping = 0.0
    if model.exterior is not None:
        escaping = model.rate(model.lowest_wave) - model.gaussians.laplacian * model.lowest_wave
    is_drained = model.boundary.walls or model.transfers or model.potential or model.floating
    is_diffusive = model.families or model.gaussians.laplacian
    return escaping + (_drained_rate(model) if is_drained and is_diffusive else 0.0)


def _drained_rate(model: "JumpModel") -> float:
    """The part of `open_rate` that does not come from jumps to the exterior.

    A floating group is drained by its constraint, at the rate of the model's stiffness.
    """
    domain, boxes = model.domain, model.domain.unit_boxes
    volumes, drains = np.array([*map(volume, boxes)]), np.zeros(len(boxes))
    networks = [
        (weight, Network(boxes, _mixing_widths(sigmas, own), periodic=model.periodic))
        for own in model.families
        for weight, *sigmas in zip(own.weights, *own.sigmas, strict=True)
    ]
    if nu := model.gaussians.laplacian:
        width = NARROW * min(domain.extents)
        ratios = [model.along(axis).laplacian / nu for axis in range(domain.dim)]
        local = Network(boxes, width * np.sqrt(ratios) / domain.extents, is_local=True)
        networks.append((weight := 2 * nu / width**2, local))
        faces = [*model.transfers.faces()]
        for region in Region.of_faces(model.boundary.walls):
            axes = [abs(normal) - 1 for normal in region.normals]
            faces.append((domain.unit_box(region.box), axes, math.inf))
        for host, axes, rate in faces:
            pulls = [(axis, rate / domain.extents[axis] / weight) for axis in axes]
            drains += weight * local.drains(host, pulls, 1.0)
    conductances = np.sum([w * network.conductances for w, network in networks], 0).clip(min=0)
    mixing = np.sum([w * network.masses * network.slowest_waves for w, network in networks], 0)
    inside = np.zeros(len(boxes))
    if model.potential:
        inside += Piecewise.cut_from(model.potential, boxes).integrals()
    for group in model.floating:
        largest = max(group, key=volumes.__getitem__)
        inside[largest] = model.stiffness * volumes[largest]
    rate = lowest_rate(conductances, drains + np.minimum(inside, mixing).clip(min=0), volumes)
    return min(rate, trapped_rate(model))


def trapped_rate(model: "JumpModel") -> float:
    """About the rate at which mass leaves the insulated faces that a shift has carried it to.

    From there, only the jumps in a Gaussian's far tail land in the domain.
    """
    least, extents = math.inf, model.domain.extents
    for trap in (part for part in model.directed if model.exterior is None):
        axes = [axis for axis, m in enumerate(trap.shift) if m and axis not in model.periodic]
        rate = model.flow.typical_rate + sum(
            model.along(axis).laplacian / min(abs(trap.shift[axis]), extents[axis]) ** 2
            for axis in axes
        )
        for own in model.families:
            outwards = (np.sign(trap.shift[i]) * own.shifts[i] / own.sigmas[i][0] for i in axes)
            rate += sum(own.weights) * math.prod(math.erfc(max(z, 0) / 2**0.5) for z in outwards)
        if potential := model.potential:
            corner = potential.cores[0].new_tensor([trap.shift]).sign() / 2 + 0.5
            rate += max(float(potential(corner)), 0)
        least = min(least, rate) if axes else least
    return least


def _mixing_widths(sigmas: Sequence[float], jumps: BoundedJumps) -> np.ndarray:
    """The deviations of a Gaussian without a shift that evens each axis out about as fast.

    Around a period, a shift moves some wave nearly onto itself, and that one decays most slowly.
    """
    widths = np.hypot(sigmas, jumps.shifts)
    for axis in (axis for axis in jumps.periodic if jumps.shifts[axis]):
        waves = 2 * math.pi * np.arange(1, MOST_WAVES)
        turns = 2 * np.sin(waves * jumps.shifts[axis] / 2)
        widths[axis] = np.hypot(waves * sigmas[axis], turns).min() / waves[0]
    return np.asarray(widths)
