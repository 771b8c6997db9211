"""Noisy series at uneven times: the exterior of a slab, or the source of an insulated body."""

import numpy as np

from audits import parts
from audits.answers import Case, Evolution
from audits.draws import Draw, rounded
from audits.references.eigenfunctions import medium

WAVES = np.pi * np.arange(1, 2000, 2)


def response(rates: np.ndarray, times: np.ndarray, values: np.ndarray, t: float) -> np.ndarray:
    """a(t), where a′ + rates · a = the rows joined by lines, and a(0) = 0."""
    ends = np.append(times[times < t], t)
    heights, a = np.interp(ends, times, values), 0 * rates
    for length, first, last in zip(np.diff(ends), heights[:-1], heights[1:], strict=True):
        gained = -np.expm1(-rates * length) / rates
        a = a + (first - rates * a) * gained + (last - first) / length * (length - gained) / rates
    return a


def case(draw: Draw) -> Case:
    is_wall, count = draw.chance("wall", 0.6), draw.choice("rows", [4, 12, 40, 100])
    body = medium(draw, [1], ("dirichlet",)) if is_wall else medium(draw, [1, 2, 4], ("insulated",))
    size, rate = parts.size(draw), rounded(body.mode({0: 0 if is_wall else 1}).rate)
    span, noise = rounded(draw.scale("span", 0.1, 30) / rate), draw.scale("noise", 1e-3, 0.5)
    times = np.append(0, draw.uniforms("gaps", count, 0.2, 1.8).cumsum())
    times *= span / times[-1]
    values = 1 + np.sin(5 * times / span) / 3 + noise * draw.uniforms("values", count + 1, -1, 1)
    values, start = size * values, size * values[0]
    rows = {"t": times.tolist(), "f": (values * (1 if is_wall else rate)).tolist()}
    problem = body.problem | {"initial": float(start), "time": span}
    problem |= {"reaction": 0 if is_wall else rate}
    problem["exterior" if is_wall else "source"] = {"samples": rows}

    def function(points: np.ndarray, t: float) -> np.ndarray:
        rates = body.diffusivity * (WAVES / parts.sides(body.box)[0]) ** 2
        rates = rates if is_wall else np.array([rate])
        levels = start + rates * response(rates, times, values - start, t)
        if not is_wall:
            return np.full(len(points), levels[0])
        outside = np.interp(t, times, values)
        modes = 4 / WAVES * np.sin(WAVES * parts.coordinates(body.box, points))
        return outside + modes @ (levels - outside)

    answer = Evolution(
        function, uncertainty=1e-8, moments=(times[1:5] + span / count / 100).tolist()
    )
    return Case(problem, parts.settings(draw, [1e-3, 1e-2, 1e-4, None]), answer)
