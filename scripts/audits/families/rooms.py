"""A constant in rooms that only the kernel's tail couples, of which only the first is held."""

import numpy as np

from audits import parts
from audits.answers import Case, Steady
from audits.draws import Draw, rounded

# In deviations of the kernel. The softest mode is then about 1e-9 of the stiffest, which leaves
# float64 six digits.
WIDEST_GAP = 5


def case(draw: Draw) -> Case:
    box, level = parts.box(draw, draw.choice("dim", [1, 1, 2, 3, 4]), aspect=2), parts.size(draw)
    side = float(parts.sides(box)[0])
    deviation = rounded(side * draw.scale("deviation", 0.02, 0.15, 0.05))
    pitch = side + rounded(deviation * draw.uniform("gap", 1, WIDEST_GAP))
    rooms = np.array([box] * draw.choice("rooms", [2, 2, 3]))
    rooms[:, 0] += pitch * np.arange(len(rooms))[:, None]
    problem = {"domain": rooms.tolist()}
    if draw.chance("operator", 0.5):
        sink = f"{draw.scale('reaction', 1e-2, 10)}*({parts.coordinate(box, 0)} < 0.5)"
        problem |= {"operator": {"gaussian": deviation}, "exterior": "insulated"}
        problem |= {"reaction": sink, "source": f"{level}*{sink}"}
    else:
        problem["delta"] = deviation * 2**0.5
        problem["boundary"] = [{"where": f"x1 = {box[0, 0]}", "dirichlet": level}, {"neumann": 0}]
    settings = parts.steady_settings(draw, [1e-3, 1e-4, 1e-5])
    return Case(problem, settings, Steady(lambda points: np.full(len(points), level)))
