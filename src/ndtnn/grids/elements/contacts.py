"""Cells of a conductivity that touch only at a corner, as on a chessboard.

At the contrast k, u goes as r^λ there with λ = (4/π) arctan k^(−½), and a lattice's error falls at
the order 2λ.
"""

import math
from collections.abc import Iterator
from itertools import combinations

import numpy as np

from ndtnn.problem.case import Case
from ndtnn.problem.cells import Cells
from ndtnn.problem.roles import Role

CONTRAST = math.tan(math.pi / 16) ** -2  # From here on the order is below ½, the least measured.
FEW = 0.02  # Of such a contrast's corners. An image of smooth grains has fewer contacts.


def contact_warnings(case: Case) -> Iterator[str]:
    cells = case.materials[Role.CONDUCTIVITY]
    if not isinstance(cells, Cells):
        return
    contacts = corners = 0
    for axes in combinations(range(case.dim), 2):
        a = np.moveaxis(cells.array, axes, (0, 1))
        first, second = np.stack([a[1:, 1:], a[:-1, :-1]]), np.stack([a[1:, :-1], a[:-1, 1:]])
        contacts += int((first.min(0) > CONTRAST * second.max(0)).sum())
        contacts += int((second.min(0) > CONTRAST * first.max(0)).sum())
        is_high = np.concatenate([first, second]) > CONTRAST * np.minimum(first, second).min(0)
        corners += int((is_high.sum(0) % 2).sum())
    if contacts > FEW * corners:
        yield (
            f"{cells.name} has cells that touch only at a corner, with a contrast over "
            f"{CONTRAST:.0f}, at {contacts} place{'s' * (contacts > 1)}. A grid cannot resolve "
            "the flow there, so the error may be several times its estimate; join or part them"
        )
