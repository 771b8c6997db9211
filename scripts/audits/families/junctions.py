"""Motz's singularity √r cos(θ/2), where a wall ends within an insulated face."""

import numpy as np

from audits import parts
from audits.answers import Case, Steady
from audits.draws import Draw


def case(draw: Draw) -> Case:
    dim = draw.choice("dim", [2, 2, 2, 3, 4])
    box, size = parts.box(draw, dim), parts.size(draw)
    nu, length = parts.magnitude(draw, "nu", 6), float(parts.sides(box)[1])
    wall, end = float(box[0, 0]), parts.place(box, 1, draw.scale("wall's share", 0.01, 0.9, 0.5))
    x, y = f"((x1 - {wall})/{length})", f"((x2 - {end})/{length})"
    r = f"sqrt({x}^2 + {y}^2)"
    # Below the junction r + y cancels, so there u is written with x² = (r + y)(r − y).
    above, below = f"sqrt(({r} + {y})/2)", f"({x}/sqrt(2*({r} - {y})))"
    unit = nu * size / length
    rules = [
        {"where": f"x1 = {wall} and x2 < {end}", "dirichlet": 0},
        {"where": f"x1 = {box[0, 1]}", "neumann": f"{unit}*{x}/(4*{r}*{above})"},
        {"where": f"x2 = {box[1, 1]}", "neumann": f"{unit}*{above}/(2*{r})"},
        {"where": f"x2 = {box[1, 0]}", "neumann": f"{-unit}*{below}/(2*{r})"},
        {"neumann": 0},
    ]
    problem = {"domain": [box.tolist()], "operator": {"laplacian": nu}, "boundary": rules}

    def function(points: np.ndarray) -> np.ndarray:
        return size * np.sqrt((points[:, 1] - end + 1j * (points[:, 0] - wall)) / length).real

    settings = parts.settings(draw, (1e-3, 1e-4, 1e-6) if dim == 2 else (1e-3, 1e-4))
    return Case(parts.with_probes(draw, problem), settings, Steady(function))
