"""A train's elements under a narrow kernel, for a source that has a kink or a jump in u.

Legendre coefficients do not show the error of that source's quadrature. So each core is solved
again on richer elements, which have denser nodes.
"""

import math
from typing import Any

from ndtnn.spaces.elements import Element, Elements, halved
from ndtnn.spaces.hierarchical_mesher import LEFT_BY_A_SOLVE, indicator_on, total_error
from ndtnn.spaces.meshers import LayerMesher, SolvedCore
from ndtnn.spaces.source_elements import halved_at_kinks


class KinkMesher(LayerMesher):
    def indicator(self, solved: SolvedCore, mesh: list[Elements], wanted: bool) -> Any:
        richer = tuple(halved(tuple(Element(ends, 3 * p // 2) for ends, p in own)) for own in mesh)
        surplus = indicator_on(solved, richer) if wanted else None
        return super().indicator(solved, mesh, wanted), surplus

    def review(
        self,
        mesh: list[Elements],
        indicators: list[Any],
        size: float,
        tolerance: float,
        noise: float,
    ) -> tuple[float, list[Elements]]:
        coefficients, solves = map(list, zip(*indicators, strict=True))
        error, finer = super().review(mesh, coefficients, size, tolerance, noise)
        if error > tolerance:
            return error, finer
        if None in solves or tolerance / 2 < total_error(solves) < LEFT_BY_A_SOLVE * noise:
            return math.nan, mesh
        axes = zip(mesh, solves, strict=True)
        blames = [self.bases.missed_by(elements, own.surplus.content) for elements, own in axes]
        missed = total_error(solves)
        shorter = halved_at_kinks(mesh, blames, missed, tolerance)
        return max(error, missed), finer if shorter == mesh else shorter
