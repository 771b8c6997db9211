"""Steady Fourier modes of the paper's model, up to waves that the kernel nearly smooths away."""

import math

from audits import parts
from audits.answers import Case, Steady
from audits.draws import Draw, rounded
from audits.references.eigenfunctions import medium

LEAST_GAIN = 1e-7  # The kernel leaves this much of the source, and so float64 nine digits.


def case(draw: Draw) -> Case:
    body, size = medium(draw, [1, 1, 2, 3, 5, 10, 20], ("periodic",)), parts.size(draw)
    dim, sides = len(body.box), parts.sides(body.box)
    axes, terms = draw.order("axes", dim), []
    for term in range(draw.choice("terms", [1, 1, 2, 3])):
        axis, other = axes[term % dim], axes[(term + 1) % dim]
        highest = min(40, sides[axis] / body.delta * math.sqrt(-math.log(LEAST_GAIN)) / math.pi)
        order = max(1, int(highest * draw.uniform(f"order {term}", 0, 1) ** 2))
        mode = body.mode({other: int(draw.chance(f"oblique {term}", 0.5)), axis: order})
        terms.append((rounded(size * mode.rate * draw.scale(f"share {term}", 1e-3, 1)), mode))
    source = " + ".join(f"{strength}*{mode.formula}" for strength, mode in terms)
    answer = Steady(
        lambda x: sum(
            strength * mode.gain / mode.rate * mode.function(x) for strength, mode in terms
        )
    )
    problem = parts.with_probes(draw, body.problem | {"source": source})
    return Case(problem, parts.steady_settings(draw, [None, 1e-3, 1e-4, 1e-6]), answer)
