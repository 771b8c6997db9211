"""The travelling waves of Fisher (Ablowitz and Zeppetella's) and of Nagumo, also oblique.

The walls have the wave's values. Fisher's runs into an unstable state, where errors grow.
"""

import math

import numpy as np

from audits import parts
from audits.answers import Case, Evolution
from audits.draws import Draw, rounded


def case(draw: Draw) -> Case:
    dim = draw.choice("dim", [1, 1, 1, 2])
    box, size, rate = parts.box(draw, dim, 2), parts.size(draw), parts.magnitude(draw, "rate", 6)
    sides, u = parts.sides(box), f"u/{size}"
    widths = draw.scale("widths in the box", 5, 150 if dim == 1 else 15)
    width = rounded(sides[0] / widths)
    if draw.chance("bistable", 0.4):
        threshold = draw.uniform("threshold", 0.05, 0.4)
        source = f"{rate}*u*(1 - {u})*({u} - {threshold})"
        power, steepness, speed = 1, 1 / math.sqrt(2), math.sqrt(2) * (0.5 - threshold)
    else:
        source = f"{rate}*u*(1 - {u})"
        power, steepness, speed = 2, 1 / math.sqrt(6), 5 / math.sqrt(6)

    # u = size / (1 + exp(slopes · (the coordinates − the start) − pace · t))^power.
    angle = draw.uniform("angle", 0, 0.8) if dim == 2 else 0
    slopes = steepness * sides / width * np.array([math.cos(angle), math.sin(angle)])[:dim]
    start, pace = draw.uniform("start", 0.1, 0.3), steepness * speed * rate
    phase = " + ".join(
        f"{slope}*({parts.coordinate(box, axis)} - {start})" for axis, slope in enumerate(slopes)
    )
    way = min(draw.uniform("share of the box crossed", 0.1, 0.6) * widths, 30)
    problem = {
        "domain": [box.tolist()],
        "operator": {"laplacian": rate * width**2},
        "exterior": f"{size}/(1 + exp({phase} - {pace}*t))^{power}",
        "source": source,
        "initial": f"{size}/(1 + exp({phase}))^{power}",
        "time": rounded(way / (speed * rate)),
    }

    def function(points: np.ndarray, t: float) -> np.ndarray:
        phases = (parts.coordinates(box, points) - start) @ slopes - pace * t
        return size / (1 + np.exp(phases)) ** power

    tolerances = [None, 1e-3, 1e-4, 1e-6] if dim == 1 else [1e-3]
    return Case(problem, parts.settings(draw, tolerances), Evolution(function))
