"""A constant in an insulated body, whose value only a small patch of reaction fixes."""

import numpy as np

from audits import parts
from audits.answers import Case, Steady
from audits.draws import Draw, rounded


def case(draw: Draw) -> Case:
    dim = draw.choice("dim", [1, 2, 2, 3, 4, 6])
    box, level = parts.box(draw, dim, aspect=2), parts.size(draw)
    side, rate = float(parts.sides(box).min()), parts.magnitude(draw, "rate", 6)
    jumps = {"gaussian": rounded(side * draw.scale("deviation", 0.05, 0.5)), "weight": rate}
    diffusion = {"laplacian": rounded(rate * side**2)}
    operator = [diffusion, jumps, [diffusion, jumps]][draw.choice("operator", [0, 1, 2])]
    # The patch has this share of the volume. The softest mode is about as soft.
    width = rounded(min(draw.scale("share", 1e-5, 1e-1) ** (1 / dim) / 2, 0.15))
    centres = draw.uniforms("centre", dim, 0.2, 0.8)
    offsets = [f"({parts.coordinate(box, axis)} - {centres[axis]})" for axis in range(dim)]
    if draw.chance("sharp", 0.4):
        patch = "*".join(f"(abs{offset} < {width})" for offset in offsets)
    else:
        patch = "*".join(f"exp(-({offset}/{width})^2)" for offset in offsets)
    peak = rounded(rate * draw.scale("reaction", 0.1, 100))
    problem = {
        "domain": parts.union(box, draw.choice("shape", ["box", "L"] if dim == 2 else ["box"])),
        "operator": operator,
        "exterior": "insulated",
        "reaction": f"{peak}*{patch}",
        "source": f"{level}*{peak}*{patch}",
    }
    settings = parts.steady_settings(draw, [None, 1e-3, 1e-4, 1e-6])
    return Case(problem, settings, Steady(lambda points: np.full(len(points), level)))
