"""What integrable jumps bring in from outside the domain: ∫ J(x − y) g(y) dy, at the nodes.

The holes and the nearest surroundings lie on the lattice, padded. Each further shell lies on a
lattice of twice the spacing, for as far as the exterior is felt.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ndtnn.equations.jumps.radial_kernels import FARTHEST
from ndtnn.errors import InputError
from ndtnn.grids import masks
from ndtnn.grids.convolution import Convolution
from ndtnn.grids.cut_cells import CutCells, end_corrected
from ndtnn.grids.hats import Hats, samples_in, spread_points
from ndtnn.grids.lattice import Lattice
from ndtnn.grids.problem import GridProblem
from ndtnn.grids.stencils import Kernels
from ndtnn.linalg.pencil import Map
from ndtnn.problem.data import Datum

FEWEST_CELLS = 8  # Across a shell. With fewer, the kernel's peak would spoil its interpolation.
TAIL_SHARE = 0.01  # Of the tolerance, for the jumps that are left out.


@dataclass
class _Shell:
    """A part of the exterior, on a lattice of its own. It is sampled only if its values vary."""

    lattice: Lattice
    weights: Tensor
    convolution: Convolution
    to_nodes: Map  # From values on this lattice to the domain's.
    hats: Hats | None = None

    def inflow(self, function: Map | None = None) -> Tensor:
        """Without a function, that of the value 1."""
        amounts = self.weights
        if self.hats:
            amounts = self.hats.spread(
                self.hats.weights * (self.hats.values(function) if function else 1)
            )
        return self.to_nodes(self.convolution(amounts / self.lattice.cell_volume))


class Exterior:
    """Its results are (N,) values at all the lattice's nodes."""

    def __init__(
        self,
        problem: GridProblem,
        kernels: Kernels,
        lattice: Lattice,
        cut: CutCells,
        *,
        corrects_ends: bool = False,
    ) -> None:
        self.problem, self.kernels, self.lattice, self.cut = problem, kernels, lattice, cut
        datum, self._corrects_ends = problem.case.exterior, corrects_ends
        self._datum = (
            datum if isinstance(datum, Datum) and datum.varies_in_space(problem.dim) else None
        )
        self._closed = [axis for axis in range(lattice.dim) if axis not in lattice.periodic]
        self._snapshots = [partial(self._values, time=time) for time in snapshots(problem)]
        self._shells = list(self._felt_shells())

    @cached_property
    def rates(self) -> Tensor:
        """The inflow of an exterior that is 1."""
        return torch.stack([shell.inflow() for shell in self._shells]).sum(0).clamp_min(0)

    def inflow(self, time: float | None) -> Tensor:
        if not self._datum:
            return self.rates * self.problem.exterior(
                self.rates.new_zeros(1, self.lattice.dim), time
            )
        values = partial(self._values, time=time)
        return torch.stack([shell.inflow(values) for shell in self._shells]).sum(0)

    def _values(self, points: Tensor, time: float | None) -> Tensor:
        """Where no jump from the domain lands, the exterior may be singular.

        The stencil reaches a few cells further, and finds there at most twice the largest value.
        """
        assert self._datum
        datum = self._datum if time is None else self._datum.at_time(time, self.lattice.dim)
        normals = torch.zeros(len(points), dtype=torch.int64, device=points.device)
        is_reached, values = self._is_reached(points), points.new_zeros(len(points))
        if is_reached.any():
            values[is_reached] = datum(points[is_reached], normals[is_reached])
        if not is_reached.all():
            bound = 2 * float(values.abs().max()) or math.inf
            with np.errstate(all="ignore"):
                beyond = datum.values(points[~is_reached], normals[~is_reached])
            values[~is_reached] = beyond.nan_to_num(0, 0, 0).clamp(-bound, bound)
        return values

    def _is_reached(self, points: Tensor) -> Tensor:
        """Whether a point is within the kernel's reach of the domain, or far off, of its box."""
        lattice, reached = self._reached
        places = (points - points.new_tensor(lattice.origin)) / points.new_tensor(lattice.spacings)
        steps = places.round()
        nearest = steps.clamp_min(0).minimum(points.new_tensor(lattice.sizes) - 1)
        box = points.new_tensor(self.problem.case.domain.bounds).T
        return torch.where(
            (nearest == steps).all(1),
            reached[tuple(nearest.long().T)],
            (points - points.clamp(*box)).norm(dim=1) <= self._reach,
        )

    @cached_property
    def _reached(self) -> tuple[Lattice, Tensor]:
        """The nearest shell's lattice, and its nodes that are well within the kernel's reach."""
        lattice = _padded(self.lattice, self._margins)
        nodes = pad((self.cut.weights > 0).view(self.lattice.sizes), _widths(self._margins))
        return lattice, masks.within(
            lattice, nodes, max(0, self._reach - 2 * math.hypot(*lattice.spacings))
        )

    @property
    def _reach(self) -> float:
        return max(self.kernels.reaches)

    @cached_property
    def _thickness(self) -> int:
        """A shell's, in its own cells. It then has a few times the lattice's nodes."""
        dim = self.lattice.dim
        return max(FEWEST_CELLS, int(math.prod(self.lattice.sizes) ** (1 / dim) / dim))

    @cached_property
    def _margins(self) -> list[int]:
        """The nearest shell's cells past each face."""
        spacings = self.lattice.spacings
        return [
            min(self._thickness, math.ceil(self._reach / spacing) + 2) * (axis in self._closed)
            for axis, spacing in enumerate(spacings)
        ]

    def _margin(self, outer: Lattice) -> float:
        """How far a shell's lattice extends past the domain's, at least."""
        margins = (self.lattice.origin[axis] - outer.origin[axis] for axis in self._closed)
        return min(margins, default=math.inf)

    def _felt_shells(self) -> Iterator[_Shell]:
        kernels, extent = self.kernels, max(self.problem.case.domain.extents)
        # A loss counts against the slowest decay, which is far below the rate of short jumps.
        allowed = TAIL_SHARE * self.problem.tolerance * min(1, (kernels.width / extent) ** 2)
        shell, typical = self._nearest_shell(), 0.0
        while True:
            yield shell
            margin = self._margin(shell.lattice)
            if not (tail := kernels.beyond(margin) / kernels.rate):
                return
            sizes = self._sizes(shell)
            typical = typical or float(sizes[sizes > 0].median().nan_to_num(0))
            is_last = margin > min(self._reach, FARTHEST * extent)
            if not typical and is_last:  # An exterior that is zero nearby is followed to the end.
                return
            if typical and tail * max(float(sizes.max()), typical) <= allowed * typical:
                return
            if is_last:
                raise InputError(
                    f"{self.problem.case.label}: the exterior grows about as fast as the kernel "
                    "falls, or faster; bound it, or give the kernel a shorter tail"
                )
            shell = self._next_shell(shell.lattice)

    def _sizes(self, shell: _Shell) -> Tensor:
        """The exterior's magnitudes in a shell, up to a factor."""
        if not shell.hats:
            return shell.weights.new_ones(1)
        return torch.cat([shell.hats.values(snapshot).abs() for snapshot in self._snapshots])

    def _corrected(self, lattice: Lattice, weights: Tensor) -> Tensor:
        return end_corrected(lattice, weights) if self._corrects_ends else weights

    def _nearest_shell(self) -> _Shell:
        lattice, cut, margins = self.lattice, self.cut, self._margins
        padded, widths = _padded(lattice, margins), _widths(margins)
        is_cut = torch.zeros_like(cut.full)
        is_cut.view(-1)[cut.volume.cells] = True
        full = pad(~(cut.full | is_cut), widths, value=True)
        weights = _hat_integrals(padded, torch.ones_like(full))
        weights -= pad(cut.weights.view(lattice.sizes), widths).flatten()
        weights = self._corrected(padded, weights)
        inner = tuple(slice(m, m + size) for m, size in zip(margins, lattice.sizes, strict=True))
        shell = _Shell(
            padded,
            weights,
            Convolution.of_stencil(padded, self.kernels.stencil(padded)),
            lambda values: values.view(padded.sizes)[inner].flatten(),
        )
        if self._datum:
            points, volumes = samples_in(lattice, is_cut, spread_points(lattice))
            is_outside = ~self.problem.shape.covers(points)
            quadrature = points[is_outside], volumes[is_outside]
            shell.hats = Hats(padded, weights, full, quadrature, self._snapshots)
        return shell

    def _next_shell(self, last: Lattice) -> _Shell:
        """Around as many cells as cover the last lattice exactly, at about twice its spacing."""
        closed = [axis in self._closed for axis in range(last.dim)]
        cells = [size - is_closed for size, is_closed in zip(last.sizes, closed, strict=True)]
        fewer = [(count + 1) // 2 for count in cells]
        core = replace(
            last,
            spacings=tuple(h * a / b for h, a, b in zip(last.spacings, cells, fewer, strict=True)),
            sizes=tuple(count + is_closed for count, is_closed in zip(fewer, closed, strict=True)),
        )
        margins = [self._thickness * is_closed for is_closed in closed]
        padded = _padded(core, margins)
        empty = torch.zeros(fewer, dtype=torch.bool, device=last.device)
        full = pad(empty, _widths(margins), value=True)
        far = Kernels([part for part in self.kernels.parts if part.beyond(self._margin(last))])
        convolution = Convolution.of_stencil(padded, far.stencil(padded))
        weights = self._corrected(padded, _hat_integrals(padded, full))
        shell = _Shell(padded, weights, convolution, _resampling(padded, self.lattice))
        if self._datum:
            nothing = samples_in(core, empty, spread_points(core))
            shell.hats = Hats(padded, weights, full, nothing, self._snapshots)
        return shell


def snapshots(problem: GridProblem) -> Sequence[float | None]:
    """The times at which the data are looked at before a run. The middle comes first."""
    if not (interval := problem.case.interval):
        return [None]
    return [sum(interval) / 2, *interval]


def _padded(lattice: Lattice, margins: Sequence[int]) -> Lattice:
    axes = zip(lattice.origin, lattice.spacings, margins, strict=True)
    return replace(
        lattice,
        origin=tuple(low - margin * spacing for low, spacing, margin in axes),
        sizes=tuple(size + 2 * m for size, m in zip(lattice.sizes, margins, strict=True)),
    )


def _widths(margins: Sequence[int]) -> list[int]:
    """As `pad` takes them."""
    return [margin for margin in reversed(margins) for _ in range(2)]


def _hat_integrals(lattice: Lattice, cells: Tensor) -> Tensor:
    counts = masks.cell_counts(lattice, cells).flatten()
    return counts.double() * (lattice.cell_volume / 2**lattice.dim)


def _resampling(source: Lattice, target: Lattice) -> Map:
    """Cubic interpolation from one lattice to another, an axis at a time."""
    stencils = []
    for axis, x in enumerate(target.axes):
        own = (source.origin[axis],), (source.spacings[axis],), (source.sizes[axis],)
        line = Lattice(*own, (0,) * (axis in source.periodic), source.device)
        stencils.append(line.stencil(x[:, None], 4))

    def resampled(values: Tensor) -> Tensor:
        values = values.view(source.sizes)
        for rows, weights in stencils:  # Each turn moves an axis from first to last.
            values = torch.einsum("ps,ps...->...p", weights, values[rows])
        return values.flatten()

    return resampled
