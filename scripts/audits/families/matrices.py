"""A plane wave under a matrix ν of wide range, with a conductivity, on boxes and unions."""

import numpy as np

from audits import parts
from audits.answers import Case, Steady
from audits.draws import Draw


def case(draw: Draw) -> Case:
    dim = draw.choice("dim", [2, 2, 2, 3, 3, 6])
    box, size = parts.box(draw, dim), parts.size(draw)
    # In the box's own coordinates, a = exp(g·y) and u = sin(k·y + 1).
    roots = 10 ** (draw.choice("anisotropy", [0, 0.5, 2]) * draw.uniforms("axes", dim, -1, 0))
    distances = np.abs(np.subtract.outer(range(dim), range(dim)))
    nu = np.outer(roots, roots) * draw.uniform("correlation", -0.95, 0.95, 0) ** distances
    nu *= parts.magnitude(draw, "diffusivity", 6)
    k = draw.uniforms("wave", dim, 0, 4)
    g = draw.choice("growth", [0, 1, 6]) * draw.uniforms("direction", dim, -0.2, 1) / dim

    def along(vector: np.ndarray) -> str:
        return " + ".join(
            f"{w!r} * {parts.coordinate(box, i)}" for i, w in enumerate(vector.tolist())
        )

    a, phase, sides = f"exp({along(g)})", f"{along(k)} + 1", parts.sides(box)
    waves = f"{float(k @ nu @ k)!r} * sin({phase}) - {float(g @ nu @ k)!r} * cos({phase})"
    problem = {
        "domain": parts.union(
            box, draw.choice("shape", ["box", "box", "L"] if dim == 2 else ["box"])
        ),
        "operator": {"laplacian": (nu * np.outer(sides, sides)).tolist()},
        "conductivity": a,
        "source": f"{size} * {a} * ({waves})",
        "boundary": {"dirichlet": f"{size} * sin({phase})"},
    }
    answer = Steady(lambda points: size * np.sin(parts.coordinates(box, points) @ k + 1))
    settings = parts.settings(draw, [None, 1e-3, 1e-6 if dim == 2 else 1e-4])
    return Case(parts.with_probes(draw, problem), settings, answer)
