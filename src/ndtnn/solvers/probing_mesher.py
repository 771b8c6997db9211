"""A train's elements under an `operator`: each core is solved again on richer ones."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

from torch import Tensor

from ndtnn.adaptivity.elements import Elements
from ndtnn.equations.jump_equation import JumpEquation
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.solvers.meshers import Mesher
from ndtnn.solvers.singular_elements import SingularElements, Surplus
from ndtnn.solvers.sites import Site
from ndtnn.solvers.space import Space
from ndtnn.solvers.sweeps import LocalSolve, Sweeper, local_update
from ndtnn.tensors.algebra import rounded
from ndtnn.tensors.cores import left_singular
from ndtnn.tensors.lines import Lines

PROBE = LocalSolve(reduction=0.03, max_iterations=30)
LEFT_BY_A_SOLVE = 2e-3  # Of its change: a surplus below this may be only that.
KEPT = 8  # Of a surplus's functions along its axis, to see where it lies.
SEEN = 0.85  # The share of the error that the richer elements remove.


class _Look(NamedTuple):
    surplus: Surplus
    along: float  # The part of it that only scales the solution. Those of all axes add up.


class ProbingMesher(Mesher):
    def __init__(self, equation: JumpEquation, right_hand_side: RightHandSide, aim: float) -> None:
        self.equation, self.load, self.aim = equation, right_hand_side.whole, aim
        self.elements = SingularElements(equation, [self.load])
        self.bases = self.elements.bases
        self._richer = lru_cache(maxsize=1)(self._richer_sites)

    def first(self, aim: float) -> list[Elements]:
        return self.elements.first(aim)

    def guess(self, space: Space) -> list[Tensor]:
        cores = space.project(rounded(self.load, 0.1 * self.aim))
        return [it.softness[:, None] * core for it, core in zip(space.axes, cores, strict=True)]

    def look(
        self, sweeper: Sweeper, index: int, layout: list[Elements], wanted: bool
    ) -> _Look | None:
        if not wanted:
            return None
        site, own = self._richer(tuple(layout))[sweeper.turned][index], sweeper.sites[index].modes
        basis = site.modes.basis
        core = site.modes.dual @ own.basis.on(basis.panels) @ sweeper.cores[index]
        update, _ = local_update(site, sweeper.before[index], sweeper.after[index], core, PROBE)
        size = float(core.norm()) or 1
        vectors, values = left_singular(update.transpose(0, 1).flatten(1) / size)
        content = Lines(basis.panels, basis.values @ (vectors * values)[:, :KEPT])
        return _Look(Surplus(content, float(values.norm())), float((update * core).sum()) / size**2)

    def review(
        self, layout: list[Elements], looks: list[Any], size: float, aim: float, noise: float
    ) -> tuple[float, list[Elements]]:
        if looks[0] is None:
            return math.nan, layout
        squares = sum(max(it.surplus.size**2 - it.along**2, 0) for it in looks)
        error = math.hypot(math.sqrt(squares), sum(it.along for it in looks)) / SEEN
        if aim / 2 < error < LEFT_BY_A_SOLVE * noise:
            return math.nan, layout
        return error, self.elements.refined(layout, [it.surplus for it in looks], error, aim)

    def _richer_sites(self, layout: tuple[Elements, ...]) -> tuple[list[Site], list[Site]]:
        """In the order of the axes, and mirrored."""
        features = [self.bases.basis(it) for it in self.elements.richer(layout)]
        space = Space.spanned_by(features, self.equation, self.equation.chain_with_voids, self.load)
        sites = Site.along(space, orthonormal=True)
        return sites, [site.flipped() for site in sites[::-1]]
