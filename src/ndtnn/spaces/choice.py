"""Which mesher suits an equation."""

from ndtnn.equations.equation import Equation
from ndtnn.equations.regularity import Layers
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.spaces.hierarchical_mesher import HierarchicalMesher
from ndtnn.spaces.kink_mesher import KinkMesher
from ndtnn.spaces.landscape import Landscape
from ndtnn.spaces.meshers import LayerMesher, Mesher


def mesher_for(
    equation: Equation, load: RightHandSide, tolerance: float, landscape: Landscape | None = None
) -> Mesher:
    if isinstance(equation.regularity, Layers):
        return (KinkMesher if equation.has_kinks else LayerMesher)(equation, load, tolerance)
    return HierarchicalMesher(equation, load, tolerance, landscape)
