"""The equation of a problem with an `operator`: L u + κ u = f, with L a sum of Gaussians."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ndtnn.equations.equation import (
    LEAST_ERROR,
    ROUNDING,
    Continuity,
    Equation,
    restored_domain,
    stored_boxes,
)
from ndtnn.equations.jumps.gaussian_sums import FINEST_WAVE, SAMPLES, fractional_symbol
from ndtnn.equations.jumps.symbol_fit import GaussianSum
from ndtnn.equations.softness import Network, lowest_rate
from ndtnn.equations.terms.jumps import BoundedJumps, UnboundedJumps
from ndtnn.equations.terms.laplacian import LocalDiffusion
from ndtnn.equations.terms.potential import Decay, Potential, Times
from ndtnn.equations.terms.term import Factor, Operator, Term
from ndtnn.problem.domain import Domain, volume
from ndtnn.problem.operators import Fractional
from ndtnn.tensors.algebra import norm
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.quadrature import Interval
from ndtnn.tensors.separated import Separated

EARLY = 30  # Times the pace: the reaction whose layers are those of a run's early times.
LEAST_GAP = 1e-4
GRADED = 200  # Times the lowest eigenvalue: what the shortest elements' entries pass on.
NARROW = 1e-9  # Of the shortest side: a Gaussian that stands for the Laplacian.
FINE = 100  # Half waves along the longest side.


@dataclass(frozen=True)
class JumpEquation(Equation):
    """`jumps` is L, in the problem's own units. κ is `reaction` plus the train `potential`.

    `exterior` is the constant outside the domain, or None if that is insulated. An exterior that
    varies counts as zero here, since it is part of the right-hand side.
    """

    is_singular: bool  # Whether L has a fractional part or a Laplacian.
    exterior: float | None
    reaction: float
    jumps: GaussianSum = field(default_factory=GaussianSum)
    potential: Separated | None = None
    potential_error: float = 0.0
    narrow_time: float = 0.0  # Gaussians up to this t act on each axis alone.
    least_potential: float = 0.0
    is_shifted: bool = False  # Whether it is solved for its modes.
    # What `jumps` was fitted to: these parts, and the sum of all others. It is not stored.
    fractional: tuple[Fractional, ...] = ()
    others: GaussianSum = field(default_factory=GaussianSum)

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "JumpEquation":
        potential = state["potential"] and Separated.from_state(state["potential"])
        plain = {key: state[key] for key in ("is_singular", "exterior", "reaction")}
        plain["narrow_time"] = state.get("narrow_time", 0.0)
        jumps = GaussianSum(*state["jumps"])
        return cls(restored_domain(state), **plain, jumps=jumps, potential=potential)

    def state(self) -> dict[str, Any]:
        return {
            "boxes": stored_boxes(self.domain.boxes),
            "is_singular": self.is_singular,
            "exterior": self.exterior,
            "reaction": self.reaction,
            "jumps": tuple(self.jumps),
            "narrow_time": self.narrow_time,
            "potential": self.potential and self.potential.state(),
        }

    def to(self, device: torch.device) -> "JumpEquation":
        return replace(self, potential=self.potential.to(device)) if self.potential else self

    @cached_property
    def terms(self) -> list[Term]:
        jumps, unit = self.jumps, self.stiffness
        terms: list[Term] = [
            LocalDiffusion([jumps.laplacian / (unit * it**2) for it in self.domain.extents]),
            Decay((self.reaction + jumps.escape) / unit),
        ]
        weights = [weight / unit for weight in jumps.weights]
        if weights and self.continuity is Continuity.EVERYWHERE:
            narrow = [time <= self.narrow_time for time in jumps.times]
            terms.append(UnboundedJumps(weights, self.sigmas, narrow))
        elif weights:
            insulating = self.domain.unit_boxes if self.exterior is None else None
            terms.append(BoundedJumps(weights, self.sigmas, insulating))
        if self.potential:
            terms.append(Potential(self.potential.times(1 / unit)))
        return terms

    @property
    def mass(self) -> Term:
        return Decay(1.0)

    @property
    def gap(self) -> float:
        longest = (math.pi / max(self.domain.extents)) ** 2
        return (
            float(np.ptp(self.jumps(self._lowest_wave + np.array([0, longest])))) / self.stiffness
            + LEAST_GAP
        )

    @cached_property
    def smoothing(self) -> float:
        fine = (FINE * math.pi / max(self.domain.extents)) ** 2
        rates = self.jumps(self._lowest_wave + np.array([0, fine]))
        return float(np.ptp(rates)) / (2 * self.stiffness)

    @cached_property
    def sigmas(self) -> list[tuple[float, ...]]:
        """Each Gaussian's standard deviation along each unit axis."""
        deviations = [math.sqrt(2 * time) for time in self.jumps.times]
        return [tuple(it / extent for it in deviations) for extent in self.domain.extents]

    @cached_property
    def stiffness(self) -> float:
        """About the lowest eigenvalue, if u is held outside."""
        return float(self.jumps(np.array(self._lowest_wave))) + self._typical_reaction

    def symbol(self, axis: int, wave: float) -> float:
        """What the terms multiply a smooth function by, once it has this wave along a unit axis."""
        s = self._lowest_wave + (wave / self.domain.extents[axis]) ** 2
        early = EARLY * self.pace
        whole = float(self.jumps(np.array(s))) + self._typical_reaction + early
        return whole / (self.stiffness + early)

    @property
    def continuity(self) -> Continuity:
        if not self.is_singular:
            return Continuity.NONE
        return Continuity.INSIDE if self.exterior is None else Continuity.EVERYWHERE

    @property
    def offset(self) -> float:
        return self.exterior or 0.0

    def with_offset(self, offset: float) -> "JumpEquation":
        return self if self.exterior is None else replace(self, exterior=offset)

    @property
    def fit_error(self) -> float:
        return math.hypot(self.jumps.error, self.potential_error)

    @property
    def is_steep_at_walls(self) -> bool:
        return bool(self.fractional) and not self.others.laplacian

    def fit_error_beside_walls(self, distances: Tensor) -> Tensor:
        """At the distance x from a wall, u is about ψ(1/x)^−½ for the symbol ψ.

        A misfit at a wave number ξ above 1/x acts as if the wall had moved by 1/ξ, so it counts
        1/(ξx) times.
        """
        errors = torch.zeros_like(distances)
        if (inside := distances > 0).any():
            ratios = np.geomspace(1, FINEST_WAVE, SAMPLES * round(math.log(FINEST_WAVE)))
            s = self._lowest_wave + (ratios / np.array(distances[inside].tolist())[:, None]) ** 2
            symbol = fractional_symbol(self.fractional, s) + self.others(s)
            misfits = np.abs(np.sqrt(np.abs(self.jumps(s)) / symbol) - 1) / ratios
            errors[inside] = errors.new_tensor(misfits.max(1))
        return errors

    @property
    def is_local(self) -> bool:
        return False

    @cached_property
    def rounding_error(self) -> float:
        cancelled = sum(map(abs, self.jumps.weights))
        if self.continuity is Continuity.EVERYWHERE:
            cancelled = sum(-weight for weight in self.jumps.weights if weight < 0)
        waves = self.stiffness - self._typical_reaction
        entries = cancelled + self._typical_reaction + waves * (GRADED if self.is_singular else 1)
        lost = ROUNDING * entries / self.stiffness
        return max(lost / max(self.softest, lost), LEAST_ERROR)

    @cached_property
    def softest(self) -> float:
        rate = float(self.jumps(np.array(self._lowest_wave)))
        # Modes are found with a shift of about that rate, and with no reaction the level is free.
        if self.exterior is None and not self.is_shifted and (self._typical_reaction or self.pace):
            rate = self._insulated_rate()
        return (rate + self.reaction + self.least_potential + self.pace) / self.stiffness

    @property
    def usual_softest(self) -> float:
        return 1.0

    @cached_property
    def hull_operator(self) -> Operator:
        """The operator, for a function on the bounding box that is zero between the boxes."""
        return self.operator_on([self.hull])

    @cached_property
    def filled(self) -> "JumpEquation":
        """The same equation on the bounding box."""
        return replace(self, domain=Domain((self.domain.bounds,)))

    def weight(self, axis: int, test: Interval = (0.0, 1.0)) -> Factor:
        return Times(test)

    def _insulated_rate(self) -> float:
        """The rate at which the potential drains an insulated domain, through all the jumps."""
        if not self.potential:
            return 0.0
        boxes, jumps = self.domain.unit_boxes, self.jumps
        widths = np.array(self.sigmas).reshape(self.dim, -1).T
        parts = [(w, Network(boxes, it)) for w, it in zip(jumps.weights, widths, strict=True)]
        if jumps.laplacian:
            width = NARROW * min(self.domain.extents)
            sigmas = width / np.array(self.domain.extents)
            parts.append((2 * jumps.laplacian / width**2, Network(boxes, sigmas, is_local=True)))
        links = np.sum([weight * part.links for weight, part in parts], 0).clip(min=0)
        evening = np.sum([weight * part.masses * part.slowest_waves for weight, part in parts], 0)
        reacting = np.array(Piecewise.cut_from(self.potential, boxes).integrals())
        drains = np.minimum(reacting, evening).clip(min=0)
        return lowest_rate(links, drains, np.array([*map(volume, boxes)]))

    @cached_property
    def _lowest_wave(self) -> float:
        return sum((math.pi / extent) ** 2 for extent in self.domain.extents)

    @cached_property
    def _typical_reaction(self) -> float:
        return self.reaction + (norm(self.potential) if self.potential else 0.0)
