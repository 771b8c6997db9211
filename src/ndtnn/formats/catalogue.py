"""The formats by name. The plan chooses one, and a solver has it made."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from ndtnn.equations.equation import Equation
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.formats.base import Format
from ndtnn.formats.full.cells import CellTensors
from ndtnn.formats.full.grid import Grid
from ndtnn.formats.full.masked import MaskedTensor
from ndtnn.formats.full.tucker import TuckerTensor
from ndtnn.formats.train.train import Train
from ndtnn.formats.train.weighted import Weight
from ndtnn.formats.train_sum.joint import JointSum
from ndtnn.formats.train_sum.schwarz import SchwarzSum
from ndtnn.problem.domain import Box
from ndtnn.tensors.random import Random

FormatName = Literal["train", "train_sum", "cells", "masked", "tucker", "grid"]


class FormatChoice(NamedTuple):
    """`patches` are the unit boxes of a sum's trains. Only a single train takes a `weight`."""

    name: FormatName
    max_rank: int | None = None
    patches: Sequence[Box] = ()
    weight: Weight | None = None

    def build(
        self, equation: Equation, guide: RightHandSide, tolerance: float, count: int, random: Random
    ) -> Format:
        given = equation, guide, tolerance, count, random
        match self.name:
            case "train":
                return Train(*given, max_rank=self.max_rank, weight=self.weight)
            case "train_sum":
                # Newton's method and its tests of folds and stability need the whole Jacobian.
                kind = SchwarzSum if count == 1 and not equation.sources else JointSum
                return kind(*given, max_rank=self.max_rank, patches=self.patches)
            case "cells":
                return CellTensors(*given)
            case "masked":
                return MaskedTensor(*given)
            case "tucker":
                return TuckerTensor(*given)
            case "grid":
                return Grid(*given)
