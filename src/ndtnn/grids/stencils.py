"""The integrable parts of an operator as a stencil: the rate of jumps by each number of cells."""

import math
from collections.abc import Sequence
from functools import lru_cache, reduce

import numpy as np
import torch
from torch import Tensor

from ndtnn.clock import check_time
from ndtnn.equations.jumps.radial_kernels import FARTHEST, NEAREST, RadialSymbol, mean_loss
from ndtnn.grids.convolution import Convolution, crossed
from ndtnn.grids.lattice import Lattice
from ndtnn.grids.problem import GridProblem
from ndtnn.problem.kernel import REACH
from ndtnn.problem.operators import MAX_PARTS, Gaussian, Radial
from ndtnn.tensors.memory import ENTRIES_AT_ONCE

STEP = 1e-3  # In log r, between the radii at which a kernel is first sampled.
HALVINGS = 40  # They locate a jump of the kernel to rounding.
RESOLUTION = 1e-12  # Of the rate of jumps: the most that one shell may be off.
UNFELT = 1e-16  # Of the rate of jumps: a tail that float64 loses.
SAMPLES = 16  # Of a kernel, in each cell.
NEWTON_STEPS = 8
LOG_ORDER = 6  # Of interpolation in log r. At `STEP`, it follows a cosine until that has faded.


class GaussianKernel:
    """A normal density times a rate. `width` is its least deviation."""

    horizon = math.inf

    def __init__(self, part: Gaussian) -> None:
        self.part, self.rate, self.width = part, part.weight, min(part.deviations)
        self._axes = list(zip(part.deviations, part.shift, strict=True))
        self.reaches = [abs(shift) + REACH * sigma for sigma, shift in self._axes]

    def beyond(self, distance: float) -> float:
        """At least the rate of the jumps that go further along some axis."""
        scaled = ((distance - abs(shift)) / (sigma * math.sqrt(2)) for sigma, shift in self._axes)
        return self.rate * sum(map(math.erfc, scaled))

    def stencil(self, lattice: Lattice) -> Tensor:
        """Each cell's mass, under the variance that Sheppard's correction leaves."""
        factors = []
        for axis, cells in enumerate(_cells(lattice, self.reaches)):
            (sigma, shift), spacing = self._axes[axis], lattice.spacings[axis]
            scale = math.sqrt(2 * max(sigma**2 - spacing**2 / 12, sigma**2 / 2))
            steps = torch.arange(-cells, cells + 1, device=lattice.device)
            offsets = (steps.double() * spacing - shift).abs()
            near, far = (((offsets + side * spacing / 2) / scale).erfc() for side in (-1, 1))
            masses = (near - far) / 2
            if axis in lattice.periodic and cells > (size := lattice.sizes[axis]):
                wrapped = (steps + size // 2) % size
                masses = masses.new_zeros(size // 2 * 2 + 1).index_add_(0, wrapped, masses)
            factors.append(masses)
        return self.rate * reduce(torch.mul, crossed(factors))


class RadialKernel:
    """J(r), as the rate of the jumps beyond each of many radii, which crowd at its own jumps."""

    def __init__(self, part: Radial, dim: int, extent: float) -> None:
        self.part, self.dim = part, dim
        symbol = RadialSymbol(part.profile, dim, extent)
        self.width = math.sqrt(2 * symbol.typical_time)
        self._ball = math.pi ** (dim / 2) / math.gamma(dim / 2 + 1)
        self._radii = self._resolved(NEAREST * extent, symbol.horizon or FARTHEST * extent)
        rates = self._shells(self._radii, 0)[0]
        self._tails = torch.cat([rates.flip(0).cumsum(0).flip(0), rates.new_zeros(1)])
        self.rate = float(self._tails[0])
        felt = self._tails > (0 if symbol.horizon else UNFELT * self.rate)
        reach = float(self._radii[int(felt.sum())])
        self.reaches, self.horizon = [reach] * dim, reach if symbol.horizon else math.inf
        self._variance = float(self._shells(self._radii, 2)[0].sum()) / (dim * self.rate)

    def beyond(self, distance: float) -> float:
        """The rate of the longer jumps."""
        return float(self._beyond(self._radii.new_tensor([distance])))

    def stencil(self, lattice: Lattice) -> Tensor:
        """J integrated against the hat functions, less the variance that they add."""
        whole = [math.ceil(self.reaches[0] / spacing) + 1 for spacing in lattice.spacings]
        if self.horizon < math.inf and math.prod(whole) <= ENTRIES_AT_ONCE / SAMPLES:
            return self._with_exact_moments(self._against_hats(lattice, whole), lattice)
        stencil = self._against_hats(lattice, self.cells(lattice))
        if self.horizon == math.inf:
            for axis in range(self.dim):
                inner = stencil.narrow(axis, 1, stencil.shape[axis] - 2)
                inner -= stencil.diff(2, axis) / 12
        return stencil

    def symbol(self, norms: Tensor) -> Tensor:
        """∫ J (1 − cos ξ·z) dz at these |ξ|. In log r and log |ξ| it is a correlation."""
        radii = self._radii[self._radii <= self.reaches[0]]
        rates, moments = (self._shells(radii, power)[0] for power in (0, 1))
        # Two points in each shell have its mass, its mean and its variance.
        means, spreads = (moments / rates)[rates > 0], radii.diff()[rates > 0] / math.sqrt(12)
        lengths, waves = torch.cat([means - spreads, means + spreads]), norms[norms > 0].cpu()
        (along_r, logs_r), (along_xi, logs_xi) = _log_axis(lengths), _log_axis(waves)
        rows, shares = along_r.stencil(logs_r, LOG_ORDER)
        shares *= rates[rates > 0].repeat(2)[:, None] / 2
        masses = rows.flatten().bincount(shares.flatten(), along_r.count)
        count = along_r.count + along_xi.count
        products = np.exp(along_r.origin[0] + along_xi.origin[0] + STEP * np.arange(count))
        losses = torch.from_numpy(mean_loss(products, self.dim))
        table = torch.fft.irfft(
            torch.fft.rfft(losses) * torch.fft.rfft(masses, count).conj(), count
        )
        found = along_xi.interpolate(table, logs_xi, LOG_ORDER).to(norms.device)
        return torch.zeros_like(norms).masked_scatter(norms > 0, found)

    def cells(self, lattice: Lattice) -> list[int]:
        """How far the stencil goes along each axis. Round a period it goes as far as fits."""
        cells = _cells(lattice, self.reaches)
        closed = math.prod(own for axis, own in enumerate(cells) if axis not in lattice.periodic)
        most = (ENTRIES_AT_ONCE / 2**self.dim / closed) ** (1 / max(len(lattice.periodic), 1))
        return [
            min(own, max(int(most), size)) for own, size in zip(cells, lattice.sizes, strict=True)
        ]

    def _against_hats(self, lattice: Lattice, cells: Sequence[int]) -> Tensor:
        """By the midpoint rule in one orthant, on the means of J over shells a subcell thick."""
        samples = min(SAMPLES, ENTRIES_AT_ONCE / math.prod(cells))
        count = max(1, int(samples ** (1 / self.dim)))
        shares = (torch.arange(count, dtype=torch.float64, device=lattice.device) + 0.5) / count
        axes = [
            spacing * (torch.arange(own + 1, device=lattice.device)[:, None] + shares).flatten()
            for own, spacing in zip(cells, lattice.spacings, strict=True)
        ]
        r = reduce(torch.hypot, crossed(axes))
        half = max(lattice.spacings) / count / 2
        inner, outer = (r - half).clamp_min(0), r + half
        volumes = self._ball * (outer**self.dim - inner**self.dim)
        stencil = (self._beyond(inner) - self._beyond(outer)) / volumes
        for _ in cells:  # Each turn moves an axis from last to first.
            by_cell = stencil.unflatten(-1, (-1, count))
            nodes, upper = by_cell @ (1 - shares), by_cell @ shares
            nodes += torch.cat([nodes[..., :1], upper[..., :-1]], -1)
            stencil = torch.cat([nodes[..., 1:].flip(-1), nodes], -1).movedim(-1, 0)
        return stencil * (lattice.cell_volume / count**self.dim)

    def _with_exact_moments(self, stencil: Tensor, lattice: Lattice) -> Tensor:
        """Times exp(Σ β_i z_i²), which keeps its signs and support, for J's mass and variance."""
        axes = [
            (torch.arange(size, device=stencil.device) - size // 2).double() * spacing
            for size, spacing in zip(stencil.shape, lattice.spacings, strict=True)
        ]
        offsets = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1).view(-1, self.dim)
        excess, shares = offsets.square() / self._variance - 1, stencil.flatten()
        for _ in range(NEWTON_STEPS):
            slopes = excess.T @ (shares[:, None] * excess)
            shares = shares * torch.exp(excess @ -torch.linalg.solve(slopes, shares @ excess))
        return (shares * (self.rate / shares.sum())).view(stencil.shape)

    def _beyond(self, r: Tensor) -> Tensor:
        check_time()
        radii, tails = self._radii.to(r.device), self._tails.to(r.device)
        upper = torch.searchsorted(radii, r.contiguous()).clamp(1, len(radii) - 1)
        balls = radii**self.dim
        low, high = balls[upper - 1], balls[upper]
        shares = ((r**self.dim - low) / (high - low)).clamp(0, 1)
        return torch.lerp(tails[upper - 1], tails[upper], shares)

    def _resolved(self, low: float, high: float) -> Tensor:
        """Radii from 0 to past `high`, between which Simpson's rule integrates J."""
        count = math.ceil(math.log(high / low) / STEP) + 1
        radii = low * torch.exp(STEP * torch.arange(count, dtype=torch.float64, device="cpu"))
        radii = torch.cat([radii.new_zeros(1), radii])
        rates, errors = self._shells(radii, 0)
        # The difference from the trapezoidal rule is of the order STEP² where J is smooth.
        allowed = RESOLUTION * float(rates.sum())
        is_rough = errors > (STEP * rates).clamp_min(allowed)
        shells, found = torch.stack([radii[:-1], radii[1:]], 1)[is_rough], [radii]
        for _ in range(HALVINGS):
            check_time()
            found.append(middles := shells.mean(1))
            shells = torch.stack([shells[:, 0], middles, middles, shells[:, 1]], 1).view(-1, 2)
            rates, errors = (own[:, 0] for own in self._shells(shells, 0))
            shells = shells[errors > (STEP * rates).clamp_min(allowed)][: len(radii)]
        return torch.cat(found).unique()

    def _shells(self, radii: Tensor, power: int) -> tuple[Tensor, Tensor]:
        """∫ J r^power between the radii of the last axis, and the trapezoidal rule's distance."""
        low, high = radii[..., :-1], radii[..., 1:]
        r = torch.stack([torch.maximum(low, high / 4), (low + high) / 2, high])
        if not r.numel():
            return low, low
        normals = torch.zeros(r.numel(), dtype=torch.int64, device=r.device)
        values = self.part.profile.values(r.view(-1, 1), normals).nan_to_num(0).clamp_min(0)
        factor = self.part.weight * self.dim * self._ball * (high - low)
        first, middle, last = factor * values.view(r.shape) * r ** (self.dim - 1 + power)
        return (first + 4 * middle + last) / 6, (first - 2 * middle + last).abs() / 3


class Kernels:
    """The sum of some integrable kernels, which has the same attributes as each."""

    def __init__(self, parts: Sequence[GaussianKernel | RadialKernel]) -> None:
        self.parts = parts
        self.rate = sum(part.rate for part in parts)
        self.horizon = max(part.horizon for part in parts)
        self.reaches = [max(own) for own in zip(*(part.reaches for part in parts), strict=True)]
        self.width = math.sqrt(sum(part.rate * part.width**2 for part in parts) / self.rate)

    @classmethod
    def of(cls, problem: GridProblem) -> "Kernels":
        """The operator's Gaussians and kernels, of which there must be one."""
        extent = max(problem.case.domain.extents)
        parts = (part for part in problem.case.operator if isinstance(part, Gaussian | Radial))
        return cls([_kernel(part, problem.dim, extent) for part in parts])

    @property
    def coarsest(self) -> float:
        """The largest spacing that resolves them. A horizon must span three cells' diagonals."""
        diagonals = 3 * math.sqrt(len(self.reaches))
        return min(min(part.width, part.horizon / diagonals) for part in self.parts)

    def beyond(self, distance: float) -> float:
        return sum(part.beyond(distance) for part in self.parts)

    def stencil(self, lattice: Lattice) -> Tensor:
        """As `Convolution.of_stencil` takes it."""
        stencils = [part.stencil(lattice) for part in self.parts]
        sizes = [max(own) for own in zip(*(stencil.shape for stencil in stencils), strict=True)]
        total = stencils[0].new_zeros(sizes)
        for stencil in stencils:
            pairs = zip(sizes, stencil.shape, strict=True)
            total[tuple(slice((size - own) // 2, (size + own) // 2) for size, own in pairs)] += (
                stencil
            )
        return total

    def lost(self, lattice: Lattice) -> float:
        """At least the rate of the jumps that go round a period more often than the stencil."""
        return sum(
            part.beyond(part.cells(lattice)[axis] * lattice.spacings[axis])
            for part in self.parts
            if isinstance(part, RadialKernel)
            for axis in lattice.periodic
        )


def smoother(lattice: Lattice, sigma: float) -> Convolution:
    """From amounts at the nodes to Σ_j K(x_i, x_j) amounts_j, with the paper's K."""
    density = Gaussian(1 / lattice.cell_volume, (sigma,) * lattice.dim, (0.0,) * lattice.dim)
    return Convolution.of_stencil(lattice, GaussianKernel(density).stencil(lattice))


@lru_cache(maxsize=MAX_PARTS)
def _kernel(part: Gaussian | Radial, dim: int, extent: float) -> GaussianKernel | RadialKernel:
    return GaussianKernel(part) if isinstance(part, Gaussian) else RadialKernel(part, dim, extent)


def _log_axis(values: Tensor) -> tuple[Lattice, Tensor]:
    """Nodes a `STEP` apart around the values' logarithms, and those as (P, 1) points."""
    logs = values.log()
    size = math.ceil(float(logs.max() - logs.min()) / STEP) + 2 * LOG_ORDER
    origin = float(logs.min()) - LOG_ORDER * STEP
    return Lattice((origin,), (STEP,), (size,), (), values.device), logs[:, None]


def _cells(lattice: Lattice, reaches: Sequence[float]) -> list[int]:
    """The reaches in cells, but no further than a closed axis is long."""
    cells = (math.ceil(own / h) + 1 for own, h in zip(reaches, lattice.spacings, strict=True))
    return [
        own if axis in lattice.periodic else min(own, lattice.sizes[axis])
        for axis, own in enumerate(cells)
    ]
