"""Four materials that meet at a corner, in the local equation: Kellogg's singular solutions."""

import numpy as np

from audits import parts
from audits.answers import Case, Steady
from audits.draws import Draw, rounded
from audits.references.corners import Corner


def case(draw: Draw) -> Case:
    box, size = parts.box(draw, 2), parts.size(draw)
    unit = parts.magnitude(draw, "conductivity", 6)
    if draw.chance("four materials", 0.5):
        shares = 10 ** draw.uniforms("decades", 4, 0, 1) * [2, 1, 1, 1]
    else:
        shares = np.array([draw.scale("contrast", 1e-4, 1e4, 10), 1, 1, 1])
    values = [rounded(unit * share) for share in shares]
    places = enumerate(draw.uniforms("centre", 2, 0.1, 0.9))
    corner = Corner(values, [parts.place(box, axis, share) for axis, share in places])
    problem = {
        "domain": [box.tolist()],
        "delta": 0,
        "conductivity": corner.by_quadrant(values),
        "boundary": {"dirichlet": f"{size} * {corner.formula()}"},
    }
    features = {axis: [place] for axis, place in enumerate(corner.centre)}
    answer = Steady(lambda points: size * corner(points), features=features, uncertainty=1e-7)
    return Case(parts.with_probes(draw, problem), parts.settings(draw, [3e-3, 1e-3, None]), answer)
