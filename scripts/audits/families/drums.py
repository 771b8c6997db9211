"""The lowest modes of a disc: Bessel's, or a fractional part's by Galerkin's method."""

from dataclasses import dataclass

import numpy as np

from audits import parts
from audits.answers import CLUSTER, Case, Problem, Solution, Spectrum
from audits.draws import Draw
from audits.references.round_modes import Drum


@dataclass(kw_only=True)
class SpectrumOnDisc(Spectrum):
    drum: Drum

    def _distances(self, u: Solution, problem: Problem) -> np.ndarray:
        count, rule = problem["modes"], self.drum.ring.rule()
        last = self.drum.modes[count - 1].value
        known = [mode for mode in self.drum.modes if mode.value <= last * (1 + CLUSTER)]
        roots, x = np.sqrt(rule.weights)[:, None], self.drum.ring.coordinates(rule.points)
        found = np.stack([u.mode(k + 1)(rule.points) for k in range(count)], 1) * roots
        found /= np.hypot.reduce(found, 0)
        space = np.linalg.qr(np.stack([mode(x) for mode in known], 1) * roots)[0]
        return np.linalg.norm(found - space @ (space.T @ found), axis=0)


def case(draw: Draw) -> Case:
    drum = Drum.drawn(draw)
    problem = drum.problem | {"modes": draw.choice("modes", [1, 2, 4, 5, 7, 12])}
    values = np.array([*map(drum.decay, drum.modes)])
    floor = drum.rate * min(mode.value for mode in drum.modes if mode.value)
    answer = SpectrumOnDisc(values, np.copy, mode_uncertainty=1e-5, floor=floor, drum=drum)
    return Case(problem, parts.settings(draw, [1e-2, None, 3e-3]), answer)
