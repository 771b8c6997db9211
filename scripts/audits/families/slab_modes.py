"""Modes of a layered wall in the paper's model, with any faces, from a Nyström solve."""

import numpy as np

from audits import parts
from audits.answers import Case, Spectrum
from audits.draws import Draw
from audits.references.nystrom import COARSE, FINE
from audits.references.slabs import slab


def case(draw: Draw) -> Case:
    # The spectrum turns continuous at the least rate of jumps. Only modes well below that are
    # asked for, and a wall that has none is drawn again with less contrast.
    for contrast in (100, 10, 1):
        wall = slab(draw, [1], size=0, contrast=contrast, thinnest=0.02)
        line, matrix = wall.system(FINE)
        values, vectors = line.modes(matrix)
        edge = 4 * wall.conductivity(line.nodes).min() / wall.problem["delta"] ** 2
        if count := min(draw.choice("modes", [1, 2, 4, 8]), int((values < 0.8 * edge).sum())):
            break
    rough_line, rough_matrix = wall.system(COARSE)
    rough, rough_vectors = rough_line.modes(rough_matrix)
    vectors = vectors[:, : count + 4]
    changes = np.abs(rough_line.interpolate(rough_vectors[:, : count + 4], line.nodes))
    changes = (changes - np.abs(vectors))[:, :count]
    answer = Spectrum(
        values[: count + 4],
        lambda x: line.interpolate(vectors, x[:, 0]),
        {0: wall.breaks},
        uncertainty=np.abs(rough / values[: len(rough)] - 1)[:count].max()
        + 1e-15 * values[-1] / values[0],
        mode_uncertainty=1e-11 + np.sqrt(line.weights @ changes**2).max(),
    )
    settings = parts.settings(draw, [None, 1e-3, 1e-4, 1e-5])
    return Case(wall.problem | {"modes": count}, settings, answer)
