"""The penalty of the Dirichlet faces, (2/δ) u(x) ∫_Γ_D K dS."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from torch import Tensor

from ndtnn.equations.cells import neighbours
from ndtnn.equations.convolution import AxisKernel, reaches
from ndtnn.equations.terms.diffusion import Coverage
from ndtnn.equations.terms.term import Coupling, Weighted
from ndtnn.problem.domain import Box
from ndtnn.problem.kernel import REACH, gaussian
from ndtnn.surrogates.region import Region
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.tt_operator import kronecker_sum


class Wall(Coverage):
    """v(x) ↦ v(x) γ(x − y), for the one point y at which `source` begins and ends."""

    def profile(self, functions: AxisFunctions, x: Tensor) -> Tensor:
        return gaussian(x - self.source[0], self.kernel.sigma)


@dataclass(frozen=True)
class DirichletFaces:
    """`weights[i]` multiplies the faces across axis i."""

    walls: Sequence[Region]
    weights: Sequence[float]
    axis_kernels: Sequence[AxisKernel]

    name = "faces"
    symmetric = True

    def couplings(self, boxes: Sequence[Box]) -> Iterator[Coupling]:
        hosts = [wall.box for wall in self.walls]
        for test, near in neighbours(boxes, hosts, reaches(self.axis_kernels)):
            wall, box = self.walls[near], boxes[test]
            across: list[list[Weighted]] = [[] for _ in box]
            for normal in wall.normals:
                axis, position = abs(normal) - 1, wall.position(normal)
                (low, high), kernel = box[axis], self.axis_kernels[axis]
                if low - REACH * kernel.sigma < position < high + REACH * kernel.sigma:
                    factor = Wall((low, high), (position, position), kernel)
                    across[axis].append((self.weights[axis], factor))
            if any(across):
                factors = map(Coverage, box, wall.box, self.axis_kernels)
                along: list[Weighted] = [(1.0, factor) for factor in factors]
                yield Coupling(test, test, kronecker_sum(along, across))
