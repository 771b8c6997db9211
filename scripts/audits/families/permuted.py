"""An ordinary problem against itself with the axes in another order."""

from audits.answers import Case
from audits.draws import Draw
from audits.twins import Frame, dimension, twin_case


def case(draw: Draw) -> Case:
    order = draw.order("order", dimension(draw))
    return twin_case(draw, Frame(order[::-1] if order == sorted(order) else order))
