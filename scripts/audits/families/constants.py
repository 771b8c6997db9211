"""A constant in the paper's model, under any faces and materials, on boxes and unions.

The reaction is uniform. One that varies is averaged over pairs of points and the source is not,
so no constant would solve the equation.
"""

import numpy as np

from audits import parts
from audits.answers import Case, Steady
from audits.draws import Draw, rounded


def case(draw: Draw) -> Case:
    dim = draw.choice("dim", [1, 2, 2, 2, 3, 5, 10, 20])
    shape = draw.choice("shape", {2: ["box", "L", "T", "U"], 3: ["box", "L"]}.get(dim, ["box"]))
    box, level = parts.box(draw, dim), parts.size(draw)
    side, base = float(parts.sides(box).min()), parts.magnitude(draw, "conductivity", 6)
    x, y = parts.coordinate(box, 0), parts.coordinate(box, dim - 1)
    contrast = draw.scale("contrast", 1e-3, 1e3)
    materials = {
        "uniform": base,
        "layers": f"{base}*(({x} < 0.4) + {contrast}*({x} >= 0.4))",
        "graded": f"{base}*exp({rounded(np.log(contrast) / 3)}*{x})*(2 + sin(3*{y}))",
        "inclusion": f"{base}*(1 + {rounded(contrast**0.5)}*(0.3 < {x} < 0.6)*(0.2 < {y} < 0.7))",
    }
    material = draw.choice("material", list(materials)[: 4 if dim <= 2 else 3])
    holder = draw.choice("held by", ["dirichlet", "robin", "reaction", "all faces"])
    transfer = rounded(base / side * draw.scale("Biot number", 1e-3, 1e3))
    where = f"x1 = {box[0, 0]}"
    if dim > 1 and draw.chance("part of a face", 0.4):
        where += f" and x2 < {parts.place(box, 1, draw.scale('part', 0.02, 0.9))}"
    held = {
        "dirichlet": [{"where": where, "dirichlet": level}, {"neumann": 0}],
        "robin": [{"where": where, "robin": transfer, "ambient": level}, {"neumann": 0}],
        "reaction": "neumann",
        "all faces": [{"where": where, "robin": transfer, "ambient": level}, {"dirichlet": level}],
    }
    problem = {
        "domain": parts.union(box, shape),
        "delta": rounded(side * draw.scale("delta", 1e-3 if dim == 1 else 0.02, 0.2, 0.05)),
        "conductivity": materials[material],
        "boundary": held[holder],
    }
    if holder == "reaction" or draw.chance("reaction?", 0.3):
        reaction = rounded(base / side**2 * draw.scale("reaction", 1e-3, 1e3))
        problem |= {"reaction": reaction, "source": reaction * level}
    settings = parts.steady_settings(draw, [None, 1e-3, 1e-4, 1e-5])
    answer = Steady(lambda points: np.full(len(points), level))
    return Case(parts.with_probes(draw, problem), settings, answer)
