"""Picard's iteration for a time step whose linear part has an exact and cheap inverse.

An iteration evaluates the sources and applies that inverse, which costs less than one of GMRES
inside Newton's method. With Anderson's acceleration, it takes no more iterations than GMRES does.
"""

import math
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from ndtnn.linalg.anderson import Anderson
from ndtnn.linalg.conjugate_gradients import Iterated
from ndtnn.linalg.pencil import Effort
from ndtnn.systems.nonlinear import NEAR, STALLED, Newton
from ndtnn.systems.sources import Linearisation
from ndtnn.systems.time_step import TYPICAL_RATE, TimeStep
from ndtnn.tensors.precision import NOISE

DEPTH = 6  # Older iterates say little, as the sources' slopes have changed since.


class Picard(Newton):
    """On a pencil with `resolvents`. Newton's method takes over if the iteration stalls."""

    linear: TimeStep

    def solve(self, start: Tensor, effort: Effort) -> Iterated:
        block, error = self._iterated(start, effort)
        if self.reached:
            return Iterated(block - start, True, error)
        block = block if error < NEAR * self.size(block) else start
        found = super().solve(block, effort)
        return found._replace(solution=found.solution + (block - start))

    def _iterated(self, block: Tensor, effort: Effort) -> tuple[Tensor, float]:
        """The last block and its error. If that is small enough, the sources are `reached`."""
        sources, step = self.sampled.at(block), self.linear
        shift = self._shift(sources)
        image_of, is_anchored = self._map(shift, None), False
        mixing = Anderson(block, min(DEPTH, effort.max_iterations // 2))
        # Where the sources have no slope, the shift makes the residual understate the error.
        hidden = 1 + max(shift, 0) * step.length / TYPICAL_RATE
        share, goal, unit, errors = max(effort.enough, NOISE), math.inf, 0.0, list[float]()
        while len(errors) < effort.max_iterations and not effort.deadline.passed:
            length = mixing.add(block, image := image_of(sources))
            # The step's own norm is costly. It is taken once, to scale the Euclidean lengths.
            unit = unit or hidden * self.norm(image - block) / (length or 1)
            errors.append(error := unit * length)
            if error <= goal:  # The solution's size may differ much from the guess's.
                goal = (share if is_anchored else math.sqrt(share)) * self.size(image)
            if is_anchored and error <= goal < math.inf:
                self.reached = sources
                return image, error
            is_stuck = len(errors) > DEPTH and error > STALLED * max(errors[-1 - DEPTH : -1])
            if is_stuck or not 0 < error < math.inf:
                return block, error
            sources = self.sampled.at(block := mixing.mixed())
            if not is_anchored and error <= goal:  # Half of the digits are found.
                image_of, is_anchored = self._map(shift, block), True
        return block, errors[-1] if errors else math.inf

    def _shift(self, sources: Linearisation) -> float:
        """Minus the sources' mean slope, as far as the shifted step stays far from singular."""
        slopes, step = sources.slopes(None).mean(0, keepdim=True), self.linear
        rise = self.sampled.nodes(None).load(slopes).sum() / self._masses.sum()
        return max(-float(rise), step.rate - TYPICAL_RATE / 2 / step.length)

    @cached_property
    def _masses(self) -> Tensor:
        """(1, n): M's diagonal."""
        return self.pencil.mass(self.loads.new_ones(1, self.pencil.size))

    def _map(self, shift: float, anchor: Tensor | None) -> Callable[[Linearisation], Tensor]:
        """Solves the step with the sources known, and shift · M added to both of its sides.

        The time derivative's eigenvectors magnify rounding, which then grows wherever u is faint
        and unstable. So it solves only for the difference from an `anchor`, if there is one.
        """
        step, pencil, rule = self.linear, self.pencil, self.linear.rule
        assert pencil.resolvents
        # In the time derivative's eigenvectors, the equations are length · (A + one of these · M).
        inverse = pencil.resolvents(rule.rates / step.length - step.rate + shift)
        into = torch.cat([rule.into.real, rule.into.imag]) / step.length
        back = torch.cat([rule.back.real, -rule.back.imag], 1)
        known, masses = step.shares @ self.loads, step.length * shift * self._masses
        if anchor is not None:
            known = step.residual(pencil, self.loads, anchor) - masses * anchor

        def image_of(sources: Linearisation) -> Tensor:
            load = torch.addcmul(known, masses, sources.block).add_(sources.load)
            solved = inverse(torch.complex(*(into @ load).chunk(2)))
            image = back @ torch.cat([solved.real, solved.imag])
            return image if anchor is None else image.add_(anchor)

        return image_of
