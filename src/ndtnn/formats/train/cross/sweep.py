"""The cross approximation of a train's sources through one half-sweep, as in ALS-cross.

Each core is solved for with the sources interpolated between the index sets on its two sides. The
left sets are then extended across it, and are the right sets of the next half-sweep.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ndtnn.clock import check_time
from ndtnn.formats.train.cross.growth import (
    FibreSurvey,
    completed,
    extension,
    in_time,
    trains_frame,
)
from ndtnn.formats.train.cross.index_sets import SAMPLES, Extension, IndexSet
from ndtnn.formats.train.cross.nodes import CoreNodes, Fibres
from ndtnn.formats.train.cross.regions import RegionAxes, SourceRegion
from ndtnn.formats.train.enrichment import columns, passed_on, split
from ndtnn.formats.train.train_space import TrainSpace
from ndtnn.linalg.nodes import NodesOf
from ndtnn.linalg.pencil import Map, Pencil
from ndtnn.systems.base import Correction
from ndtnn.systems.nonlinear import NonlinearSystem
from ndtnn.systems.sources import Linearisation
from ndtnn.tensors.cores import flip
from ndtnn.tensors.random import Random

MARGIN = 5.0  # Interpolation leaves about so many times the error of the best approximation.

Sides = list[list[IndexSet]]  # For no axis, one axis, two and so on: a set on each region.


class Cross:
    """`right` has the sets of the later axes, if they are known. Orders are the half-sweep's."""

    def __init__(
        self,
        system: NonlinearSystem,
        regions: Sequence[SourceRegion],
        axes: RegionAxes,
        turned: bool,
        random: Random,
        right: Sides,
    ) -> None:
        self.system, self.regions, self.axes, self.turned = system, regions, axes, turned
        self.random, self.right = random, right
        self.left: Sides = [[IndexSet.empty(system.metric) for _ in regions]]
        self._in_time = in_time(len(system.instants.times), random.fork("time"))
        self.effect = 1.0  # The relative error of the block that one of the sources brings about.
        self.error, self.is_capped = 0.0, False  # Whether a limit on the rank has held it back.
        self._sketches: list[list[Tensor]] = []

    def turned_round(self) -> "Cross":
        return Cross(self.system, self.regions, self.axes, not self.turned, self.random, self.left)

    def nodes(self, space: TrainSpace, cores: Map, loads: Map) -> NodesOf:
        """Those of the present core, in the train's space or in a richer one."""
        return self._grouped(self._fibres(self.axes.of(space), False), cores, loads)

    def sketch(self, cores: Sequence[Tensor], noises: Sequence[Tensor]) -> None:
        """Test the right sets against the functions of `enrichment.sketches`. Cores are flipped."""
        found = [[0 * own.loads for own in self.right[0]]]
        for sets, core, noise in zip(self.right[1:], cores, noises, strict=False):
            pairs = zip(sets, found[-1], strict=True)
            found.append([own.sketched(carried, core, noise) for own, carried in pairs])
        self._sketches = found

    def surveyed(self, block: Tensor) -> Linearisation:
        """The sources at a (k, r, m, r′) centre, with the samples. Their load is the sketched."""
        nodes = self._grouped(self._fibres(self.axes, True), lambda x: x, lambda x: x)
        return self.system.sampled(nodes).at(block)

    def gauge(self, pencil: Pencil, solved: Correction) -> None:
        """Find the `effect`, as the sources' load over the size of the equations' other terms."""
        assert pencil.nodes
        system, block = self.system, solved.block
        sources = system.sampled(pencil.nodes).at(block)
        image = system.coupling @ pencil.operator(block) + system.inertia @ pencil.mass(block)
        slope = sources.derivative(block)
        energy = float((block * image).sum().abs() + (block * slope).sum().abs())
        load = sources.load.norm() + any(own.forms for own in system.sources) * slope.norm()
        effect = float(load * block.square().sum()) / (energy * solved.size or math.nan)
        self.effect = system.weakness * (effect if math.isfinite(effect) else 1.0)

    def measure(self, block: Tensor) -> None:
        """At the last core: the `error` that the left sets leave in the block."""
        errors = (survey.error(shares) for survey, shares in self._surveys(self.surveyed(block)))
        self.error = self.effect * math.hypot(*errors)

    def extend(
        self, sources: Linearisation | None, core: Tensor, allowed: float, most: int
    ) -> None:
        """Move across the new orthonormal core. Without `sources`, the sets span only that."""
        check_time()
        allowed /= MARGIN * math.sqrt(len(self.regions)) * (self.effect or math.ulp(1))
        surveys = self._surveys(sources) if sources else [None] * len(self.regions)
        extended = []
        for region, left, surveyed in zip(self.regions, self.left[-1], surveys, strict=True):
            axis, mass = self.axes(region, self._axis), None
            frame = trains_frame(left, axis, core)
            if surveyed:
                survey, shares = surveyed
                right = survey.fibres.right
                room = min(most, max(right.count - right.trial.shape[1], 0) + SAMPLES)
                wider = completed(frame, survey.columns(shares), allowed, room, self.random)
                self.is_capped |= wider.shape[1] - frame.shape[1] == most
                frame = wider
                mass = survey.mass
            extended.append(
                left.extended(axis, core, extension(left, axis, frame, mass, self.random))
            )
        self.left.append(extended)

    def adopt(self, cores: Sequence[Tensor], extensions: Sequence[Sequence[Extension]]) -> None:
        """Take the left sets of an earlier half-sweep, with these orthonormal cores."""
        for core, own in zip(cores, extensions, strict=True):
            regions = zip(self.regions, self.left[-1], own, strict=True)
            self.left.append([s.extended(self.axes(r, self._axis), core, e) for r, s, e in regions])

    @property
    def _axis(self) -> int:
        index = len(self.left) - 1
        return self.axes.equation.dim - 1 - index if self.turned else index

    def _fibres(self, axes: RegionAxes, has_samples: bool) -> list[Fibres]:
        later = len(self.right) - len(self.left)
        tests: list[Tensor | None] = [None] * len(self.regions)
        if has_samples and later < len(self._sketches):
            pairs = zip(self._sketches[later], self.right[later], strict=True)
            tests = [loads @ right.inverse for loads, right in pairs]
        sides = zip(self.regions, self.left[-1], self.right[later], tests, strict=True)
        return [
            Fibres(region, left, axes(region, self._axis), right, self.turned, has_samples, test)
            for region, left, right, test in sides
        ]

    def _grouped(self, fibres: Sequence[Fibres], cores: Map, loads: Map) -> NodesOf:
        return lambda rule: CoreNodes([f for f in fibres if f.region.rule == rule], cores, loads)

    def _surveys(self, sources: Linearisation) -> list[tuple[FibreSurvey, Tensor]]:
        """For each region: its survey, and its share of each function's norm on all the rule's."""
        found: list[tuple[FibreSurvey, Tensor]] = []
        for rule in dict.fromkeys(region.rule for region in self.regions):
            nodes = sources.sampled.nodes(rule)
            assert isinstance(nodes, CoreNodes)
            functions = [sources.unknown(rule), *sources.integrands(rule)]
            by_region = zip(*(nodes.apart(self._in_time @ own) for own in functions), strict=True)
            surveys = [FibreSurvey(own[0][0], [part for _, part in own]) for own in by_region]
            norms = torch.stack([survey.norms for survey in surveys])
            found += zip(surveys, (norms / norms.norm(dim=0)).nan_to_num(0), strict=True)
        return found


def first_sets(
    backwards: Cross, cores: Sequence[Tensor], allowed: float, most: int, surveys: bool
) -> Sides:
    """The right sets for a train that has none, by passes that leave it as it is.

    `cores` start with the block, and the cross runs the other way. Its first pass knows only the
    train. If it `surveys` the sources, they are then seen from both sides. One side is enough in a
    time step whose sources have no x, since its train already has the details of the last step's.
    """
    block, *rest = cores
    flipped = [flip(core).contiguous() for core in rest[::-1]]
    is_followed = len(block) > 1 and block.any() and not backwards.axes.equation.details.contents
    for core in [] if surveys and is_followed else flipped:
        backwards.extend(None, core, allowed, most)
    if not surveys:
        return backwards.left
    forwards, centres = backwards.turned_round(), [block]
    for following in rest:
        room = len(block) * following[0].numel()
        _, frame, weights = split(columns(centres[-1]), room, allowed, room)
        sources = None if is_followed else forwards.surveyed(centres[-1])
        forwards.extend(sources, frame, allowed, most)
        centres.append(passed_on(weights, following, len(block)))
    backwards = forwards.turned_round()
    for centre, core in zip(centres[::-1], flipped, strict=False):
        backwards.extend(backwards.surveyed(centre.permute(0, 3, 2, 1)), core, allowed, most)
    return backwards.left
