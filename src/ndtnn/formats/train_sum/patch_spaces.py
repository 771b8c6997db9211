"""The functions that vanish outside one patch of a union, and the load that others put on them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.equations.jumps.model import JumpEquation
from ndtnn.problem.domain import Box
from ndtnn.spaces.frames import Frame, dual_of, frame_of
from ndtnn.spaces.projection import AxisOperator, ProjectedEquation, Projector, TestedAxis
from ndtnn.spaces.space import Space
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.cores import change_basis, flip
from ndtnn.tensors.quadrature import Interval
from ndtnn.tensors.separated import Separated


class PatchSpaces:
    """All patches take their functions from one continuous basis on the bounding box."""

    def __init__(
        self, equation: JumpEquation, features: Sequence[AxisFunctions], load: Separated
    ) -> None:
        self.continuity, self.load, projector = equation.continuity, load, Projector()
        framed = cache(lambda it: frame_of(it, (), self.continuity))
        self.frames: list[Frame] = [framed(it) for it in features]
        bases = [it.basis for it in self.frames]
        self.operators = list(map(projector.links, equation.hull_operator, bases, bases))
        self.masses = [projector.factor(equation.weight(0), it, it) for it in bases]
        self.on = cache(self._on)

    def pulled(self, patch: Box, others: Sequence[Separated]) -> Space:
        """The patch's space, with the load b − A Σ others."""
        space = self.on(patch)
        pulls = [self._pulls(space, it) for it in others]
        loads = [
            Pulled(own, rest) for own, *rest in zip(space.projected.loads, *pulls, strict=True)
        ]
        return Space(space.axes, ProjectedEquation(space.projected.operators, loads))

    def _pulls(self, space: Space, u: Separated) -> list["Pull"]:
        cores = [
            change_basis(frame.dual @ lines.on(frame.basis.panels), core)
            for frame, lines, core in zip(self.frames, u.lines, u.cores, strict=True)
        ]
        cores[0] = -u.scale * cores[0]
        return list(map(Pull, self.operators, cores, (it.output for it in space.axes)))

    def _on(self, patch: Box) -> Space:
        made: dict[object, tuple[Frame, AxisOperator, Tensor, Tensor]] = {}
        axes = []
        given = zip(self.frames, self.operators, self.masses, patch, strict=True)
        for frame, operator, mass, interval in given:
            if (key := (id(operator), interval)) not in made:  # Axes that are alike share the work.
                made[key] = _within(frame.basis, operator, mass, interval)
            axes.append(made[key])
        frames, operators, masses, profiles = map(list, zip(*axes, strict=True))
        return Space.of(frames, operators, masses, profiles, self.continuity, self.load)


class Pull(NamedTuple):
    """One axis of the operator's image of a train. Its rank is the states' times the train's."""

    operator: AxisOperator
    core: Tensor  # (R, m, R′), in the common basis
    tests: Tensor  # (m, m′): the test functions in that basis

    @property
    def ranks(self) -> tuple[int, int]:
        before, after = self.operator.states
        return before * self.core.shape[0], after * self.core.shape[2]

    def flipped(self) -> "Pull":
        return Pull(self.operator.flipped(), flip(self.core), self.tests)

    def opened(self, before: Tensor) -> Tensor:
        """(r, states · R) -> (r, m′, states′ · R′)."""
        operator, (rank, size, _) = self.operator, self.core.shape
        states = before.unflatten(1, (-1, rank)).transpose(0, 1) @ self.core.mT.flatten(1)
        rows = states.view(len(states), -1, size)
        images = rows.new_zeros(operator.states[1], *rows.shape[1:])
        for matrix, source, target in zip(*operator[:3], strict=True):
            images[target].addmm_(rows[source], matrix)
        return (images @ self.tests).unflatten(1, (len(before), -1)).permute(1, 3, 0, 2).flatten(2)


class Pulled(NamedTuple):
    """One axis of a load plus some pulls, whose environments stand side by side."""

    load: TestedAxis
    pulls: Sequence[Pull]

    def flipped(self) -> "Pulled":
        return Pulled(self.load.flipped(), [it.flipped() for it in self.pulls])

    def opened(self, before: Tensor) -> Tensor:
        ranks = [it.ranks[0] for it in self.pulls]
        before = before.expand(-1, max(before.shape[1], 1 + sum(ranks)))
        own, *rest = before.split([before.shape[1] - sum(ranks), *ranks], 1)
        return torch.cat([self.load.opened(own), *map(Pull.opened, self.pulls, rest)], 2)

    def extend(self, before: Tensor, core: Tensor) -> Tensor:
        return core.flatten(0, 1).T @ self.opened(before).flatten(0, 1)

    def between(self, before: Tensor, after: Tensor) -> Tensor:
        opened = self.opened(before)
        return opened @ after.expand(-1, opened.shape[2]).T


def _within(
    basis: AxisFunctions, operator: AxisOperator, mass: Tensor, interval: Interval
) -> tuple[Frame, AxisOperator, Tensor, Tensor]:
    """For the functions that vanish outside an interval: their frame, matrices and smoothest."""
    (low, high), inside = interval, basis.panels.mask(interval)
    first, last = (~basis.values[inside == 0].any(0)).nonzero()[[0, -1], 0].tolist()
    part = slice(first, last + 1)
    own = replace(basis, values=basis.values[:, part])
    output = torch.eye(len(mass), dtype=mass.dtype, device=mass.device)[:, part]
    frame = Frame(own, dual_of(own), output, [slice(0, last + 1 - first)])
    wave = inside * (math.pi * (basis.panels.nodes - low) / (high - low)).sin()
    matrices = operator.matrices[:, part, part]
    return frame, operator._replace(matrices=matrices), mass[part, part], frame.dual @ wave
