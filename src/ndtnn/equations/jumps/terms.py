"""The terms of a model with an `operator`."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ndtnn.equations.terms.horizon import HorizonJumps
from ndtnn.equations.terms.jumps import BoundedJumps, UnboundedJumps, split_by_symmetry
from ndtnn.equations.terms.laplacian import LocalDiffusion
from ndtnn.equations.terms.potential import Decay, Potential
from ndtnn.equations.terms.robin import Robin
from ndtnn.equations.terms.term import Term

if TYPE_CHECKING:
    from ndtnn.equations.jumps.model import JumpModel


def terms_of(model: "JumpModel") -> tuple[Term, ...]:
    """Each is divided by the model's stiffness."""
    gaussians, unit, extents = model.gaussians, model.stiffness, model.domain.extents
    nu = gaussians.laplacian - (model.diffusivity.isotropic if model.diffusivity else 0.0)
    terms: list[Term] = [
        LocalDiffusion([nu / (unit * side**2) for side in extents]),
        Decay((model.reaction + gaussians.escape) / unit),
    ]
    families = [replace(own, weights=[w / unit for w in own.weights]) for own in model.families]
    if gaussians.weights and model.extends_by_zero:
        radial, narrow = families.pop(0), [time <= model.narrow_time for time in gaussians.times]
        terms.append(UnboundedJumps(radial.weights, model.sigmas, narrow, model.periodic))
    terms += [term for family in families for term in split_by_symmetry(family)]
    if model.diffusivity:
        terms.append(model.diffusivity.term(extents, unit))
    if model.transfers:
        terms.append(Robin([rate.times(1 / unit) for rate in model.transfers.rates]))
    if model.potential:
        terms.append(Potential(model.potential.times(1 / unit)))
    if model.velocity:
        terms += [model.velocity.term(extents, unit), *model.flow.terms()]
    return tuple(terms)


def jump_families(model: "JumpModel") -> list[BoundedJumps]:
    """The radial Gaussians together, then each directed Gaussian, then each horizon."""
    domain, weights, periodic = model.domain, model.gaussians.weights, model.periodic
    insulating = domain.unit_boxes if model.exterior is None and not model.is_torus else None
    radial = BoundedJumps(weights, model.sigmas, insulating, (0.0,) * domain.dim, periodic)
    families = [radial] if weights else []
    for part in model.directed:
        deviations, shifts = (np.array([part.deviations, part.shift]) / domain.extents).tolist()
        sigmas = [(deviation,) for deviation in deviations]
        families.append(replace(radial, weights=[part.weight], sigmas=sigmas, shifts=shifts))
    for horizon in model.horizons:
        density = horizon.density(domain.extents[0])
        sigmas = [(density.deviation_on_a_line,)]
        families.append(
            HorizonJumps(
                [horizon.rate_on_a_line], sigmas, insulating, (0.0,), periodic, density=density
            )
        )
    return families
