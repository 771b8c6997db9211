"""What integrable jumps bring in from outside the domain: ∫ J(x − y) g(y) dy, at the nodes.

The holes and the nearest surroundings lie on the lattice, padded. Each further shell lies on a
lattice of twice the spacing, for as far as the exterior is felt.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ndtnn.equations.jumps.radial_kernels import FARTHEST
from ndtnn.errors import InputError
from ndtnn.grids import masks
from ndtnn.grids.convolution import Convolution
from ndtnn.grids.cut_cells import CutCells
from ndtnn.grids.hats import Hats, samples_in, spread_points
from ndtnn.grids.lattice import Lattice
from ndtnn.grids.problem import GridProblem
from ndtnn.grids.stencils import Kernels
from ndtnn.linalg.pencil import Map

FEWEST_CELLS = 8  # Across a shell. With fewer, the kernel's peak would spoil its interpolation.
TAIL_SHARE = 0.01  # Of the tolerance, for the jumps that are left out.


class _Shell(NamedTuple):
    hats: Hats
    convolution: Convolution
    to_nodes: Map  # From values on its own lattice to the domain's.

    def inflow(self, values: Tensor | float) -> Tensor:
        shares = self.hats.weights * values / self.hats.lattice.cell_volume
        return self.to_nodes(self.convolution(self.hats.spread(shares)))


class Exterior:
    """Its results are (N,) values at all the lattice's nodes."""

    def __init__(
        self, problem: GridProblem, kernels: Kernels, lattice: Lattice, cut: CutCells
    ) -> None:
        self.problem, self.kernels, self.lattice = problem, kernels, lattice
        exterior = problem.case.exterior
        self._varies = not isinstance(exterior, float) and exterior.varies_in_space(problem.dim)
        self._snapshots: list[Map] = [
            partial(problem.exterior, time=time) for time in snapshots(problem) if self._varies
        ]
        self._shells = list(self._felt_shells(cut))

    @cached_property
    def rates(self) -> Tensor:
        """The inflow of an exterior that is 1."""
        return torch.stack([shell.inflow(1.0) for shell in self._shells]).sum(0).clamp_min(0)

    def inflow(self, time: float | None) -> Tensor:
        exterior = partial(self.problem.exterior, time=time)
        if not self._varies:
            return self.rates * exterior(self.rates.new_zeros(1, self.problem.dim))
        inflows = [shell.inflow(shell.hats.values(exterior)) for shell in self._shells]
        return torch.stack(inflows).sum(0)

    @cached_property
    def _thickness(self) -> int:
        """A shell's, in its own cells. It adds about as many nodes as the lattice has, thrice."""
        dim = self.lattice.dim
        return max(FEWEST_CELLS, int(math.prod(self.lattice.sizes) ** (1 / dim) / dim))

    def _felt_shells(self, cut: CutCells) -> Iterator[_Shell]:
        lattice, kernels = self.lattice, self.kernels
        closed = [axis for axis in range(lattice.dim) if axis not in lattice.periodic]
        extent = max(self.problem.case.domain.extents)
        # A loss counts against the slowest decay, which is far below the rate of short jumps.
        allowed = TAIL_SHARE * self.problem.tolerance * min(1, (kernels.width / extent) ** 2)
        reach = max((kernels.reaches[axis] for axis in closed), default=0.0)
        spacing = min((lattice.spacings[axis] for axis in closed), default=math.inf)
        shell = self._nearest_shell(cut, min(self._thickness, math.ceil(reach / spacing) + 2))
        sizes = self._sizes(shell)
        typical = float(sizes[sizes > 0].median().nan_to_num(0)) if len(sizes) else 0.0
        while True:
            yield shell
            if not closed:
                return
            margin = min(lattice.origin[a] - shell.hats.lattice.origin[a] for a in closed)
            tail, largest = kernels.beyond(margin) / kernels.rate, float(sizes.max())
            typical = typical or largest
            if tail <= allowed and tail * largest <= allowed * typical:
                return
            if margin > min(reach, FARTHEST * extent):
                raise InputError(
                    f"{self.problem.case.label}: the exterior grows about as fast as the kernel "
                    "falls, or faster; bound it, or give the kernel a shorter tail"
                )
            shell = self._next_shell(shell.hats.lattice, margin)
            sizes = self._sizes(shell)

    def _sizes(self, shell: _Shell) -> Tensor:
        """The exterior's magnitudes in a shell."""
        values = [shell.hats.values(snapshot).abs() for snapshot in self._snapshots]
        return torch.cat(values) if values else torch.ones_like(shell.hats.weights)

    def _nearest_shell(self, cut: CutCells, cells: int) -> _Shell:
        lattice = self.lattice
        margins = [0 if axis in lattice.periodic else cells for axis in range(lattice.dim)]
        padded, widths = _padded(lattice, margins), _widths(margins)
        is_cut = torch.zeros_like(cut.full)
        is_cut.view(-1)[cut.volume.cells] = True
        points, volumes = samples_in(lattice, is_cut, spread_points(lattice))
        is_outside = ~self.problem.shape.contains(points)
        full = pad(~(cut.full | is_cut), widths, value=True)
        weights = _hat_integrals(padded, torch.ones_like(full))
        weights -= pad(cut.weights.view(lattice.sizes), widths).flatten()
        quadrature = points[is_outside], volumes[is_outside]
        hats = Hats(padded, weights, full, quadrature, self._snapshots)
        inner = tuple(slice(m, m + size) for m, size in zip(margins, lattice.sizes, strict=True))
        return _Shell(
            hats,
            Convolution.of_stencil(padded, self.kernels.stencil(padded)),
            lambda values: values.view(padded.sizes)[inner].flatten(),
        )

    def _next_shell(self, last: Lattice, distance: float) -> _Shell:
        """Around the last lattice, which ends at that distance from the domain's."""
        closed = [axis not in last.periodic for axis in range(last.dim)]
        # As many cells as cover the last lattice exactly, at about twice its spacing.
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
        nothing = samples_in(core, empty, spread_points(core))
        hats = Hats(padded, _hat_integrals(padded, full), full, nothing, self._snapshots)
        far = Kernels([part for part in self.kernels.parts if max(part.reaches) > distance])
        stencil = far.stencil(padded)
        return _Shell(
            hats, Convolution.of_stencil(padded, stencil), _resampling(padded, self.lattice)
        )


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


def _resampling(source: Lattice, target: Lattice) -> Callable[[Tensor], Tensor]:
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
