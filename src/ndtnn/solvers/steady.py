"""A steady solution, refined sweep by sweep towards a tolerance."""

from collections.abc import Sequence
from typing import Any

from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.formats.catalogue import FormatChoice
from ndtnn.formats.full.cell_tensors import CellTensors
from ndtnn.formats.full.masked_tensor import MaskedTensor
from ndtnn.formats.refiner import Refiner
from ndtnn.formats.train.growing import GrowingTrain
from ndtnn.formats.train.weighted import FocusedTrain
from ndtnn.formats.train_sum.schwarz import PatchedTrains
from ndtnn.spaces.choice import mesher_for
from ndtnn.tensors.random import Random

LOOSEST = 1e-3
SteadySolver = Refiner


def steady_solver(
    choice: FormatChoice,
    equation: Any,
    b: RightHandSide,
    tolerance: float,
    random: Random,
    centre: Sequence[float] | None = None,
) -> SteadySolver:
    """With a `centre`, in unit coordinates, a train is accurate near that point."""
    given = equation, b, tolerance, random
    if choice.name == "train_sum":
        return PatchedTrains(*given, choice.patches, choice.max_rank)
    if choice.name != "train":
        return CellTensors(*given) if choice.name == "cells" else MaskedTensor(*given)
    if centre:
        return FocusedTrain(centre, *given, mesher_for, choice.max_rank)
    return GrowingTrain(*given, mesher_for, choice.max_rank)
