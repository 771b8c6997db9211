"""Where an equation's lowest modes can lie, and how fast they oscillate there, before any solve."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, cached_property, reduce
from typing import NamedTuple

import numpy as np

from ndtnn.equations.equation import Equation
from ndtnn.equations.scales import LEAST_ERROR
from ndtnn.equations.wells import wells_of
from ndtnn.problem.domain import Box
from ndtnn.spaces.element_bases import MAX_FUNCTIONS
from ndtnn.spaces.elements import Elements, size
from ndtnn.spaces.singular import Grading
from ndtnn.spaces.waves import Oscillator, Wave, resolving
from ndtnn.tensors.quadrature import Interval
from ndtnn.tensors.random import Random

SHARE = 0.3  # Of the tolerance: what a refinement of the elements would aim at.
UNFELT = 0.01  # Of the energy of a wave as short as some feature of the potential.
FIRST_FEW = 3  # Half waves, which the grading of a steady solution serves too.
TIES = 1.2  # The levels are rough, so one that is this many times as high may yet be wanted.


class Basin(NamedTuple):
    """A box, or a well of the potential in it, as a sum of one oscillator on each axis."""

    box: Box
    point: Sequence[float] | None  # The well's lowest.
    floor: float
    oscillators: list[Oscillator]


class Landscape:
    """For the `count` lowest modes. Coordinates are those of the unit box."""

    def __init__(self, equation: Equation, count: int, random: Random) -> None:
        self.equation, self.count, self.random = equation, count, random
        self._dispersion = cache(equation.scales.dispersion)

    @cached_property
    def basins(self) -> list[Basin]:
        """Those whose floor lies below the last mode."""
        return [basin for basin in self._all_basins if basin.floor <= self.top]

    @property
    def steepness(self) -> float:
        """How many times more the modes feel a singular boundary than the first few do."""
        return max(1, max(level for axis in self._levels for level in axis.values()) / FIRST_FEW)

    def resolving(self, mesh: Sequence[Elements], tolerance: float) -> list[Elements]:
        """A mesh, of the axes or of each cell's axes, that should hold the modes to a tolerance."""
        dim = self.equation.dim
        allowed, finer = SHARE * tolerance / math.sqrt(dim), []
        for number, elements in enumerate(mesh):
            wanted = resolving(elements, self._waves[number % dim], allowed)
            finer.append(wanted if size(wanted) <= MAX_FUNCTIONS else elements)
        return finer

    def relaxed(self, axis: int, grading: Grading) -> Grading:
        """An axis's grading, with fewer elements at the ends that the modes hardly reach."""
        heights, widths = dict(grading.heights), dict(grading.layers)
        for end in grading.ends:
            height, width = max(_layer(wave, end) for wave in self._waves[axis])
            if height < 1:
                heights[end], widths[end] = height, width
        return replace(grading, heights=heights, layers=widths)

    @cached_property
    def _all_basins(self) -> list[Basin]:
        @cache
        def flat(axis: int, interval: Interval) -> Oscillator:
            return Oscillator(np.array(interval), np.zeros(2), *self._dispersion(axis))

        def felt(axis: int, lengths: np.ndarray) -> np.ndarray:
            return np.asarray(UNFELT * np.interp(1 / lengths.clip(1e-300), *self._dispersion(axis)))

        boxes, basins = self.equation.domain.unit_boxes, []
        if not (parts := self.equation.scales.potentials):
            return [
                Basin(box, None, 0.0, [flat(*axis) for axis in enumerate(box)]) for box in boxes
            ]
        for box, part in zip(boxes, parts, strict=True):
            for point, floor, profiles in wells_of(part, felt, self.random.fork(box)):
                axes = [Oscillator(*own, *self._dispersion(i)) for i, own in enumerate(profiles)]
                basins.append(Basin(box, point, floor, axes))
        return basins

    @cached_property
    def top(self) -> float:
        """About the last mode's eigenvalue, or more: each basin is taken as if walls held it."""

        def lowest_sums(sums: np.ndarray, oscillator: Oscillator) -> np.ndarray:
            return np.sort(np.add.outer(sums, oscillator.levels(self.count)), None)[: self.count]

        basins = self._all_basins
        levels = [reduce(lowest_sums, own.oscillators, np.array([own.floor])) for own in basins]
        return float(np.sort(np.concatenate(levels))[self.count - 1])

    @cached_property
    def _waves(self) -> list[list[Wave]]:
        return [[own.wave(level) for own, level in axis.items()] for axis in self._levels]

    @cached_property
    def _levels(self) -> list[dict[Oscillator, int]]:
        """For each axis, the most half waves that each basin needs along it."""
        levels: list[dict[Oscillator, int]] = [{} for _ in range(self.equation.dim)]
        for basin in self.basins:
            ladders = [oscillator.levels(self.count) for oscillator in basin.oscillators]
            spare = TIES * (self.top - basin.floor - sum(ladder[0] for ladder in ladders))
            for known, oscillator, ladder in zip(levels, basin.oscillators, ladders, strict=True):
                level = int((ladder - ladder[0] <= spare).sum())
                known[oscillator] = max(level, known.get(oscillator, 1))
        return levels


def _layer(wave: Wave, end: float) -> tuple[float, float]:
    """A mode's height near an end of its box, and the width in which it falls to zero there."""
    if end not in wave.places[[0, -1]]:
        return 1.0, 1.0
    side = 0 if end == wave.places[0] else -1
    height = math.exp(wave.heights[:, side].max())
    return max(height, LEAST_ERROR), 1 / max(float(wave.numbers[0, side]), 1)
