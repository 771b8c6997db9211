"""A narrow Gaussian source beside a uniform one, on a uniform grid in an interval or an ellipse."""

from collections.abc import Iterator

import numpy as np
from scipy.special import erf, exp1

from audits import parts
from audits.answers import Case, Problem, Reading, Solution, Steady
from audits.draws import Draw, rounded


class InShape(Steady):
    """The function is zero outside the shape."""

    def readings(self, u: Solution, problem: Problem) -> Iterator[Reading]:
        yield self.in_norm("L²", lambda x: u(x, outside=0), u.metrics["error_estimate"], problem)
        yield from self.at_probes(u, problem)


def case(draw: Draw) -> Case:
    dim = draw.choice("dim", [1, 1, 2])
    box, size, a = (
        parts.box(draw, dim, 2),
        parts.size(draw),
        parts.magnitude(draw, "conductivity", 6),
    )
    length = float(parts.sides(box).min())
    width = rounded(length * draw.scale("width", 2e-4 if dim == 1 else 4e-3, 3e-2, 3e-2))
    spot = box[:, 0] + parts.sides(box) * draw.uniforms("spot", dim, 0.35, 0.65)
    heat = draw.scale("spot's heat", 1e-2, 1e2)
    square = " + ".join(f"(x{axis + 1} - ({place}))^2" for axis, place in enumerate(spot))
    peak = heat * (length / width / np.sqrt(np.pi)) ** dim
    # Outside the spot, its potential is that of a point source.
    far = f"-sqrt({square})/{2 * length}" if dim == 1 else f"-log(({square})/{length}^2)/(4*pi)"
    radius = " + ".join(f"({parts.coordinate(box, axis)} - 0.5)^2" for axis in range(dim))
    problem = {
        "domain": [box.tolist()],
        "inside": f"{radius} < 0.48^2",
        "delta": 0,
        "conductivity": a,
        "source": f"{a * size / length**2} * (1 + {peak} * exp(-({square})/{width}^2))",
        "boundary": {
            "dirichlet": f"{size} * ({heat} * ({far}) - ({square})/{2 * dim * length**2})"
        },
    }

    def function(points: np.ndarray) -> np.ndarray:
        r, w = np.linalg.norm(points - spot, axis=1).clip(1e-9 * width) / length, width / length
        if dim == 1:
            potential = -(r * erf(r / w) + w / np.sqrt(np.pi) * np.exp(-((r / w) ** 2))) / 2
        else:
            potential = -(np.log(r**2) + exp1((r / w) ** 2)) / (4 * np.pi)
        is_inside = np.linalg.norm(parts.coordinates(box, points) - 0.5, axis=1) < 0.48
        return is_inside * size * (heat * potential - r**2 / (2 * dim))

    problem |= {"probes": [spot.tolist()]} if draw.chance("probe", 0.3) else {}
    answer = InShape(function, features={axis: [place] for axis, place in enumerate(spot)})
    return Case(problem, parts.settings(draw, [1e-2, 1e-3, None if dim == 1 else 3e-3]), answer)
