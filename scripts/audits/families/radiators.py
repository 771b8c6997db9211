"""A steady product of waves above a base level, whose faces lose heat by a power of u."""

import numpy as np

from audits import parts
from audits.answers import Case, Steady
from audits.draws import Draw, rounded


def case(draw: Draw) -> Case:
    dim = draw.choice("dim", [1, 2, 2, 2, 3, 5])
    box, size = parts.box(draw, dim), parts.size(draw)
    nu, sides = parts.magnitude(draw, "nu", 6), parts.sides(box)
    waves, phases = draw.uniforms("waves", dim, 0.3, 3), draw.uniforms("phases", dim, -1, 1)
    base, power = draw.scale("base", 1.5, 30), draw.choice("power", [4, 4, 1.25, 2])
    angles = [f"{waves[i]}*{parts.coordinate(box, i)} + {phases[i]}" for i in range(dim)]

    def wave(across: int | None = None) -> str:
        """The product, or its derivative across an axis."""
        factors = [f"cos({angle})" for angle in angles]
        if across is not None:
            factors[across] = f"({-waves[across] / sides[across]})*sin({angles[across]})"
        return "*".join(factors)

    def function(points: np.ndarray) -> np.ndarray:
        return size * (base + np.cos(waves * parts.coordinates(box, points) + phases).prod(1))

    rules = []
    for axis, end in np.ndindex(dim, 2):
        rule = {"where": f"x{axis + 1} = {parts.place(box, axis, end)}"}
        inflow = f"{(2 * end - 1) * nu * size}*{wave(axis)}"
        kinds = ["radiating", "neumann", "dirichlet"] if rules else ["radiating"]
        if (kind := draw.choice(f"rule {len(rules)}", kinds)) == "radiating":
            beta = rounded(draw.scale(f"Biot {len(rules)}", 0.01, 1e3) * nu * base / sides[axis])
            loss = f"(u/{size * base})*abs(u/{size * base})^{power - 1}"
            inflow += f" + {beta * size}*((1 + {wave()}/{base})^{power} - {loss})"
        value = f"{size}*({base} + {wave()})"
        rules.append(rule | ({"dirichlet": value} if kind == "dirichlet" else {"neumann": inflow}))
    problem = {
        "domain": parts.union(box, "box"),
        "operator": {"laplacian": nu},
        "source": f"{size * nu * float(np.sum((waves / sides) ** 2))}*{wave()}",
        "boundary": rules,
    }
    settings = parts.settings(draw, (None, 1e-3, 1e-4, 1e-6))
    return Case(parts.with_probes(draw, problem), settings, Steady(function))
