"""Collocation by trigonometric polynomials, on a torus. L is its symbol, and has no error."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial

import torch
from torch import Tensor

from ndtnn.grids.convolution import fast_size
from ndtnn.grids.discretisation import Discretisation, NodalData
from ndtnn.grids.fourier.series import FourierSeries, multiplicities
from ndtnn.grids.fourier.symbols import gaussian_exponent, symbol
from ndtnn.grids.function import GridFunction
from ndtnn.grids.lattice import Lattice
from ndtnn.grids.problem import GridProblem
from ndtnn.linalg.pencil import Map, Subspace
from ndtnn.problem.roles import Role

FEWEST_NODES = 8  # Along an axis. Fewer leave a shell of the spectrum empty.


class Fourier(Discretisation):
    """The capacity may vary, and so may an operator's reaction. All else in A is constant."""

    reconstruction: FourierSeries
    takes_blocks = True
    has_direct = True

    def __init__(self, problem: GridProblem, spacing: float) -> None:
        self.problem, kernel = problem, problem.kernel
        self.lattice = lattice = torus_lattice(problem, spacing)
        self.reconstruction, self.points = FourierSeries(lattice), lattice.points()
        self.weights = self.points.new_full((lattice.count,), lattice.cell_volume)
        self.masses = self.weights * problem.material(Role.CAPACITY, self.points)
        self.reactions = self.weights * problem.material(Role.REACTION, self.points)
        # The paper's model smooths its data, and its reaction with them.
        self._smoothing = self._gaussian(kernel.sigma) if kernel else None
        self._level = float(self.reactions.mean())
        reaction = self._level * (1 if self._smoothing is None else self._smoothing)
        self._spectrum = lattice.cell_volume * symbol(problem, lattice) + reaction
        varies = not isinstance(problem.case.materials[Role.REACTION], float)
        self._variation = self.reactions - self._level if varies else None

    @classmethod
    def bytes_per_node(cls, problem: GridProblem) -> float:
        return 200.0

    def apply(self, u: Tensor) -> Tensor:
        image = self._multiplied(self._spectrum, u)
        return image if self._variation is None else image.addcmul_(self._variation, u)

    def subspaces(self, shift: float) -> Sequence[Subspace]:
        """The waves' real and imaginary parts, in which A's symmetric part is diagonal."""
        sizes, roots = self.lattice.sizes, multiplicities(self.lattice).sqrt()
        roots = roots[:, None].expand(*self._spectrum.shape, 2).contiguous()

        def restrict(residual: Tensor) -> Tensor:
            waves = torch.fft.rfftn(residual.unflatten(-1, sizes), sizes, norm="ortho")
            return torch.view_as_real(waves).mul_(roots).flatten(-roots.dim())

        def add_to(vector: Tensor, weights: Tensor) -> None:
            waves = torch.view_as_complex(weights.unflatten(-1, roots.shape) / roots)
            vector += torch.fft.irfftn(waves, sizes, norm="ortho").reshape(vector.shape)

        stiffness = self._spectrum.real - min(float(self.reactions.min()), 0)
        stiffness = stiffness.clamp_min(0).flatten().repeat_interleave(2)
        return [Subspace(restrict, add_to, stiffness, self.masses.mean().expand_as(stiffness))]

    def direct(self, shift: complex) -> Map | None:
        """It is exact unless a material varies. A wave that nothing damps is left alone."""
        inverses = self._resolvents(self.masses.new_tensor([shift], dtype=torch.complex128))

        def inverse(residual: Tensor) -> Tensor:
            (solved,) = inverses(residual[None])
            return solved if residual.is_complex() else solved.real.contiguous()

        return inverse

    @property
    def resolvents(self) -> Callable[[Tensor], Map] | None:
        is_uniform = self._variation is None and bool((self.masses == self.masses[0]).all())
        return self._resolvents if is_uniform else None

    def data(self, time: float | None) -> NodalData:
        load = self.loads(self.weights * self.problem.source(self.points, time)[None])[0]
        return NodalData(load, load[:0])

    def nodal(self, function: Map) -> Tensor:
        return function(self.points)

    def guess(self, coarser: Map) -> Tensor:
        assert isinstance(coarser, GridFunction)
        assert isinstance(coarser.reconstruction, FourierSeries)
        return coarser.reconstruction.on(self.lattice, coarser.values)

    def floating(self) -> list[Tensor]:
        return [] if self.reactions.any() else [torch.ones_like(self.weights, dtype=torch.bool)]

    @cached_property
    def numbers(self) -> Tensor:
        return torch.arange(self.lattice.count, device=self.lattice.device)

    def loads(self, amounts: Tensor) -> Tensor:
        return amounts if self._smoothing is None else self._multiplied(self._smoothing, amounts)

    def smoother(self, width: float) -> Map:
        return partial(self._multiplied, self._gaussian(width) / self.lattice.cell_volume)

    def sites(self) -> None:
        return None

    def _resolvents(self, shifts: Tensor) -> Map:
        sizes = self.lattice.sizes
        whole = self._whole_spectrum + shifts[:, None] * self.masses.mean()
        if not whole.all():
            whole = whole.where(whole != 0, whole.abs().max())
        inverses = whole.reciprocal().unflatten(1, sizes)

        def inverse(residuals: Tensor) -> Tensor:
            waves = torch.fft.fftn(residuals.unflatten(1, sizes), sizes).mul_(inverses)
            solved: Tensor = torch.fft.ifftn(waves, sizes)
            return solved.flatten(1)

        return inverse

    @cached_property
    def _whole_spectrum(self) -> Tensor:
        """(n,): with the opposite waves, which a complex function has apart."""
        half, others = self._spectrum, tuple(range(self.lattice.dim - 1))
        opposite = half[..., 1:-1].flip(-1, *others).conj()
        opposite = opposite.roll([1] * len(others), others) if others else opposite
        return torch.cat([half, opposite], -1).flatten()

    def _gaussian(self, width: float) -> Tensor:
        return gaussian_exponent(self.lattice, [width] * self.lattice.dim).exp()

    def _multiplied(self, spectrum: Tensor, values: Tensor) -> Tensor:
        """(…, n) values, with each wave multiplied by its entry."""
        sizes = self.lattice.sizes
        waves = torch.fft.rfftn(values.unflatten(-1, sizes), sizes).mul_(spectrum)
        image: Tensor = torch.fft.irfftn(waves, sizes)
        return image.reshape(values.shape)


def torus_lattice(problem: GridProblem, spacing: float) -> Lattice:
    """No coarser than the spacing, with sizes that suit the FFT."""
    domain = problem.case.domain
    least = (max(math.ceil(extent / spacing - 1e-9), FEWEST_NODES) for extent in domain.extents)
    sizes = tuple(map(fast_size, least))
    spacings = tuple(extent / size for extent, size in zip(domain.extents, sizes, strict=True))
    origin = tuple(low for low, _ in domain.bounds)
    return Lattice(origin, spacings, sizes, tuple(range(domain.dim)), problem.device)
