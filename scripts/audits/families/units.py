"""An ordinary problem against itself in other units of length, time and size."""

from audits.answers import Case
from audits.draws import Draw
from audits.twins import Frame, dimension, twin_case


def case(draw: Draw) -> Case:
    length, time = draw.scale("length", 1e-9, 1e9), draw.scale("time", 1e-12, 1e12)
    size = draw.scale("size", 1e-60, 1e60)
    return twin_case(draw, Frame(range(dimension(draw)), length, time, size))
