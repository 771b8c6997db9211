"""Elements for singular solutions, and their refinement from the surplus of richer ones."""

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import starmap
from typing import NamedTuple

from ndtnn.equations.equation import Equation
from ndtnn.equations.regularity import Singularities
from ndtnn.spaces.element_bases import MAX_FUNCTIONS, ElementBases
from ndtnn.spaces.elements import Elements, size
from ndtnn.spaces.gradings import gradings_for
from ndtnn.spaces.landscape import Landscape
from ndtnn.spaces.singular import share_seen
from ndtnn.tensors.algebra import axis_content
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.separated import Separated

SHARE = 0.7  # Of the tolerance. The elements are refined when they leave more than this,
MARGIN = 0.45  # and then aim this much lower, so that once is enough.
HIDDEN = 10.0  # Times the allowed error: richer elements reveal a smaller misfit of the load.
HIDDEN_IF_CROWDED = 4.0  # Less of it if the misfit lies on all axes at once, as an image's does.
SMALL = 1 / 3  # Of the load's norm. The margins above allow for a solution that is so small.


class AxisSurplus(NamedTuple):
    """What richer elements on one axis add to a solution, relative to its norm."""

    content: AxisFunctions  # Its `axis_content`, times its size.
    size: float


class SingularElements:
    """`functions` are those that the elements must resolve: the right-hand side, at least."""

    def __init__(
        self, equation: Equation, functions: Sequence[Separated], landscape: Landscape | None = None
    ) -> None:
        regularity = equation.regularity
        assert isinstance(regularity, Singularities)
        self.equation, self.bases = equation, ElementBases(functions[0].device)
        self._contents = [axis_content(function) for function in functions if function.scale]
        self._contents += map(list, equation.details.contents)
        self.gradings = gradings_for(equation, regularity, self._contents)
        if landscape:
            self.gradings = [*starmap(landscape.relaxed, enumerate(self.gradings))]
        self.seen = share_seen(equation.interfaces)

    def first(self, tolerance: float) -> list[Elements]:
        allowed = MARGIN * SHARE * tolerance / self.equation.dim**0.6
        axes = enumerate(self.gradings)
        mesh = [grading.first(self.equation.pieces(axis), allowed) for axis, grading in axes]
        return self._resolving(mesh, allowed)

    def for_a_small_solution(
        self, mesh: list[Elements], tolerance: float, size: float
    ) -> list[Elements]:
        """Elements that resolve the load as closely as a solution of this norm needs.

        The first ones suit a solution as large as the load. One whose load is mostly fine detail
        is far smaller, and richer elements may miss that detail too.
        """
        if not 0 < size < SMALL:
            return mesh
        return self._resolving(mesh, size * MARGIN * SHARE * tolerance / self.equation.dim**0.6)

    def _resolving(self, coarse: list[Elements], allowed: float) -> list[Elements]:
        mesh = []
        for axis, (grading, elements) in enumerate(zip(self.gradings, coarse, strict=True)):
            hidden = (HIDDEN_IF_CROWDED if grading.crowded else HIDDEN) * allowed
            for content in self._contents:
                previous = None
                while elements != previous and size(elements) <= MAX_FUNCTIONS:
                    missed = self.bases.missed_by(elements, content[axis])
                    errors, previous = grading.responses(elements, missed), elements
                    elements = grading.refined(elements, errors, hidden, halve=True)
            mesh.append(elements)
        return mesh

    def richer(self, mesh: Sequence[Elements]) -> list[Elements]:
        return [
            grading.richer(elements) for grading, elements in zip(self.gradings, mesh, strict=True)
        ]

    def refined(
        self, mesh: list[Elements], surpluses: Sequence[AxisSurplus], error: float, tolerance: float
    ) -> list[Elements]:
        """`error` is that of all the surpluses together. Axes that are alike stay so."""
        if error <= SHARE * tolerance:
            return mesh
        scale = error / math.hypot(*(surplus.size for surplus in surpluses))
        alike = defaultdict(list)
        for axis, elements in enumerate(mesh):
            own = self.gradings[axis]
            graded = frozenset([*own.ends, *own.places]) & {0.0, 1.0}
            alike[elements, own.symbol, graded].append(axis)
        finer = list(mesh)
        for (elements, *_), axes in alike.items():
            grading = self.gradings[axes[0]]
            blames = [
                grading.blamed(
                    elements, self.bases.missed_by(elements, surplus.content), surplus.size
                )
                for surplus in (surpluses[axis] for axis in axes)
            ]
            errors = [scale * math.hypot(*column) for column in zip(*blames, strict=True)]
            allowed = MARGIN * SHARE * tolerance * math.sqrt(len(axes) / len(mesh))
            refined = grading.refined(elements, errors, allowed, halve=self.equation.has_kinks)
            for axis in axes if size(refined) <= MAX_FUNCTIONS else ():
                finer[axis] = refined
        return finer
