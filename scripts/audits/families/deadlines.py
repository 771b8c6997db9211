"""Problems that take long to set up, each under a short limit on the time."""

import numpy as np

from audits import parts
from audits.answers import Case, Spectrum, Steady
from audits.draws import Draw, rounded


def case(draw: Draw) -> Case:
    kinds = ["staircase", "comb", "intervals", "thin period", "many axes", "many modes"]
    kind, bulk = draw.choice("kind", kinds), draw.scale("bulk", 0.1, 1, 0.1)
    settings = parts.settings(draw, [None, 1e-3, 1e-9])
    settings["max_seconds"] = draw.scale("max_seconds", 0.1, 1.5)
    if kind == "many modes":
        problem = {"domain": [[[0, 1]]], "operator": {"laplacian": 1}, "exterior": 0}
        answer = Spectrum((np.pi * np.arange(1, 201)) ** 2)
        return Case(problem | {"modes": int(200 * bulk)}, settings, answer)

    # The rest have a constant as their solution.
    level = parts.size(draw)
    problem = {"reaction": 2, "source": 2 * level, "delta": 0.02}
    problem["boundary"] = [{"where": "x1 = 0", "dirichlet": level}, {"neumann": 0}]
    if kind == "staircase":
        problem["domain"] = [[[0, 1], [k, k + 2], [k, k + 1]] for k in range(int(20 * bulk))]
    elif kind == "comb":
        teeth = [[[2 * k, 2 * k + 1], [1, 3]] for k in range(int(200 * bulk))]
        problem["domain"] = [[[0, 2 * len(teeth)], [0, 1]], *teeth]
    elif kind == "thin period":
        problem |= {"domain": [[[0, 1], [0, rounded(1e-3 / bulk**2)]]], "periodic": ["x2"]}
        problem |= {"delta": 0.3, "conductivity": "1 + (x1 > 0.5)"}
    elif kind == "many axes":
        problem["domain"] = [[[0, 1]] * int(300 * bulk)]
    else:
        problem = {
            "domain": [[[2 * k, 2 * k + 1]] for k in range(int(100 * bulk))],
            "operator": {"fractional": draw.uniform("alpha", 0.2, 0.9, 0.5)},
            "exterior": level,
            "reaction": "2 + sin(x1)",
            "source": f"{level}*(2 + sin(x1))",
        }
    settings["model"] = draw.choice("model", ["tensor_train", "auto"])
    return Case(problem, settings, Steady(lambda points: np.full(len(points), level)))
