"""A wall of layers in the paper's model, which varies along one axis only."""

from dataclasses import dataclass

import numpy as np

from audits import parts
from audits.answers import Problem
from audits.draws import Draw, rounded
from audits.references.nystrom import End, Line, Profile


@dataclass
class Slab:
    """`rate` is a typical conductivity over the thickness squared."""

    problem: Problem
    box: np.ndarray
    axis: int
    breaks: list[float]
    conductivity: Profile
    reaction: Profile
    ends: list[End]
    rate: float

    def system(self, order: int) -> tuple[Line, np.ndarray]:
        line = Line(self.breaks, self.problem["delta"], order)
        return line, line.matrix(self.conductivity, self.reaction, self.ends)


def slab(draw: Draw, dims: list[int], size: float, contrast: float, thinnest: float) -> Slab:
    """The faces' data have the given `size`, and δ is at least `thinnest` of the thickness."""
    dim = draw.choice("dim", dims)
    box, axis = parts.box(draw, dim, aspect=2), draw.order("axes", dim)[0]
    name, side = f"x{axis + 1}", float(parts.sides(box)[axis])
    delta = rounded(side * draw.scale("delta", thinnest, 0.1, 0.05))
    base, count = parts.magnitude(draw, "conductivity", 5), draw.choice("layers", [1, 2, 2, 3, 4])
    shares = (np.arange(1, count) + draw.uniforms("joints", count - 1, -0.35, 0.35)) / count
    joints = [parts.place(box, axis, share) for share in shares]
    breaks = [float(box[axis, 0]), *joints, float(box[axis, 1])]
    powers = draw.uniforms("contrasts", count, -0.5, 0.5)
    values = [rounded(base * contrast**power) for power in powers]
    ranges = [
        " and ".join(
            [f"{name} >= {breaks[k]}"] * (k > 0) + [f"{name} < {breaks[k + 1]}"] * (k < count - 1)
        )
        for k in range(count)
    ]
    layers = " + ".join(f"{value}*({where})" for value, where in zip(values, ranges, strict=True))
    problem = {"domain": [box.tolist()], "delta": delta}
    problem["conductivity"] = layers if joints else values[0]

    # A reaction that varies must stay below 4/δ² times the conductivity.
    form = draw.choice("reaction's form", ["none", "none", "constant", "patch"])
    peak = rounded(min(values) / delta**2 * draw.scale("reaction", 1e-4, 1)) * (form != "none")
    centre, width = parts.place(box, axis, 0.3), rounded(delta * draw.scale("patch", 0.7, 5))
    if form == "patch":
        problem["reaction"] = f"{peak}*exp(-(({name} - {centre})/{width})^2)"
    elif form == "constant":
        problem["reaction"] = peak

    def reaction(x: np.ndarray) -> np.ndarray:
        return peak * np.exp(-(((x - centre) / width) ** 2) * (form == "patch"))

    rules, ends = [], []
    for end, (place, a) in enumerate([(breaks[0], values[0]), (breaks[-1], values[-1])]):
        # Without a reaction, the first end must fix the additive constant.
        kinds = ["dirichlet", "robin"] + ["neumann"] * (end == 1 or form != "none")
        kind, where = draw.choice(f"end {end}", kinds), {"where": f"{name} = {place}"}
        value = rounded(size * draw.uniform(f"value {end}", 0, 2, 0.5))
        if kind == "dirichlet":
            rules.append(where | {"dirichlet": value})
            ends.append(End(place, a / delta, value))
        elif kind == "robin":
            transfer = rounded(a / side * draw.scale(f"Biot number {end}", 1e-3, 1e3))
            rules.append(where | {"robin": transfer, "ambient": value})
            ends.append(End(place, transfer, value))
        else:
            flux = rounded(value * min(values) / side)
            rules.append(where | {"neumann": flux})
            ends.append(End(place, flux=flux))
    if dim > 1 and draw.chance("periodic", 0.3):
        problem["periodic"] = [f"x{other + 1}" for other in range(dim) if other != axis]
    elif dim > 1:
        rules.append({"neumann": 0})

    def conductivity(x: np.ndarray) -> np.ndarray:
        return np.array(values)[np.searchsorted(joints, x, side="right")]

    problem["boundary"] = rules
    return Slab(problem, box, axis, breaks, conductivity, reaction, ends, min(values) / side**2)
