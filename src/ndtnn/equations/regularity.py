"""How smooth an equation's solutions are: what the meshers grade the elements by."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

from ndtnn.equations.cells import breaks, cut_at, pieces
from ndtnn.equations.convolution import AxisKernel
from ndtnn.equations.interfaces import Interfaces
from ndtnn.problem.domain import Domain
from ndtnn.tensors.quadrature import Interval
from ndtnn.tensors.separated import Separated

HIGH_CONTRAST = 50  # Above it, a poor conductor has a second layer, away from the interface.

Places = tuple[tuple[float, ...], ...]  # For each axis, in unit coordinates; or empty.


@dataclass(frozen=True, eq=False)
class Layers:
    """Solutions are smooth, with layers as wide as one Gaussian kernel at known places."""

    domain: Domain
    kernels: Sequence[AxisKernel]
    interfaces: Places  # Where a coefficient jumps.
    seams: Places  # Where a boundary rule ends within a face, or the initial value jumps.
    contrast: float  # The typical conductivity over the least.
    has_walls: bool  # Whether Dirichlet or Robin faces pull on the solution.

    @cached_property
    def sigmas(self) -> list[float]:
        """The kernel's standard deviation along each unit axis."""
        return [kernel.sigma for kernel in self.kernels]

    def stretches(self, axis: int, intervals: Sequence[Interval] = ()) -> list[Interval]:
        """Intervals, or else the domain's pieces, cut wherever u has a jump or a layer."""
        interfaces, seams = (own[axis] if own else () for own in (self.interfaces, self.seams))
        places = {*interfaces, *seams}
        if self.contrast > HIGH_CONTRAST:
            # A poor conductor follows a good one as far as the kernel's tail makes up the contrast,
            # and there its own profile sets in within a fraction of σ.
            sigma, depth = self.sigmas[axis], math.sqrt(2 * math.log(self.contrast / 10))
            ends = breaks(self.domain, axis)
            for interface, side, width in product((*interfaces, *ends[1:-1]), (-1, 1), (-1, 1)):
                place = interface + side * (depth + width) * sigma
                if all(abs(place - other) > sigma / 2 for other in (*places, *ends)):
                    places.add(place)
        return cut_at(intervals or pieces(self.domain, axis), sorted(places))


@dataclass(frozen=True, eq=False)
class Singularities:
    """Solutions may be singular at faces and where the data are sharp, as the symbol dictates.

    `symbol(axis, ξ)` is what the terms multiply a smooth function by, once that has a wave of
    number ξ along a unit axis.
    """

    symbol: Callable[[int, float], float]
    coefficients: Sequence[Separated]  # Those that vary, on the bounding box.
    interfaces: Interfaces  # Of a local diffusion's material.
    outflow_layers: Sequence[Mapping[float, float]]  # For each axis, their places and widths.
    is_hyperbolic: bool  # Whether u is smooth up to all the other faces.
    # For an axis and its singular points: edges for the layers that these leave elsewhere.
    echoes: Callable[[int, Sequence[float]], list[float]]
