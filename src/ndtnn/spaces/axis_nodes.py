"""One axis's share of the nodes at which a source that depends on u meets the elements.

The nodes of a box, or of a face, are the product of one `AxisNodes` for each axis.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from ndtnn.equations.convolution import AxisKernel
from ndtnn.equations.equation import Equation
from ndtnn.equations.terms.diffusion import Convolution
from ndtnn.problem.kernel import REACH, gaussian
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.cores import added
from ndtnn.tensors.pair_integrals import Kernels, at_points
from ndtnn.tensors.quadrature import SAME_EDGE, Interval, Panels, gauss_rule, legendre

ABSENT = 1e-9  # Of a panel's largest Legendre coefficient: a degree that only rounding put there.
# Times as many nodes. Across a kink, two rules that are more alike often agree by chance.
DENSER = 4
PIECES = 8  # Of each element of a line, under a jump that no edge follows.


@dataclass(frozen=True, eq=False)
class AxisNodes:
    """Gauss nodes between `edges` of a unit axis, with `counts` of them on each panel.

    With a `side` of ∓1, the one node is instead the low or the high end: the place of a face.
    """

    equation: Equation
    axis: int
    edges: Tensor
    counts: tuple[int, ...]
    side: int = 0
    is_sparse: bool = False  # Too few to integrate the basis, so the values are interpolated.

    @classmethod
    def on(
        cls, equation: Equation, axis: int, basis: AxisFunctions, interval: Interval, side: int = 0
    ) -> "AxisNodes":
        """By the 3/2 rule, which integrates u² v exactly. Panels end at the `details`."""
        panels = basis.panels.merged(basis.panels, interval)
        edges, counts = [interval[0]], list[int]()
        for ends, degree in _with_degrees(panels, basis):
            count = 3 * degree // 2 + 2
            cuts = [] if side else equation.details.cuts(axis, ends, count)
            cuts = sorted({*cuts, *np.linspace(*ends, _pieces(equation) + 1)[1:-1].tolist()})
            edges += [*cuts, ends[1]]
            counts += [count] * (len(cuts) + 1)
        return cls(equation, axis, panels.edges.new_tensor(edges), tuple(counts), side)

    @classmethod
    def sparse(
        cls,
        equation: Equation,
        thinnest: float,
        axis: int,
        basis: AxisFunctions,
        interval: Interval,
    ) -> "AxisNodes":
        """For a bounded source, which needs the fewer digits the thinner a layer at an end is.

        The nodes fall from one for each polynomial, in the middle, to one for the `thinnest` layer.
        """
        panels, (low, high) = basis.panels.merged(basis.panels, interval), interval
        edges, counts = [low], list[int]()
        for (a, b), degree in _with_degrees(panels, basis):
            layer = min(b - low, high - a) / (high - low)
            count = math.ceil((degree + 1) * (1 - math.log(layer, thinnest)))
            if count <= 0 and counts and counts[-1] <= 0:
                edges[-1] = b
                continue
            cuts = equation.details.cuts(axis, (a, b), count) if count > 0 else []
            edges += [*cuts, b]
            counts += [count] * (len(cuts) + 1)
        own = tuple(max(count, 1) for count in counts)
        return cls(equation, axis, panels.edges.new_tensor(edges), own, is_sparse=True)

    def denser(self) -> "AxisNodes":
        """More nodes. What they change of a solution is its quadrature error."""
        factor = DENSER ** (1 / self.equation.dim)
        return replace(self, counts=tuple(round(factor * count) for count in self.counts))

    @cached_property
    def interval(self) -> Interval:
        return float(self.edges[0]), float(self.edges[-1])

    @cached_property
    def unit_points(self) -> Tensor:
        """(Q,), rising."""
        if self.side:
            return self.edges[-1:] if self.side > 0 else self.edges[:1]
        return torch.cat([panel.nodes for panel in self._panels])

    @property
    def points(self) -> Tensor:
        """(Q,), in the problem's own units."""
        low, high = self.edges.new_tensor(self.equation.domain.bounds[self.axis])
        return torch.lerp(low, high, self.unit_points)

    @cached_property
    def weights(self) -> Tensor:
        """(Q,), in the problem's own units. That of a face's place is one."""
        if self.side:
            return self.edges.new_ones(1)
        return self._extent * torch.cat([panel.weights for panel in self._panels])

    def trial(self, functions: AxisFunctions) -> Tensor:
        """(Q, m): the values of any m functions. On a face, they are the limits from within."""
        return functions(self.unit_points - 2 * SAME_EDGE * self.side)

    def test(self, basis: AxisFunctions) -> Tensor:
        """(m, Q): values of a datum -> the integrals of its load against the basis.

        The product over the axes, divided by the equation's stiffness, is what the datum adds to
        b. If the equation smooths its data, the basis may be that of a neighbouring cell.
        """
        if self.is_sparse:
            panels = basis.panels.merged(self.cardinals.panels, self.interval)
            return (basis.on(panels).T * panels.weights) @ self.cardinals.on(panels)
        weights = self.weights / self._extent * (self.equation.face_weight if self.side else 1)
        if not self.equation.data_kernels:
            return self.trial(basis).T * weights
        kernel = self.equation.data_kernels[self.axis]
        if self.side:
            return kernel.convolved(basis, self.unit_points).T * weights
        return Convolution(basis.interval, self.interval, kernel).matrix(basis, self.cardinals)

    def smoothing(self, width: float, target: "AxisNodes") -> Tensor:
        """(Q′, Q): values -> their interpolant's convolution with γ_width, at the target."""
        kernel = AxisKernel(width / self._extent, self.axis in self.equation.periodic)
        sigma, x = kernel.width, target.unit_points
        bell = Kernels(lambda z: gaussian(z, sigma), 1, sigma / 2, REACH * sigma)
        return added(at_points(self.cardinals, x + shift, bell)[0] for shift in kernel.shifts)

    @cached_property
    def cardinals(self) -> AxisFunctions:
        """The Q piecewise polynomials that are each one at their node, and zero at the others."""
        panels = Panels(self.edges, max(self.counts))
        polynomials = legendre(panels.rule.nodes, panels.order)
        blocks = (
            polynomials[:, :count] @ gauss_rule(count, self.edges.device).transform
            for count in self.counts
        )
        return AxisFunctions(panels, torch.block_diag(*blocks))

    @cached_property
    def _panels(self) -> list[Panels]:
        return [Panels(self.edges[i : i + 2], count) for i, count in enumerate(self.counts)]

    @property
    def _extent(self) -> float:
        return self.equation.domain.extents[self.axis]


def _with_degrees(panels: Panels, basis: AxisFunctions) -> list[tuple[Interval, int]]:
    """Each of some panels, which lie within the basis's own, and its highest degree there."""
    sizes = basis.panels.rule.transform @ basis.values.unflatten(0, (-1, panels.order))
    is_used = (sizes.abs() > ABSENT * sizes.abs().amax(1, keepdim=True)).any(2)
    degrees = (is_used * torch.arange(panels.order, device=sizes.device)).amax(1)
    own = degrees[basis.panels.find((panels.edges[:-1] + panels.edges[1:]) / 2)]
    return [*zip(pairwise(panels.edges.tolist()), own.tolist(), strict=True)]


def _pieces(equation: Equation) -> int:
    """Across a jump, nodes gain as much as elements. On a line they cost less, unless smoothed."""
    sources = equation.sources
    has_jumps = equation.details.is_rough or any(own.function.has_jumps for own in sources)
    is_smoothed = equation.data_kernels or any(form.width for own in sources for form in own.forms)
    return PIECES if equation.dim == 1 and has_jumps and not is_smoothed else 1
