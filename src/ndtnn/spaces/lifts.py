"""A *lift*: a continuous function on the bounding box that has given values on the walls.

Wall by wall, what the lift still misses there is carried inwards by a ramp. Where the values jump,
or disagree with those of an earlier wall, no function of finite energy has them. There the lift is
a sum over scales: at the distance ε from the wall it has the values smoothed over ε, as a solution
has. Only the finest scale changes the problem. All is in unit coordinates.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ndtnn.equations.images import without_brackets
from ndtnn.equations.right_hand_side import in_unit_coordinates
from ndtnn.equations.sharp_places import NARROW, sharp_places
from ndtnn.equations.terms.laplacian import Stiffness
from ndtnn.equations.terms.potential import Times
from ndtnn.problem.boundary import Boundary, End
from ndtnn.problem.domain import Box, Domain, contacts, volume
from ndtnn.spaces.frames import local_basis
from ndtnn.surrogates.surrogate import Surrogate
from ndtnn.tensors.algebra import add, axis_content, norm, rounded_evenly
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.precision import NOISE
from ndtnn.tensors.quadrature import Interval, Panels, common_grid, graded_edges
from ndtnn.tensors.separated import Separated

RATIO = 4.0  # Between neighbouring scales.
GRADED_ORDER = 16
FINEST = 1e-9  # Of an axis: a finer scale would drown in the rounding of its coordinates.
MOST_FUNCTIONS = 2500  # On an axis that is smoothed. Many jumps get fewer scales.
OVERSHOOT = 3  # Of the walls' values. Straight ramps can build up far more in many dimensions.


class Wall(NamedTuple):
    """`values` are constant along `axis`, and span the wall along the other axes."""

    axis: int
    position: float
    values: Separated

    @property
    def box(self) -> Box:
        box = self.values.box
        return (*box[: self.axis], (self.position,) * 2, *box[self.axis + 1 :])


class Lift(NamedTuple):
    """`error` is about what the smoothing of jumps moves a solution by, in L²."""

    function: Separated
    error: float = 0.0


@dataclass(frozen=True, eq=False)
class Lifter:
    """Lifts are rounded to the relative `rounding`. They may move a solution by `error`."""

    domain: Domain
    boundary: Boundary
    periodic: Sequence[int]
    rounding: float
    error: float

    def __call__(self, fits: Sequence[Surrogate], noise: float) -> Lift:
        """Walls agree if they do so to within the relative `noise` of their fits."""
        walls = [self._wall(fit, normal) for fit in fits for normal in fit.region.normals]
        size = max(_rms(wall.values) for wall in walls)
        allowed = size * max(noise, self.error)
        lift = self._built(walls, allowed, 1)
        if norm(lift.function) > OVERSHOOT * size:
            return self._built(walls, allowed, math.ceil(self.domain.dim / 2))
        return lift

    @cached_property
    def planes(self) -> list[list[float]]:
        """On each axis, the places where a box or a face ends."""
        boxes = [*self.domain.unit_boxes, *map(self.domain.unit_box, self.boundary.hosts)]
        return [sorted({*np.ravel(axis).tolist()}) for axis in zip(*boxes, strict=True)]

    @cached_property
    def _held(self) -> set[tuple[int, int]]:
        return {(face.axis, face.side) for face in self.boundary.walls}

    def _wall(self, fit: Surrogate, normal: int) -> Wall:
        """A fit's region may be a hair larger than the box that its faces bound."""
        box = tuple(
            (min(planes, key=lambda x: abs(x - low)), min(planes, key=lambda x: abs(x - high)))
            for planes, (low, high) in zip(
                self.planes, self.domain.unit_box(fit.region.box), strict=True
            )
        )
        axis, values = abs(normal) - 1, restricted(in_unit_coordinates(self.domain, fit), box)
        grid, bases = list(values.grid), list(values.bases)
        grid[axis] = Panels(bases[axis].new_tensor([0, 1]), 1)
        bases[axis] = fit.axes[axis].ends[fit.region.ends(axis).index(normal)][None]
        return Wall(axis, box[axis][normal > 0], replace(values, grid=grid, bases=bases))

    def _built(self, walls: Sequence[Wall], allowed: float, power: int) -> Lift:
        whole = Panels(walls[0].values.cores[0].new_tensor([0, 1]), 1)
        lift, error = Separated.one([whole] * self.domain.dim).times(0), 0.0
        for number, wall in enumerate(walls):
            missing = _sum(restricted(lift, wall.box).times(-1), wall.values)
            if _rms(missing := rounded_evenly(missing, NOISE)) <= self.rounding * allowed:
                continue
            rough = self._rough_axes(wall, missing, walls[:number], allowed)
            scales = self._scales(wall, rough) if rough else []
            summands = self._carried_inwards(wall, missing, rough, scales, power)
            for summand in summands:
                lift = rounded_evenly(_sum(lift, summand), self.rounding)
            if scales:
                finest = max(scales[-1] / self.domain.extents[axis] for axis in rough)
                error = math.hypot(error, finest * _rms(missing))
        return Lift(lift, error)

    def _rough_axes(
        self, wall: Wall, missing: Separated, earlier: Sequence[Wall], allowed: float
    ) -> dict[int, "_RoughAxis"]:
        """The axes along which the values must be smoothed, with what that takes."""
        rough, touching, size = {}, _touching(wall, earlier), _rms(missing)
        places = sharp_places(wall.values, most=MOST_FUNCTIONS)
        # A fit has narrow panels at an end too, if its values are singular there.
        is_sharp = [
            bool(own) or bool(panels.edges.diff().min() < NARROW * np.ptp(panels.interval))
            for own, panels in zip(places, wall.values.grid, strict=True)
        ]
        for axis, content in enumerate(axis_content(missing)):
            if axis == wall.axis:
                continue
            (start, stop), (low, high) = content.interval, content.at_edges()
            first, last = (size * math.sqrt(stop - start) * own for own in (low[0], high[-1]))
            if axis in self.periodic and (start, stop) == (0, 1):
                if is_sharp[axis] or (first - last).norm() > allowed:
                    rough[axis] = _RoughAxis(places[axis], (End.PERIODIC, End.PERIODIC))
                continue
            ends = [
                End.ZERO if (touching[:, axis] == end).all(1).any() else End.FREE
                for end in (start, stop)
            ]
            gaps = (float(own.norm()) for own in (first, last))
            is_torn = any(
                e is End.ZERO and gap > allowed for e, gap in zip(ends, gaps, strict=True)
            )
            if is_sharp[axis] or is_torn:
                rough[axis] = _RoughAxis(places[axis], (ends[0], ends[1]))
        # On a union an earlier wall may touch only a part of an end, and agree there.
        is_smooth = not any(is_sharp) and not any(
            End.PERIODIC in own.ends for own in rough.values()
        )
        if rough and is_smooth:
            on_contacts = (restricted(missing, tuple(map(tuple, box))) for box in touching.tolist())
            return rough if any(_rms(contact) > allowed for contact in on_contacts) else {}
        return rough

    def _scales(self, wall: Wall, rough: dict[int, "_RoughAxis"]) -> list[float]:
        """Falling lengths, in the problem's own units."""
        extents = self.domain.extents
        widest = min(np.ptp(wall.box[axis]) * extents[axis] for axis in rough)
        widest = min(widest, extents[wall.axis])
        finest = max(self.error * widest, FINEST * max(extents[i] for i in (*rough, wall.axis)))
        sides = 2 + 2 * max(len(own.places) for own in rough.values())
        count = min(
            math.ceil(math.log(widest / finest, RATIO)), MOST_FUNCTIONS // (sides * GRADED_ORDER)
        )
        return [widest / RATIO**level for level in range(1, max(count, 1) + 1)]

    def _carried_inwards(
        self,
        wall: Wall,
        missing: Separated,
        rough: dict[int, "_RoughAxis"],
        scales: list[float],
        power: int,
    ) -> list[Separated]:
        """For each scale, or for the values as they are, a function on the bounding box."""
        count, axes = len(scales) or 1, []
        for axis, functions in enumerate(missing.axis_functions):
            lengths = [scale / self.domain.extents[axis] for scale in scales]
            if axis == wall.axis:
                axes.append(self._profiles(wall, functions, lengths, power))
            elif axis in rough:
                smoothed = rough[axis].smoothed(functions, lengths)
                axes.append([self._extended(axis, own) for own in smoothed])
            else:
                axes.append([self._extended(axis, functions)] * count)
        return [
            replace(
                missing, grid=[own.panels for own in level], bases=[own.values for own in level]
            )
            for level in zip(*axes, strict=True)
        ]

    def _profiles(
        self, wall: Wall, constants: AxisFunctions, lengths: list[float], power: int
    ) -> list[AxisFunctions]:
        """The ramp across a wall, shared out among the scales. The finest has the wall itself."""
        axis, position = wall.axis, wall.position
        reach = self._beside(axis, (position, position))
        edges = constants.values.new_tensor([0, 1, position, *reach])
        if lengths:
            edges = torch.cat([edges, graded_edges(edges[2:3], lengths[-1], (0, 1))])
        panels = Panels(edges.unique(), power + (GRADED_ORDER if lengths else 1))
        ramp = self._ramp(axis, (position, position), panels.nodes) ** power
        depths = (panels.nodes - position).abs()
        decays = [torch.ones_like(depths), *((-depths / own).exp() for own in lengths[1:])]
        shares = [wide - narrow for wide, narrow in pairwise([*decays, 0 * depths])]
        return [AxisFunctions(panels, (ramp * own).outer(constants.values[0])) for own in shares]

    def _extended(self, axis: int, functions: AxisFunctions) -> AxisFunctions:
        """Past the ends of their interval, functions go on as ramps."""
        if (interval := functions.interval) == (0, 1):
            return functions
        edges = functions.values.new_tensor([0, 1, *self._beside(axis, interval)])
        edges = torch.cat([edges, functions.panels.edges]).unique()
        panels = Panels(edges, max(functions.panels.order, 2))
        ramp = self._ramp(axis, interval, panels.nodes)[:, None]
        return AxisFunctions(panels, ramp * functions(panels.nodes.clamp(*interval)))

    def _beside(self, axis: int, interval: Interval) -> Interval:
        """The nearest planes below and above an interval; its own ends, where there are none."""
        planes, (low, high) = self.planes[axis], interval
        below, above = bisect_left(planes, low) - 1, bisect_right(planes, high)
        return planes[max(below, 0)], planes[min(above, len(planes) - 1)]

    def _ramp(self, axis: int, interval: Interval, x: Tensor) -> Tensor:
        """One on the interval, and zero from the nearest planes on, unless those are free ends."""
        ramp = torch.ones_like(x)
        for end, plane, side in zip(interval, self._beside(axis, interval), (-1, 1), strict=True):
            is_free = plane in (0, 1) and (axis, side) not in self._held
            if plane != end and (axis in self.periodic or not is_free):
                ramp = ramp * ((plane - x) / (plane - end)).clamp(0, 1)
        return ramp


class _RoughAxis(NamedTuple):
    """Values jump at the `places`, and must fall to zero at the ends that are `End.ZERO`."""

    places: list[float]
    ends: tuple[End, End]

    def smoothed(self, functions: AxisFunctions, lengths: list[float]) -> list[AxisFunctions]:
        """For each length ε, the v with v − ε² v″ = f."""
        interval, places = functions.interval, Panels(functions.values.new_tensor(self.places), 1)
        centres = without_brackets(places, interval, lengths[-1]).edges
        graded = Panels(graded_edges(centres, lengths[-1], interval), GRADED_ORDER)
        panels = functions.panels.merged(graded, interval)
        panels = without_brackets(panels, centres.tolist(), lengths[-1] / 2)
        like = AxisFunctions(panels, panels.nodes[:, None])
        basis = local_basis(like, [panels.order - 1] * (len(panels.edges) - 1), self.ends)
        mass, load = (Times(interval).matrix(basis, own) for own in (basis, functions))
        stiffness = Stiffness(interval).matrix(basis, basis)
        roots = (torch.linalg.cholesky(mass + length**2 * stiffness) for length in lengths)
        solutions = (basis.values @ torch.cholesky_solve(load, root) for root in roots)
        return [AxisFunctions(panels, values) for values in solutions]


def _touching(wall: Wall, others: Sequence[Wall]) -> np.ndarray:
    """The (n, d, 2) boxes that a wall has in common with others."""
    own = np.array(wall.box)
    boxes = np.array([other.box for other in others]).reshape(-1, *own.shape)
    return contacts(own, boxes)


def restricted(u: Separated, box: Box) -> Separated:
    """u on a box. Where that is flat, the result is constant on the unit interval."""
    axes = []
    for functions, (low, high) in zip(u.axis_functions, box, strict=True):
        if low == high:
            whole = Panels(functions.values.new_tensor([0, 1]), 1)
            axes.append((whole, functions(functions.values.new_tensor([low]))))
        else:
            panels = functions.panels.merged(functions.panels, (low, high))
            axes.append((panels, functions.on(panels)))
    return replace(u, grid=[panels for panels, _ in axes], bases=[values for _, values in axes])


def _sum(u: Separated, v: Separated) -> Separated:
    grid = common_grid(u.grid, v.grid)
    return add(u.on(grid), v.on(grid))


def _rms(u: Separated) -> float:
    return norm(u) / math.sqrt(volume(u.box))
