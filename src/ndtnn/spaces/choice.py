"""Which mesher suits an equation."""

from ndtnn.equations.equation import Equation
from ndtnn.equations.jumps.model import JumpEquation
from ndtnn.equations.paper.model import PaperEquation
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.spaces.meshers import LayerMesher, Mesher
from ndtnn.spaces.probing_mesher import ProbingMesher


def mesher_for(equation: Equation, load: RightHandSide, tolerance: float) -> Mesher:
    if isinstance(equation, PaperEquation):
        return LayerMesher(equation, load, tolerance)
    assert isinstance(equation, JumpEquation)
    return ProbingMesher(equation, load, tolerance)
