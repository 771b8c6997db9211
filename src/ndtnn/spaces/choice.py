"""Which mesher suits an equation."""

from ndtnn.equations.equation import Equation
from ndtnn.equations.regularity import Layers
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.spaces.meshers import LayerMesher, Mesher
from ndtnn.spaces.probing_mesher import ProbingMesher


def mesher_for(equation: Equation, load: RightHandSide, tolerance: float) -> Mesher:
    if isinstance(equation.regularity, Layers):
        return LayerMesher(equation.regularity, load, tolerance)
    return ProbingMesher(equation, load, tolerance)
