"""A product of sines under a Laplacian, with reactions of wide range, on boxes and unions."""

import numpy as np

from audits import parts
from audits.answers import Case, Steady
from audits.draws import Draw, rounded
from audits.references.eigenfunctions import Medium


def case(draw: Draw) -> Case:
    dim = draw.choice("dim", [1, 2, 2, 2, 3, 3, 4, 8])
    box, size = parts.box(draw, dim), parts.size(draw)
    body = Medium(box, "dirichlet", parts.magnitude(draw, "diffusivity", 6), 0, 0)
    mode = body.mode({0: draw.choice("order", [0, 0, 1, 4])})
    # The sines vanish on the faces of every copy of the box.
    shape = draw.choice("shape", ["box", "box", "L", "T"] if 2 <= dim <= 4 else ["box"])
    extents = np.array(parts.SHAPES[shape]).max((0, 2))
    bounds = box[:2, :1] + np.outer(extents[:dim] * parts.sides(box)[:2], [0, 1])
    x, y = (parts.coordinate(bounds, axis) for axis in (0, min(1, dim - 1)))
    folds = draw.uniform("e-foldings", 1, 25 if shape == "box" else 8)
    forms = {
        "constant": "1",
        "ramp": f"exp({folds}*{x})",
        "wall": f"exp({folds})*({x} > 0.6)",
        "peak": f"exp({folds} - ({x} - 0.4)^2/0.005 - ({y} - 0.6)^2/0.005)",
        "corner": f"exp({folds}*{x}*{y})",
    }
    reaction = f"{rounded(mode.rate / 10)}*{forms[draw.choice('reaction', list(forms))]}"
    problem = body.problem | {
        "domain": parts.union(box, shape),
        "reaction": reaction,
        "source": f"{size}*({mode.rate} + {reaction})*{mode.formula}",
    }
    tolerances = [None, 1e-3, 1e-4, 1e-6] if shape == "box" or dim == 2 else [1e-2, 1e-3]
    answer = Steady(lambda points: size * mode.function(points))
    return Case(parts.with_probes(draw, problem), parts.steady_settings(draw, tolerances), answer)
