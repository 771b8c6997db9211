"""A product of outflow layers under a constant drift, at Péclet numbers up to 10⁷."""

import numpy as np

from audits import parts
from audits.answers import Case, Steady
from audits.draws import Draw, rounded


def case(draw: Draw) -> Case:
    """On each axis u is s − exp(P (s − 1)), less its value at s = 0, for s along the drift."""
    dim, size = draw.choice("dim", [1, 2, 2, 3, 6]), parts.size(draw)
    box, diffusivity = parts.box(draw, dim), parts.magnitude(draw, "diffusivity", 6)
    sides, largest = parts.sides(box), draw.scale("Péclet", 10, 1e7 if dim < 4 else 1e4)
    speeds = largest * diffusivity / sides * draw.uniforms("speeds", dim, 0.1, 1)
    speeds = np.array(
        [rounded(b) * draw.choice(f"sign {i}", [1, -1]) for i, b in enumerate(speeds)]
    )
    peclets = np.abs(speeds) * sides / diffusivity
    rests = np.exp(-peclets)
    factors, slopes = [], (np.abs(speeds) / sides).tolist()
    for axis, (peclet, rest) in enumerate(zip(peclets.tolist(), rests.tolist(), strict=True)):
        s = parts.coordinate(box, axis)
        s = s if speeds[axis] > 0 else f"(1 - {s})"
        factors.append(f"({s} - (exp({peclet}*({s} - 1)) - {rest})/{1 - rest})")
    summands = ("*".join([str(b), *factors[:i], *factors[i + 1 :]]) for i, b in enumerate(slopes))
    kind = draw.choice("kind", ["advection", "transport"])
    problem = {
        "domain": [box.tolist()],
        "operator": [{"laplacian": diffusivity}, {kind: speeds.tolist()}],
        "exterior": 0,
        "source": f"{size}*({' + '.join(summands)})",
    }

    def function(points: np.ndarray) -> np.ndarray:
        s = parts.coordinates(box, points).clip(0, 1)
        s = np.where(speeds > 0, s, 1 - s)
        return size * (s - (np.exp(peclets * (s - 1)) - rests) / (1 - rests)).prod(1)

    settings = parts.settings(draw, [None, 1e-3, 1e-4, 1e-6])
    return Case(parts.with_probes(draw, problem), settings, Steady(function, uncertainty=1e-9))
