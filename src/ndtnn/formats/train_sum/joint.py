"""A sum of trains whose cores on one axis are solved for together: for time steps and for modes."""

from collections.abc import Sequence
from functools import cache
from typing import Any

from ndtnn.formats.train.train import Mesh, Train
from ndtnn.formats.train.train_space import TrainSpace, mass_on, summand_axes
from ndtnn.formats.train_sum.patch_spaces import PatchSpaces
from ndtnn.problem.between_walls import WHOLE_AXIS
from ndtnn.problem.domain import Box


class JointSum(Train):
    """The sum is stored as one train on the bounding box, whose cores are block diagonal."""

    description = "a tensor train on each of the domain's largest boxes, by als"
    # Later iterations would only find how the trains can cancel, so the solves end far earlier,
    max_iterations = 8
    noise = 100.0  # and leave so much more of their change.

    def __init__(self, *arguments: Any, max_rank: int | None, patches: Sequence[Box]) -> None:
        super().__init__(*arguments, max_rank=max_rank)
        self.patches = patches

    def _space_on(self, mesh: Mesh) -> TrainSpace:
        equation, filled = self.equation, self.equation.filled
        spaces = PatchSpaces(equation, [*map(self.mesher.bases.basis, mesh)])
        whole, *summands = map(spaces.on, [(WHOLE_AXIS,) * equation.dim, *self.patches])
        embedding = cache(lambda dual, basis, own: dual @ own.on(basis.panels))
        by_summand = [summand_axes(space, mass_on(filled, space)) for space in summands]
        axes = [
            [
                own._replace(embedding=embedding(common.dual, common.basis, own.eigenbasis.basis))
                for own in axis
            ]
            for common, *axis in zip(whole.axes, *by_summand, strict=True)
        ]
        tests = [axis.basis for axis in whole.axes]
        return TrainSpace(
            whole, mass_on(filled, whole), summands, axes, tests, equation.is_symmetric
        )
