"""The scales of a model with an `operator`, from its symbol."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ndtnn.equations.jumps.drainage import open_rate, undrained_groups
from ndtnn.equations.jumps.gaussian_sums import FINEST_WAVE, SAMPLES, fractional_symbol
from ndtnn.equations.jumps.mean_field import mixing_rate
from ndtnn.equations.scales import LEAST_ERROR, ROUNDING, WAVES, Scales, parabola
from ndtnn.problem.boundary import End
from ndtnn.tensors.separated import Separated

if TYPE_CHECKING:
    from ndtnn.equations.jumps.model import JumpModel

LEAST_GAP = 1e-4  # A kernel far wider than the domain has a flat symbol, and so no gap at all.
GRADED = 200  # Times the lowest eigenvalue: the rounding that the shortest elements pass on.
FINE = 100  # Half waves along the longest side, in a fine detail.


@dataclass(frozen=True, eq=False)
class JumpScales(Scales):
    model: "JumpModel"

    @property
    def gap(self) -> float:
        return self._rise(half_waves=1) + LEAST_GAP

    @cached_property
    def smoothing(self) -> float:
        return self._rise(half_waves=FINE) / 2

    @cached_property
    def softest(self) -> float:
        model = self.model
        if model.resonance.distance:
            return model.resonance.distance / model.stiffness
        rate = model.rate(model.lowest_wave)
        # Modes are found with a shift of about that rate.
        if (model.exterior is None or model.boundary.free) and not model.is_shifted:
            rate = open_rate(model)
        rate = model.flow.lowest_rate(rate)
        is_diffusive = not (model.families or model.is_hyperbolic)
        if model.floating and model.velocity.transport and self.keeps_mass and is_diffusive:
            rate = min(rate, mixing_rate(model))
        rate = rate + max(model.reaction, 0) + model.least_potential + model.pace
        return rate / model.stiffness

    @property
    def usual_softest(self) -> float:
        return 1.0

    @property
    def lowest_eigenvalue(self) -> float | None:
        """A uniform Laplacian's lowest mode on a box has a quarter wave for each wall."""
        model, boundary = self.model, self.model.boundary
        varies = model.diffusivity or model.potential or model.capacity.shape or model.transfers
        is_box = len(model.domain.boxes) == 1 and boundary.is_product
        if varies or model.families or model.velocity or not is_box:
            return super().lowest_eigenvalue
        sides = enumerate(model.domain.extents)
        waves = (boundary.ends(axis).count(End.ZERO) * math.pi / (2 * side) for axis, side in sides)
        return (model.rate(sum(wave**2 for wave in waves)) + model.reaction) / model.stiffness

    @property
    def is_slow(self) -> bool:
        diffusivity = self.model.diffusivity
        return diffusivity is not None and diffusivity.interfaces.has_corners

    @cached_property
    def rounding_error(self) -> float:
        model = self.model
        reacting = model.typical_reaction / model.stiffness
        jumping = (1 - reacting) * (GRADED if model.is_singular else 1)
        jumping *= model.diffusivity.contrast if model.diffusivity else 1
        lost = ROUNDING * (self.cancellation + reacting + jumping)
        return max(lost / max(self.softest, lost), model.interfaces.least_error, LEAST_ERROR)

    @property
    def cancellation(self) -> float:
        """`UnboundedJumps` integrates I − G as one factor, so there only negative weights count."""
        is_held = self.model.extends_by_zero
        weights = [weight for weight in self.model.gaussians.weights if weight < 0 or not is_held]
        weights += [part.weight for part in self.model.directed]
        weights += [horizon.rate_on_a_line for horizon in self.model.horizons]
        return sum(map(abs, weights)) / self.model.stiffness

    @property
    def fit_error(self) -> float:
        model = self.model
        return model.resonance.magnification * math.hypot(
            model.gaussians.error,
            model.potential_error,
            model.capacity.error,
            model.transfers.error,
            model.diffusivity.error if model.diffusivity else 0.0,
            self._drift_error,
        )

    @property
    def _drift_error(self) -> float:
        """A misfit δb acts as the source δb·∇u, which the equation damps by its symbol."""
        model = self.model
        if not model.velocity:
            return 0.0
        waves = WAVES[math.pi * FINE >= WAVES] / max(model.domain.extents)
        squares = model.lowest_wave + waves**2
        rates = model.gaussians(squares) + max(model.reaction + model.pace, 0.0)
        rates += model.flow.flushing * np.sqrt(squares / squares[0])
        gain = float(np.max(np.sqrt(squares) / rates)) if rates.all() else 0.0
        return model.velocity.misfit * gain

    def fit_error_beside_a_lift(self, share: float) -> float:
        """The fit of the fractional parts acts on the unknown alone."""
        model = self.model
        own = model.gaussians.error - model.without_fractional.gaussians.error
        own *= model.resonance.magnification
        return math.sqrt(max(self.fit_error**2 - own**2, 0) + (share * own) ** 2)

    @property
    def is_steep_at_walls(self) -> bool:
        return bool(self.model.fractional) and not self.model.others.laplacian

    @property
    def is_smooth_at_calm_walls(self) -> bool:
        model = self.model
        is_local = not (model.fractional or model.is_hyperbolic or model.interfaces.places)
        return bool(model.velocity) and is_local and len(model.domain.boxes) == 1

    def fit_error_beside_walls(self, distances: Tensor) -> Tensor:
        """At the distance x from a wall, u is about ψ(1/x)^−½ for the symbol ψ.

        A misfit at a wave number ξ above 1/x acts as if the wall had moved by 1/ξ, so it counts
        1/(ξx) times.
        """
        model, errors = self.model, torch.zeros_like(distances)
        if (inside := distances > 0).any():
            ratios = np.geomspace(1, FINEST_WAVE, SAMPLES * round(math.log(FINEST_WAVE)))
            s = model.lowest_wave + (ratios / np.array(distances[inside].tolist())[:, None]) ** 2
            symbol = fractional_symbol(model.fractional, s) + model.others(s)
            misfits = np.abs(np.sqrt(np.abs(model.gaussians(s)) / symbol) - 1) / ratios
            errors[inside] = errors.new_tensor(misfits.max(1))
        return errors

    @property
    def potentials(self) -> list[Separated]:
        model = self.model
        if not model.potential:
            return []
        potential = model.potential.times(1 / model.stiffness)
        return [potential.within(box) for box in model.domain.unit_boxes]

    def dispersion(self, axis: int) -> tuple[np.ndarray, np.ndarray]:
        model, extent = self.model, self.model.domain.extents[axis]
        gaussians = model.along(axis)
        if model.is_singular:
            symbol = np.maximum.accumulate(gaussians(model.lowest_wave + (WAVES / extent) ** 2))
            return WAVES, (symbol - symbol[0]) / model.stiffness
        curvature = sum(
            float(np.dot(own.weights, np.square(own.sigmas[axis]) + own.shifts[axis] ** 2)) / 2
            for own in model.families
        )
        return parabola(curvature / model.stiffness, model.jump_rate / model.stiffness)

    @property
    def is_conservative(self) -> bool:
        model = self.model
        is_even = (
            all(family.symmetric for family in model.families) and not model.velocity.transport
        )
        return model.is_insulated and is_even and not (model.reaction or model.potential)

    @property
    def keeps_mass(self) -> bool:
        model = self.model
        is_closed = model.is_insulated and not (model.is_hyperbolic and model.boundary.free)
        return is_closed and not (model.reaction or model.potential or model.velocity.advection)

    @property
    def zero_modes(self) -> int:
        return len(undrained_groups(self.model))

    def _rise(self, half_waves: int) -> float:
        """What so many half waves along one axis add, at the least, to the lowest eigenvalue."""
        model = self.model
        sides = {(side, model.along(axis)) for axis, side in enumerate(model.domain.extents)}
        waves = ((np.array([0, half_waves * math.pi / side]), symbol) for side, symbol in sides)
        rise = min(np.ptp(symbol(model.lowest_wave + own**2)) for own, symbol in waves)
        return float(rise) / model.stiffness
