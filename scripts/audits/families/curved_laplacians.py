"""A plane wave on a ball, a ring or an ellipse, under a Laplacian with any rules and a drift."""

import numpy as np

from audits import parts
from audits.answers import Case
from audits.draws import Draw, rounded
from audits.rings import Ring, SteadyOnRing


class Ellipse(Ring):
    """Its `radius` has one entry for each axis."""

    def coordinate(self, axis: int) -> str:
        return f"((x{axis + 1} - {self.centre[axis]})/{self.radius[axis]})"

    @property
    def problem(self) -> dict:
        box = self.centre[:, None] + self.radius[:, None] * np.array([-1, 1])
        inner = f"{self.hole}^2 < " if self.hole else ""
        return {"domain": [box.tolist()], "inside": f"{inner}{self.square} < 1"}


def case(draw: Draw) -> Case:
    dim = draw.choice("dim", [1, 2, 2, 2, 3])
    centre, length, hole = Ring.drawn(draw, dim)
    stretch = draw.uniforms("stretch", dim, 0.5, 1).round(2) if draw.chance("ellipse", 0.5) else 1
    shape = Ellipse(centre, length * stretch * np.ones(dim), hole)
    size, rate = parts.size(draw), parts.magnitude(draw, "rate", 6)
    nu = rate * length**2

    # u = size · (2 + cos θ), with θ = waves · x.
    numbers = draw.uniforms("waves", dim, -3, 3).round(2)
    waves = numbers / shape.radius
    theta = " + ".join(f"{k} * {shape.coordinate(i)}" for i, k in enumerate(numbers))
    u, slope = f"{size} * (2 + cos({theta}))", f"{-size} * sin({theta})"
    kind = draw.choice("drift", [None, None, "advection", "transport"])
    velocity = rate * length * draw.uniforms("velocity", dim, -3, 3).round(2) * bool(kind)
    reaction = rate * draw.scale("reaction", 0.1, 100) * draw.chance("reaction?", 0.5)
    source = f"{nu * waves @ waves * size} * cos({theta}) + {velocity @ waves} * {slope}"

    def across(vector: np.ndarray, side: int) -> str:
        """The formula of vector · n, on the outer surface or on the inner one."""
        normal = [f"({shape.coordinate(i)} / {shape.radius[i]})" for i in range(dim)]
        product = " + ".join(f"{side * own} * {n}" for own, n in zip(vector, normal, strict=True))
        return f"({product}) / sqrt({' + '.join(f'{n}^2' for n in normal)})"

    def rule(name: str, side: int, kinds: list[str]) -> dict:
        flux = f"{slope} * {across(nu * waves, side)}"
        flux += f" - {u} * {across(velocity, side)}" * (kind == "transport")
        if (chosen := draw.choice(name, kinds)) != "robin":
            return {chosen: u if chosen == "dirichlet" else flux}
        transfer = rounded(nu / length * draw.scale(f"{name}'s transfer", 1, 1e8))
        return {"robin": transfer, "ambient": f"{u} + ({flux}) / {transfer}"}

    rules = [rule("outer rule", 1, ["dirichlet", "robin", *["neumann"] * bool(reaction)])]
    if hole:
        inner = rule("inner rule", -1, ["dirichlet", "robin", "neumann"])
        rules.insert(0, {"where": f"{shape.square} = {hole}^2"} | inner)
    problem = shape.problem | {
        "operator": [{"laplacian": nu}, *[{kind: velocity.tolist()}] * bool(kind)],
        "reaction": reaction,
        "source": f"{source} + {reaction} * {u}",
        "boundary": rules,
    }
    answer = SteadyOnRing(lambda x: size * (2 + np.cos(shape.coordinates(x) @ numbers)), ring=shape)
    return Case(problem, parts.settings(draw, (None, 3e-3, 1e-3 if dim == 3 else 1e-4)), answer)
