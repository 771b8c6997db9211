"""∫ (b·n) u v over free faces, for a drift that no diffusion opposes.

It lets `transport` through a face. With the part of b that enters, it prescribes u weakly.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from torch import Tensor

from ndtnn.equations.terms.potential import Times
from ndtnn.equations.terms.term import Coupling, Factor, Operator, multiplication_by
from ndtnn.problem.domain import Box, Face, intersection
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.multiplier import Multiplier
from ndtnn.tensors.quadrature import SAME_EDGE


@dataclass(frozen=True)
class Through:
    """side · p u v, as its limit at a face from within."""

    position: float
    side: int
    profile: AxisFunctions
    is_penalty: bool  # If so, it acts only within the unknown's own basis, and not on a lift.

    def matrix(self, tests: AxisFunctions, trials: AxisFunctions) -> Tensor:
        test, trial, profile = map(self._limits, (tests, trials, self.profile))
        sign = 0 if self.is_penalty and tests is not trials else self.side
        return sign * profile * test.outer(trial)

    def image(self, functions: AxisFunctions) -> Callable[[Tensor], Tensor]:
        """It has none inside the domain."""
        return lambda x: x.new_zeros(len(x), functions.values.shape[1])

    def _limits(self, functions: AxisFunctions) -> Tensor:
        edges, limits = functions.panels.edges, functions.at_edges()[self.side > 0]
        ends = edges[1:] if self.side > 0 else edges[:-1]
        panel = (ends - self.position).abs().argmin()
        is_at_an_edge = abs(ends[panel] - self.position) <= SAME_EDGE
        return limits[panel] if is_at_an_edge else functions(edges.new_tensor([self.position]))[0]


@dataclass(frozen=True, eq=False)
class Outflow:
    """Each face, in unit coordinates, comes with the velocity along its axis."""

    faces: Sequence[tuple[Face, Multiplier]]
    is_penalty: bool = False

    name = "outflow"
    symmetric = False  # It belongs with the drift, of which it is a part.

    def couplings(self, boxes: Sequence[Box]) -> Iterator[Coupling]:
        for face, speed in self.faces:
            for number, box in enumerate(boxes):
                shared = intersection(box, face.host)
                if shared and (own := Face(shared, face.axis, face.side)).position == face.position:
                    yield Coupling(number, number, _through(own, speed, self.is_penalty))


def _through(face: Face, speed: Multiplier, is_penalty: bool) -> Operator:
    def factor(axis: int, profile: AxisFunctions) -> Factor:
        if axis == face.axis:
            return Through(face.position, face.side, profile, is_penalty)
        return Times(face.host[axis], profile)

    return multiplication_by(speed.on_all_axes(len(face.host)), factor)
