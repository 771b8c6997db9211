"""What a run in time needs in order to read its fluxes."""

from collections.abc import Sequence
from typing import Protocol

from torch import Tensor

from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.linalg.nodes import Nodes
from ndtnn.tensors.separated import Separated

StepLoads = Sequence[tuple[RightHandSide, Tensor]]  # Each with the (j,) series that multiplies it.
# Those that depend on u: each one's rule or None, its nodes, and the (j, Q) series of its values.
StepSources = Sequence[tuple[int | None, Nodes, Tensor]]


class FluxMeter(Protocol):
    rules: int

    def __call__(
        self,
        polynomials: Sequence[Separated],
        loads: StepLoads,
        inertia: Tensor,
        sources: StepSources = (),
    ) -> Tensor:
        """(rules, j) fluxes in the problem's own units, if inertia · M p + A p is the loads' sum.

        The j functions p are given on each cell as `Format.functions` gives them.
        """


def pushes(loads: StepLoads) -> Tensor | int:
    """(rules, j): what the rules' data bring in. A load without `inflows` brings nothing."""
    return sum(series.new_tensor(load.inflows or [0.0]).outer(series) for load, series in loads)
