"""Single modes under sources that grow or decay by many orders, beside one that only decays."""

import math

import numpy as np

from audits import parts
from audits.answers import Case, Evolution
from audits.draws import Draw, rounded
from audits.references.eigenfunctions import medium


def case(draw: Draw) -> Case:
    body, size = medium(draw, [1, 1, 1, 1, 1, 1, 2, 2, 3, 6]), parts.size(draw)
    mode = body.mode({0: draw.choice("order", [1, 2])})
    other = body.mode({len(body.box) - 1: 3})
    span = rounded(draw.scale("span", 0.1, 100) / mode.rate)
    growth = rounded(draw.uniform("e-foldings", -50, 60, 0) / span)
    strength = rounded(size * mode.rate)
    start, beside = (size * draw.chance(name, 0.4) for name in ("initial", "second mode"))
    starts = [f"{start}*{mode.formula}"] * bool(start) + [f"{beside}*{other.formula}"] * bool(
        beside
    )
    # The modes suit the faces of every copy of the box.
    may_be_union = len(body.box) in (2, 3) and body.ends != "periodic"
    shape = draw.choice("shape", ["box", "L"] if may_be_union else ["box"])
    problem = body.problem | {
        "domain": parts.union(body.box, shape),
        "source": f"{strength}*{mode.formula}*exp({growth}*t)",
        "initial": " + ".join(starts) or 0,
        "time": span,
    }

    def function(points: np.ndarray, t: float) -> np.ndarray:
        net = (growth + mode.rate) * t
        pushed = strength * mode.gain * t * (math.expm1(net) / net if net else 1)
        first = (start + pushed) * math.exp(-mode.rate * t) * mode.function(points)
        return first + beside * math.exp(-other.rate * t) * other.function(points)

    # Rounding in the data feeds the slowest mode, which must not outlast the driven one by more
    # than float64 can hide: e^12 leaves ten digits.
    slowest = body.mode({}).rate if shape == "box" else body.reaction
    if (lead := min(mode.rate, -growth) - slowest) * span > 12:
        problem["time"] = rounded(12 / lead)
    settings = parts.settings(draw, [None, 1e-3, 1e-4, 1e-6] if shape == "box" else [None, 1e-2])
    return Case(parts.with_probes(draw, problem, 0.1), settings, Evolution(function))
