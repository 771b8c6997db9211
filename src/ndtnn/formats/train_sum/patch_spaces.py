"""The functions that vanish outside one patch of a union, and the load that others put on them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.equations.equation import Equation
from ndtnn.formats.train.train_space import no_load
from ndtnn.problem.domain import Box
from ndtnn.spaces.eigenbasis import axis_operators
from ndtnn.spaces.frames import Frame, dual_of, frame_of, vanishing_outside
from ndtnn.spaces.projection import ProjectedEquation, Projector, TestedAxis
from ndtnn.spaces.space import Space
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.axis_operator import AxisOperator
from ndtnn.tensors.cores import change_basis, flip
from ndtnn.tensors.memory import weakly
from ndtnn.tensors.quadrature import Interval
from ndtnn.tensors.separated import Separated


class PatchSpaces:
    """All patches take their functions from one continuous basis on the bounding box."""

    def __init__(self, equation: Equation, features: Sequence[AxisFunctions]) -> None:
        self.equation, self._no_load = equation, no_load(features)
        framed, projector = cache(frame_of), Projector()
        self.frames: list[Frame] = [
            framed(own, (), equation.ends(i)) for i, own in enumerate(features)
        ]
        bases = [frame.basis for frame in self.frames]
        self.operators, self._symmetric = (
            [*map(projector.axis_operator, own.hull_operator, bases, bases)]
            for own in (equation, equation.symmetric_part)
        )
        self.grams = [projector.factor(equation.weight(0), basis, basis) for basis in bases]
        self.on = cache(weakly(self._on))

    def less(self, space: Space, others: Sequence[Separated]) -> Space:
        """A patch's space with the load b, as that with the load b − A Σ others."""
        images = [self._images(space, other) for other in others]
        axes = zip(space.projected.loads, *images, strict=True)
        loads = [ReducedLoad(own, rest) for own, *rest in axes]
        return Space(space.axes, ProjectedEquation(space.projected.operators, loads))

    def energy(self, parts: Sequence[Separated]) -> float:
        """⟨u, Au⟩ for the sum u of some trains."""
        energy = 0.0
        for trial, test in product([*map(self._cores, parts)], repeat=2):
            before = trial[0].new_ones(1, 1)
            for operator, core, other in zip(self.operators, trial, test, strict=True):
                image = OperatorImage(operator, core, core.new_ones(core.shape[1]).diag())
                before = other.flatten(0, 1).T @ image.opened(before).flatten(0, 1)
            energy += float(before)
        return energy

    def _images(self, space: Space, u: Separated) -> list["OperatorImage"]:
        cores, tests = self._cores(u.times(-1)), (axis.output for axis in space.axes)
        return list(map(OperatorImage, self.operators, cores, tests))

    def _cores(self, u: Separated) -> list[Tensor]:
        """In the common basis."""
        cores = [
            change_basis(frame.dual @ functions.on(frame.basis.panels), core)
            for frame, functions, core in zip(self.frames, u.axis_functions, u.cores, strict=True)
        ]
        return [u.scale * cores[0], *cores[1:]]

    def _on(self, patch: Box) -> Space:
        made: dict[object, tuple[Frame, AxisOperator, AxisOperator, Tensor, Tensor]] = {}
        axes = []
        given = zip(self.frames, self.operators, self._symmetric, self.grams, patch, strict=True)
        for axis, (frame, operator, symmetric, gram, interval) in enumerate(given):
            if (key := (id(operator), interval)) not in made:  # Axes that are alike share the work.
                inner, own, profile = _within(frame.basis, interval, axis in self.equation.periodic)
                pair = (
                    a._replace(matrices=a.matrices[:, own[:, None], own])
                    for a in (operator, symmetric)
                )
                made[key] = inner, next(pair), next(pair), gram[own[:, None], own], profile
            axes.append(made[key])
        frames, operators, parts, grams, profiles = zip(*axes, strict=True)
        matrices = axis_operators(parts, profiles, grams)
        return Space.of(
            frames, operators, grams, matrices, self.equation.is_continuous, self._no_load
        )


class OperatorImage(NamedTuple):
    """One axis of the operator's image of a train. Its rank is the product of their two."""

    operator: AxisOperator
    core: Tensor  # (R, m, R′), in the common basis
    tests: Tensor  # (m, m′): the test functions in that basis

    @property
    def ranks(self) -> tuple[int, int]:
        before, after = self.operator.ranks
        return before * self.core.shape[0], after * self.core.shape[2]

    def flipped(self) -> "OperatorImage":
        return OperatorImage(self.operator.flipped(), flip(self.core), self.tests)

    def opened(self, before: Tensor) -> Tensor:
        """(r, ranks[0]) -> (r, m′, ranks[1])."""
        operator, (rank, size, _) = self.operator, self.core.shape
        bonds = before.unflatten(1, (-1, rank)).transpose(0, 1) @ self.core.mT.flatten(1)
        rows = bonds.view(len(bonds), -1, size)
        images = rows.new_zeros(operator.ranks[1], *rows.shape[1:])
        for matrix, source, target in zip(*operator[:3], strict=True):
            images[target].addmm_(rows[source], matrix.T)
        return (images @ self.tests).unflatten(1, (len(before), -1)).permute(1, 3, 0, 2).flatten(2)


class ReducedLoad(NamedTuple):
    """One axis of a load less some trains' images, whose environments stand side by side."""

    load: TestedAxis
    images: Sequence[OperatorImage]

    def flipped(self) -> "ReducedLoad":
        return ReducedLoad(self.load.flipped(), [image.flipped() for image in self.images])

    def opened(self, before: Tensor) -> Tensor:
        ranks = [image.ranks[0] for image in self.images]
        before = before.expand(-1, max(before.shape[1], 1 + sum(ranks)))
        own, *rest = before.split([before.shape[1] - sum(ranks), *ranks], 1)
        return torch.cat([self.load.opened(own), *map(OperatorImage.opened, self.images, rest)], 2)

    def extend(self, before: Tensor, core: Tensor) -> Tensor:
        return core.flatten(0, 1).T @ self.opened(before).flatten(0, 1)

    def between(self, before: Tensor, after: Tensor) -> Tensor:
        opened = self.opened(before)
        return opened @ after.expand(-1, opened.shape[2]).T


def _within(
    basis: AxisFunctions, interval: Interval, is_periodic: bool
) -> tuple[Frame, Tensor, Tensor]:
    """For the functions that vanish outside an interval: their frame, numbers and smoothest sum."""
    (low, high), numbers = interval, vanishing_outside(basis, interval, is_periodic)
    own = replace(basis, values=basis.values[:, numbers])
    output = torch.ones_like(basis.values[0]).diag()[:, numbers]
    frame = Frame(own, dual_of(own), output, [slice(0, len(numbers))])
    x = basis.panels.nodes + is_periodic * (basis.panels.nodes < low)
    return frame, numbers, frame.dual @ (math.pi * ((x - low) / (high - low)).clamp(0, 1)).sin()
