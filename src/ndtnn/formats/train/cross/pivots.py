"""What a train keeps of its cross from one half-sweep to the next, and from step to step."""

from collections.abc import Sequence
from functools import lru_cache, partial

from torch import Tensor

from ndtnn.equations.equation import Equation
from ndtnn.formats.train.cross.index_sets import Extension
from ndtnn.formats.train.cross.regions import RegionAxes, regions_of
from ndtnn.formats.train.cross.sweep import Cross, Sides, first_sets
from ndtnn.formats.train.train_space import TrainSpace
from ndtnn.formats.train.weighted import Weight
from ndtnn.problem.domain import Box
from ndtnn.systems.nonlinear import NonlinearSystem
from ndtnn.tensors.cores import flip
from ndtnn.tensors.random import Random


class Pivots:
    """The right sets of the next half-sweep. They suit one mesh, and the frames on it."""

    def __init__(self, equation: Equation, patch: Box | None = None) -> None:
        self.patch = patch  # The box outside which the train vanishes, if there is one.
        self.equation, self.axes = equation, lru_cache(maxsize=1)(partial(RegionAxes, equation))
        self.extensions: list[list[Extension]] = []  # All that the sets need to be built again.
        self._last: Cross | None = None

    def cross(
        self,
        system: NonlinearSystem,
        space: TrainSpace,
        weight: Weight | None,
        cores: Sequence[Tensor],
        turned: bool,
        limits: tuple[float, int, bool],
        random: Random,
    ) -> Cross:
        """For a half-sweep over these cores. `limits` are the last arguments of `first_sets`."""
        regions = (
            self._last.regions
            if self._last
            else regions_of(self.equation, system.sources, self.patch)
        )
        axes = self.axes(space, weight)
        backwards = Cross(system, regions, axes, not turned, random.fork("first"), [])
        right: Sides = []
        if self._last and self._last.axes is axes:
            right = self._last.left
        elif self.extensions:
            backwards.adopt([flip(core).contiguous() for core in cores[:0:-1]], self.extensions)
            right = backwards.left
        return Cross(
            system, regions, axes, turned, random, right or first_sets(backwards, cores, *limits)
        )

    def keep(self, cross: Cross | None) -> None:
        """That of a finished half-sweep; or None, if the train's frames have changed otherwise."""
        self.extensions = (
            [[own.extension for own in sets] for sets in cross.left[1:]] if cross else []
        )
        self._last = cross

    def state(self) -> list[list[list[Tensor]]]:
        return [[*map(list, own)] for own in self.extensions]

    def restore(self, state: list[list[list[Tensor]]]) -> None:
        self.extensions, self._last = [[Extension(*parts) for parts in own] for own in state], None
