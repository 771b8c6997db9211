"""The formats by name. The plan chooses one, and a solver has it made."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from ndtnn.equations.equation import Equation
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.formats.base import Format
from ndtnn.formats.full.base import CellBlock, MaskedBlock
from ndtnn.formats.train.train import BlockTrain
from ndtnn.problem.domain import Box
from ndtnn.spaces.choice import mesher_for
from ndtnn.tensors.random import Random

FormatName = Literal["train", "train_sum", "cells", "masked"]


class FormatChoice(NamedTuple):
    """`patches` are the boxes of a sum's trains, in unit coordinates."""

    name: FormatName
    max_rank: int | None = None
    patches: Sequence[Box] = ()

    def build(
        self, equation: Equation, guide: RightHandSide, tolerance: float, count: int, random: Random
    ) -> Format:
        given = equation, guide, tolerance, count, random
        if self.name in ("cells", "masked"):
            return CellBlock(*given) if self.name == "cells" else MaskedBlock(*given)
        return BlockTrain(*given, mesher_for, self.max_rank, self.patches)
