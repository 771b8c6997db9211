"""Two modes of a disc in time: one decays or grows, and a source may drive the other."""

from dataclasses import dataclass

import numpy as np

from audits import parts
from audits.answers import Case, Evolution, Steady
from audits.draws import Draw, rounded
from audits.references.round_modes import Drum
from audits.rings import Ring, SteadyOnRing

TERMS = 14  # Of a Bessel function's power series: twelve digits, up to the argument 4.


@dataclass(kw_only=True)
class EvolutionOnRing(Evolution):
    ring: Ring

    def _at(self, t: float) -> Steady:
        return SteadyOnRing(lambda x: self.function(x, t), uncertainty=1e-9, ring=self.ring)


def bessel(ring: Ring, waves: int, value: float) -> str:
    """The formula of J_waves(kr) cos(waves · θ), for no waves or one, with k² the value."""
    series = "1"
    for n in range(TERMS, 0, -1):
        series = f"(1 - {value / (4 * n * (n + waves))}*{ring.square}*{series})"
    return f"{np.sqrt(value) / 2}*{ring.coordinate(0)}*{series}" if waves else series


def case(draw: Draw) -> Case:
    drum, size = Drum.drawn(draw, orders=[1]), parts.size(draw)
    first, second = (next(m for m in drum.modes if m.waves == k and m.value) for k in (0, 1))
    rates = drum.decay(first), drum.decay(second)
    span = rounded(draw.scale("e-foldings", 0.1, 5) / (drum.rate * first.value))
    on = rounded(span * draw.uniform("switch", 0.2, 0.8))
    drive = draw.choice("drive", [0, 1, 10]) / span

    def solution(x: np.ndarray, t: float) -> np.ndarray:
        x, driven = drum.ring.coordinates(x), -np.expm1(-rates[1] * max(t - on, 0)) / rates[1]
        return size * (np.exp(-rates[0] * t) * first(x) + drive * driven * second(x))

    source = f"{size * drive * drum.capacity}*(t > {on})*{bessel(drum.ring, 1, second.value)}"
    problem = drum.problem | {
        "time": span,
        "initial": f"{size}*{bessel(drum.ring, 0, first.value)}",
        "source": source if drive else 0,
    }
    answer = EvolutionOnRing(solution, jumps=[on], ring=drum.ring)
    return Case(problem, parts.settings(draw, [1e-2, None, 3e-3]), answer)
