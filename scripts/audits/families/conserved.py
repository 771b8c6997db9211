"""An insulated body long after it has settled on its mean.

The initial value is the mean plus a part that is odd about the centre, so any weight that is even
about the centre, as the paper's w is, gives the same mean.
"""

import numpy as np

from audits import parts
from audits.answers import Case, Evolution
from audits.draws import Draw, rounded


def case(draw: Draw) -> Case:
    dim = draw.choice("dim", [1, 1, 1, 2, 2, 3])
    box, mean, rate = parts.box(draw, dim, 2), parts.size(draw), parts.magnitude(draw, "rate", 6)
    side = float(parts.sides(box).max())
    reach, diffusivity = rounded(side * draw.scale("reach", 0.03, 0.2)), rounded(rate * side**2)
    equations = {
        "laplacian": {"operator": {"laplacian": diffusivity}, "exterior": "insulated"},
        "paper": {"conductivity": diffusivity, "delta": reach, "boundary": "neumann"},
        "gaussian": {
            "operator": {"gaussian": reach, "weight": rounded(2 * diffusivity / reach**2)},
            "exterior": "insulated",
        },
    }
    x, y = parts.coordinate(box, 0), parts.coordinate(box, dim - 1)
    odd = {"ramp": f"(2*{x} - 1)", "product": f"cos(pi*{x})*(1 + sin(pi*{y}))"}
    odd["step"] = f"sign({x} - 0.5)"
    # The slowest mode decays at about π² times the rate, so by a hundredth of the span it is gone.
    problem = equations[draw.choice("equation", list(equations))] | {
        "domain": [box.tolist()],
        "initial": f"{mean}*(1 + {odd[draw.choice('initial', list(odd))]})",
        "time": rounded(draw.scale("span", 1e3, 1e10) / rate),
    }
    answer = Evolution(lambda points, t: np.full(len(points), mean))
    return Case(problem, parts.settings(draw, [None, 1e-3, 1e-4, 1e-6]), answer)
