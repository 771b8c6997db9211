"""What a drift does to a solution, as far as that is known before any solve.

It leaves thin layers where it meets a wall, or itself. And it empties the domain faster than
diffusion would, or holds u in, which makes the operator nearly singular.
Lengths are those of the unit box.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, product
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ndtnn.equations.equation import MAX_CELL_DIM
from ndtnn.equations.jumps.exit_rates import CELLS, exit_rate
from ndtnn.equations.jumps.velocity import Velocity
from ndtnn.equations.scales import ROUNDING
from ndtnn.equations.terms.outflow import Outflow
from ndtnn.equations.terms.term import Term
from ndtnn.equations.terms.upwinding import Upwinding
from ndtnn.problem.boundary import Boundary, End
from ndtnn.problem.domain import Face
from ndtnn.problem.inflow import TANGENTIAL, spread_over
from ndtnn.tensors.magnitudes import at_a_place, magnitude
from ndtnn.tensors.multiplier import Multiplier
from ndtnn.tensors.separated import Separated

if TYPE_CHECKING:
    from ndtnn.equations.jumps.model import JumpModel

THIN = 1 / 40  # One element of a usual degree resolves any wider layer.
UNRESOLVED = 1e-8  # A layer that is thinner may lie within the last element.
STICKY = 1e-6  # Where paths linger at a face, an error there spreads: it is graded as this layer.
WIDTHS = np.geomspace(1e-13, 1, 66)
INSIDE = 1e-12  # A fit is read so far within a face, since it is zero beyond.
SAMPLES = 4096  # Along an axis, between which a zero of the drift is interpolated.
LINES = 8  # Along an axis, over which the drift of its random walk is averaged.


@dataclass(frozen=True, eq=False)
class Flow:
    """Rates are in the problem's own units."""

    model: "JumpModel"

    def terms(self) -> Iterator[Term]:
        """Upwinding and, without diffusion, the terms on the faces that the drift crosses."""
        model, unit = self.model, self.model.stiffness
        yield Upwinding([*map(self._upwind_speed, range(model.domain.dim))])
        if not self._is_open:
            return

        def scaled(face: Face, speed: Multiplier, weight: float) -> tuple[Face, Multiplier]:
            length = model.domain.extents[face.axis]
            return self._in_unit_box(face), speed.times(weight / (unit * length))

        pairs = product(model.boundary.free, model.velocity.transport.components)
        yield Outflow([scaled(face, own.speed, 1) for face, own in pairs if own.axis == face.axis])
        # What enters is (|b·n| − b·n) / 2.
        entering = [
            summand
            for face, (speed, size) in self._inlets.items()
            for summand in (scaled(face, size, face.side / 2), scaled(face, speed, -1 / 2))
        ]
        yield Outflow(entering, is_penalty=True)

    def opened(self, faces: Boundary) -> Boundary:
        """The faces, with those walls made free that the drift both enters and leaves."""
        if not self._inlets:
            return faces
        walls = tuple(face for face in faces.walls if face not in self._inlets)
        return Boundary(walls, (*faces.free, *self._inlets))

    @cached_property
    def _inlets(self) -> dict[Face, tuple[Multiplier, Multiplier]]:
        """The walls that `opened` makes free, each with its normal velocity and that one's size.

        The size must be a product of functions of one variable. Any other wall stays, and u breaks
        away from it in a layer. So do all walls if the format is a sum of trains.
        """
        model, inlets = self.model, dict[Face, tuple[Multiplier, Multiplier]]()
        if not (self._is_open and model.faces):
            return inlets
        if model.domain.boxes[1:] and model.domain.dim >= MAX_CELL_DIM and not model.faces.free:
            return inlets
        for face in model.faces.walls:
            speeds = model.velocity.speeds(face.axis)
            if len(speeds) == 1 and not self._is_inflow(face):
                place = self._in_unit_box(face).position - face.side * INSIDE
                speed = at_a_place(speeds[0], face.axis, place, TANGENTIAL)
                inlets |= {face: (speed, size)} if (size := magnitude(speed)) else {}
        return inlets

    def _is_inflow(self, face: Face) -> bool:
        fastest = self._outward(self.model.velocity, face).max()
        return bool(fastest < -TANGENTIAL * self._speeds[face.axis])

    def _outward(self, velocity: Velocity, face: Face) -> Tensor:
        """b·n at points of a face."""
        points = spread_over(self._in_unit_box(face).box)
        points[:, face.axis] -= face.side * INSIDE
        return face.side * self._along(velocity, face.axis, points)

    @cached_property
    def layers(self) -> list[dict[float, float]]:
        """For each axis, the width of the thin layer at each place that has one.

        It is zero where u leaves a wall with a jump. At a free face only `transport` piles up.
        """
        model, found = self.model, [dict[float, float]() for _ in self.model.domain.extents]
        held = [(face, model.velocity) for face in model.boundary.walls]
        free = [(face, model.velocity.transport) for face in model.boundary.free]
        for face, velocity in held if model.is_hyperbolic else held + free:
            if not velocity:
                continue
            own, axis = self._in_unit_box(face), face.axis
            width = self._width(axis, float(self._outward(velocity, face).max()))
            width = 0.0 if model.is_hyperbolic and not self._is_inflow(face) else width
            if width < THIN:
                found[axis][own.position] = min(width, found[axis].get(own.position, width))
        for axis in {own.axis for own in model.velocity.components}:
            found[axis] |= {place: width for place, width in self._sinks(axis) if width < THIN}
        for face in model.diffusivity.sticky_faces if model.diffusivity else ():
            found[face.axis][self._in_unit_box(face).position] = STICKY
        return found

    def _sinks(self, axis: int) -> Iterator[tuple[float, float]]:
        """The planes across an axis that the drift runs into from both sides, and their layers."""
        velocity = self.model.velocity
        if any(speed.axes != (axis,) for speed in velocity.speeds(axis)):
            return
        points = self._points[:1].repeat(SAMPLES + 1, 1)
        points[:, axis] = torch.from_numpy(np.linspace(0, 1, SAMPLES + 1))
        values = self._along(velocity, axis, points).numpy()
        signs = np.sign(values) * (np.abs(values) > TANGENTIAL * self._speeds[axis])
        for before, after in pairwise(signs.nonzero()[0].tolist()):
            if signs[before] > signs[after] and after - before <= 2:
                slope = SAMPLES * (values[before] - values[after]) / (after - before)
                place = float(before / SAMPLES + values[before] / slope)
                yield place, self._width(axis, slope * WIDTHS)

    @property
    def speed_at_walls(self) -> float:
        """A bound on the drift across any wall, in the problem's own units."""
        model = self.model
        axes = {face.axis for face in model.boundary.walls} if model.velocity else ()
        return max((self._speeds[axis] * model.domain.extents[axis] for axis in axes), default=0.0)

    @property
    def flushing(self) -> float:
        """What the drift adds to the lowest rate of decay."""
        still, carried = self._exit_rates
        return max(carried - still, 0.0)

    @property
    def typical_rate(self) -> float:
        """What the drift adds to the stiffness. Without diffusion, its speed counts too."""
        return max(self.flushing, *self._speeds) if self.model.is_hyperbolic else self.flushing

    def lowest_rate(self, without: float) -> float:
        """About the lowest rate of decay, given what it is `without` the drift.

        A force that confines lowers it, but cannot hold back the jumps that leave at once.
        """
        still, carried = self._exit_rates
        if carried >= still or self.model.is_hyperbolic:
            return without + max(self.flushing, TANGENTIAL * self.typical_rate)
        model = self.model
        leaving = sum(
            weight * (1 - math.prod(math.erf(1 / (math.sqrt(8) * sigma)) for sigma in sigmas))
            for family in (model.families if model.exterior is not None else ())
            for weight, *sigmas in zip(family.weights, *family.sigmas, strict=True)
        )
        held = without * max(carried / still, ROUNDING)
        return min(held + max(leaving + model.gaussians.escape, 0.0), without)

    @property
    def _is_open(self) -> bool:
        """Whether the drift passes freely through the faces that are not walls."""
        return self.model.is_hyperbolic and self.model.exterior is not None

    @cached_property
    def _speeds(self) -> list[float]:
        """The largest along each axis."""
        axes, velocity = range(self.model.domain.dim), self.model.velocity
        return [float(self._along(velocity, axis, self._points).abs().max()) for axis in axes]

    @cached_property
    def _points(self) -> Tensor:
        return torch.cat([*map(spread_over, self.model.domain.unit_boxes)])

    @cached_property
    def _exit_rates(self) -> tuple[float, float]:
        """Of independent random walks along the axes: without the drift, and with it."""
        model, still, carried = self.model, 0.0, 0.0
        for axis in range(model.domain.dim if model.velocity else 0):
            exits = [self._is_open or end is End.ZERO for end in model.boundary.ends(axis)]
            if axis in model.periodic or not any(exits):
                continue
            points = spread_over(((0.0, 1.0),) * model.domain.dim, LINES).repeat(CELLS + 1, 1, 1)
            points[..., axis] = torch.from_numpy(np.linspace([INSIDE], [1 - INSIDE], CELLS + 1))
            # The walk of a backward equation goes against b.
            forward, backward = (
                self._along(velocity, axis, points.flatten(0, 1)).view(CELLS + 1, -1).mean(1)
                for velocity in (model.velocity.transport, model.velocity.advection)
            )
            diffusion = np.full(CELLS + 1, self._symbol(axis)(math.pi) / math.pi**2)
            diffusion += self._excess_diffusion(axis, points) / model.domain.extents[axis] ** 2
            still += exit_rate(diffusion, np.zeros(CELLS + 1), exits)
            carried += exit_rate(diffusion, (forward - backward).numpy(), exits)
        return still, carried

    def _upwind_speed(self, axis: int) -> float | Separated:
        """The largest speed serves, except at a jump: only the local one absorbs that in full."""
        model, largest = self.model, self._speeds[axis]
        speeds = model.velocity.speeds(axis)
        if len(speeds) == 1 and min(self.layers[axis].values(), default=1) < UNRESOLVED:
            values = self._along(model.velocity, axis, self._points)
            is_one_way = values.min() * values.max() >= 0
            local = (
                speeds[0].times(float(values.sum().sign())) if is_one_way else magnitude(*speeds)
            )
            if local and values.min() < values.max() - TANGENTIAL * largest:
                unit = model.stiffness * model.domain.extents[axis]
                return local.times(1 / unit).on_all_axes(model.domain.dim)
        return largest / model.stiffness * (self._width(axis, largest) < THIN)

    def _excess_diffusion(self, axis: int, lines: Tensor) -> np.ndarray | float:
        """What a ν exceeds its least value by, on average over (cells, lines, d) points."""
        own = self.model.diffusivity
        for row, column, entry in own.entries if own else ():
            if own and row == column == axis:
                values = entry(lines.flatten(0, 1).to(entry.function.device)).view(len(lines), -1)
                return (values.mean(1) - own.least[axis]).clamp_min(0).cpu().numpy()
        return 0.0

    def _width(self, axis: int, speed: float | np.ndarray) -> float:
        """The length below which the rest of the operator outweighs a drift.

        Its speed is one number, or that at each of the `WIDTHS`.
        """
        if np.max(speed) <= TANGENTIAL * self._speeds[axis]:
            return math.inf
        is_damped = self._symbol(axis)(1 / WIDTHS) * WIDTHS >= speed
        if self.model.is_hyperbolic or not is_damped[0]:
            return 0.0
        return float(WIDTHS[is_damped.cumprod() > 0][-1])

    def _symbol(self, axis: int) -> Callable[..., np.ndarray]:
        """That of the operator without the drift, by the wave number along a unit axis."""
        gaussians, extent = self.model.along(axis), self.model.domain.extents[axis]
        return lambda wave: gaussians(np.array(wave / extent) ** 2) - gaussians.escape

    def _along(self, velocity: Velocity, axis: int, points: Tensor) -> Tensor:
        """One component at (N, d) points, in unit lengths for each unit of time."""
        values = (speed(points.to(speed.function.device)).cpu() for speed in velocity.speeds(axis))
        return sum(values, points.new_zeros(len(points))) / self.model.domain.extents[axis]

    def _in_unit_box(self, face: Face) -> Face:
        """With its ends exactly those of `unit_boxes`."""
        return Face(self.model.domain.unit_box(face.host), face.axis, face.side)
