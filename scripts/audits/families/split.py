"""An ordinary problem against itself with each box split into several."""

from audits.answers import Case
from audits.draws import Draw
from audits.twins import Frame, dimension, twin_case


def case(draw: Draw) -> Case:
    cuts = [draw.scale("cut", 1e-4, 0.4), 0.5][: draw.choice("cuts", [1, 2])]
    return twin_case(draw, Frame(range(dimension(draw)), cuts=cuts))
