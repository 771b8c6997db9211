"""Sums of an operator's parts on a torus: plane waves, steady and in time, and the lowest modes.

Each part multiplies a plane wave by its symbol.
"""

import math
from collections.abc import Callable
from itertools import product

import numpy as np

from audits import parts
from audits.answers import Case, Evolution, Spectrum, Steady
from audits.draws import Draw, rounded

Symbol = Callable[[np.ndarray], np.ndarray]  # Of (N, d) wave vectors.
SYMMETRIC = ("laplacian", "gaussian", "fractional", "tempered", "kernel")


def part_of(draw: Draw, kind: str, sides: np.ndarray, rate: float) -> tuple[dict, Symbol]:
    """A part that acts on the longest waves at about the given rate, and its symbol."""
    dim, wave = len(sides), 2 * math.pi / sides.max()
    if kind == "laplacian":
        nu = rounded(rate / wave**2)
        return {kind: nu}, lambda xi: nu * (xi**2).sum(1)
    if kind == "advection":
        b = [rounded(rate / wave * share) for share in draw.uniforms("velocity", dim, -1, 2)]
        return {kind: b}, lambda xi: 1j * xi @ b
    if kind in ("fractional", "tempered"):
        order = draw.uniform(f"{kind} order", 0.05, 0.95, 0.5)
        tempering = rounded(wave * draw.scale("tempering", 0.01, 3)) * (kind == "tempered")
        weight = rounded(rate / wave ** (2 * order))
        part = {"fractional": order, "tempering": tempering, "weight": weight}
        squared = tempering**2
        return part, lambda xi: weight * ((squared + (xi**2).sum(1)) ** order - squared**order)
    width = rounded(draw.scale(f"{kind} width", 0.01, 30) / wave)
    weight = rounded(rate / min(1, (width * wave) ** 2))
    if kind == "kernel":
        bell = f"{weight / (2 * math.pi * width**2) ** (dim / 2)}*exp(-(r/{width})^2/2)"
        return {kind: bell}, lambda xi: -weight * np.expm1(-((width * xi) ** 2).sum(1) / 2)
    widths = [rounded(width * 3**power) for power in draw.uniforms(f"{kind} widths", dim, -1, 1)]
    shift = [rounded(m) for m in (kind == "shifted") * sides * draw.uniforms("shift", dim, -1, 1.5)]
    weight = rate if kind == "shifted" else weight
    part = {"gaussian": widths, "shift": shift, "weight": weight}
    return part, lambda xi: -weight * np.expm1(-((xi * widths) ** 2).sum(1) / 2 - 1j * xi @ shift)


def case(draw: Draw) -> Case:
    question = draw.choice("question", ["steady", "steady", "time", "modes"])
    dim = draw.choice("dim", [1, 2, 2, 3] + [5, 10, 20] * (question == "steady"))
    box, size, rate = parts.box(draw, dim), parts.size(draw), parts.magnitude(draw, "rate", 6)
    sides, kinds = parts.sides(box), SYMMETRIC + ("shifted", "advection") * (question != "modes")
    count = draw.choice("parts", [1, 2, 3])
    chosen = {draw.choice(f"kind {n}", kinds if n else SYMMETRIC) for n in range(count)}
    operator, symbols = zip(
        *(
            part_of(draw, kind, sides, rounded(rate * draw.scale(f"{kind} share", 0.03, 1)))
            for kind in sorted(chosen)
        ),
        strict=True,
    )
    reaction = rounded(rate * (draw.chance("reaction?", 0.6) and draw.scale("reaction", 1e-3, 10)))
    problem = {"domain": [box.tolist()], "periodic": "all", "operator": list(operator)}
    problem["reaction"] = reaction

    def rates(orders: np.ndarray) -> np.ndarray:
        return reaction + sum(symbol(2 * math.pi * orders / sides) for symbol in symbols)

    if question == "modes":
        problem["operator"].append({"laplacian": rounded(0.01 * rate * sides.max() ** 2)})
        symbols += (lambda xi: problem["operator"][-1]["laplacian"] * (xi**2).sum(1),)
        values = np.sort(rates(np.array([*product(range(-9, 10), repeat=dim)])).real)
        problem["modes"] = draw.choice("modes", [1, 2, 3, 6])
        return Case(problem, parts.settings(draw, [None, 1e-3, 1e-4]), Spectrum(values))

    orders = np.zeros((draw.choice("waves", [1, 2, 3]), dim), dtype=int)
    for n, order in enumerate(orders):
        axes = draw.order(f"axes {n}", dim)
        order[axes[-1]] = -draw.chance(f"oblique {n}", 0.5)
        order[axes[0]] = round(draw.scale(f"order {n}", 1, 3 if question == "time" else 12))
    phases = (
        " + ".join(f"{k}*{parts.coordinate(box, axis)}" for axis, k in enumerate(order) if k)
        for order in orders
    )
    formula = " + ".join(f"{size}*cos(2*pi*({phase}) + 1)" for phase in phases)

    def waves(x: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        phases = 2 * math.pi * parts.coordinates(box, x) @ orders.T + 1
        return size * (np.exp(1j * phases) @ amplitudes).real

    if question == "time":
        span = rounded(draw.scale("span", 0.1, 3) / np.abs(rates(orders)).min())
        answer = Evolution(lambda x, t: waves(x, np.exp(-rates(orders) * t)))
        problem |= {"initial": formula, "time": span}
        return Case(problem, parts.settings(draw, [None, 1e-3, 1e-4]), answer)
    problem = parts.with_probes(draw, problem | {"source": formula})
    settings = parts.steady_settings(draw, [None, 1e-3, 1e-4, 1e-6])
    if any({"shift", "advection", "transport"} & set(part) for part in operator):
        settings["model"] = "tensor_train"  # A TNN needs an energy.
    return Case(problem, settings, Steady(lambda x: waves(x, 1 / rates(orders))))
