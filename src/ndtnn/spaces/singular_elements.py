"""Elements for singular solutions, and their refinement from the surplus of richer ones."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache, cached_property, partial
from typing import NamedTuple

from ndtnn.equations.equation import Equation
from ndtnn.equations.materials import BRACKET
from ndtnn.equations.regularity import Singularities
from ndtnn.equations.sharp_places import (
    bracket,
    crowded_places,
    faint_kinks,
    has_seam,
    sharp_places,
)
from ndtnn.spaces.element_bases import MAX_FUNCTIONS, ElementBases
from ndtnn.spaces.elements import Elements, size
from ndtnn.spaces.singular import Grading, share_seen
from ndtnn.tensors.algebra import axis_content
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.separated import Separated

SHARE = 0.7  # Of the tolerance. The elements are refined when they leave more than this,
MARGIN = 0.45  # and then aim this much lower, so that once is enough.
HIDDEN = 10.0  # Times the allowed error: richer elements reveal a smaller misfit of the load.
HIDDEN_IF_CROWDED = 4.0  # Less of it if the misfit lies on all axes at once, as an image's does.
SMALL = 1 / 3  # Of the load's norm. The margins above allow for a solution that is so small.
SAME_PLACE = 1e-9
SAME_LAYER = 1e-3  # A drift that turns by a jump is sampled about so closely.
NEAR_A_WALL, NEXT_TO_NOTHING = 1 / 25, 1e-2  # Of an axis, and of a function's norm.


class AxisSurplus(NamedTuple):
    """What richer elements on one axis add to a solution, relative to its norm."""

    content: AxisFunctions  # Its `axis_content`, times its size.
    size: float


class SingularElements:
    """`functions` are those that the elements must resolve: the right-hand side, at least."""

    def __init__(self, equation: Equation, functions: Sequence[Separated]) -> None:
        self.equation, self.functions = (
            equation,
            [function for function in functions if function.scale],
        )
        self.bases = ElementBases(functions[0].device)
        regularity = equation.regularity
        assert isinstance(regularity, Singularities)
        data = [*self.functions, *regularity.coefficients]
        found, faint = [*map(sharp_places, data)], [*map(faint_kinks, data)]
        crowded, contents = [*map(crowded_places, data)], [*map(axis_content, data)]
        self.gradings, material = [], regularity.interfaces
        self.seen, self.has_face_corners = share_seen(material), bool(material.face_reach)
        self.has_corners = material.exponent < 1
        symbols: dict[object, Callable[[float], float]] = {}  # Axes that are alike share theirs.
        for axis in range(equation.dim):
            ends = equation.breaks(axis)
            places: list[float] = []
            joints: list[float] = []
            # Two fits may locate one jump a bracket apart. An element between them would be so
            # stiff that its rounding spoils the solution.
            radii = dict.fromkeys(ends, SAME_PLACE)
            interfaces = (
                [x for x in material.places[axis] if x not in radii] if material.places else []
            )
            radii |= dict.fromkeys(interfaces, BRACKET)
            corners = material.corners[axis] if material.is_graded(axis) else {}
            if material.is_graded(axis):
                places, interfaces = interfaces, []
            for sharp, kinks, content in zip(found, faint, contents, strict=True):
                for place in sharp[axis]:
                    own = max(SAME_PLACE, 2 * bracket(content[axis], place))
                    if all(abs(place - x) > max(own, radius) for x, radius in radii.items()):
                        (joints if place in kinks[axis] else places).append(place)
                        radii[place] = own
            if axis in equation.periodic:  # Its ends are a place like any other.
                is_sharp = 0 in corners or any(has_seam(own[axis]) for own in contents)
                places += ends if is_sharp else ends[1:-1]
                ends = []
            echoes = regularity.echoes(axis, [*ends, *places])  # The load may have shown some.
            joints += [x for x in echoes if all(abs(x - own) > SAME_PLACE for own in joints)]
            extent, is_held = (
                equation.domain.extents[axis],
                bool(equation.boundary.walls),
            )
            symbol = symbols.setdefault(
                (extent, regularity.symbol(axis, 1.0)), cache(partial(regularity.symbol, axis))
            )
            cuts = sorted({place for own in crowded for place in own[axis]})
            layers = {}
            for place, width in regularity.outflow_layers[axis].items():
                gap, nearest = min((abs(x - place), x) for x in radii)
                place = nearest if gap < max(width, SAME_LAYER) else place
                places += [] if place in (*ends, *places) else [place]
                layers[place] = width
            ends = sorted(layers) if regularity.is_hyperbolic else ends
            if equation.scales.is_smooth_at_calm_walls:
                loads = [content[axis] for content in contents[: len(self.functions)]]
                ends = [end for end in ends if end in layers or not _keep_away(loads, end)]
            self.gradings.append(
                Grading(
                    symbol,
                    ends,
                    sorted(places),
                    is_held,
                    sorted(joints),
                    cuts,
                    interfaces,
                    corners,
                    layers,
                    material.face_reach / extent or 1.0,
                )
            )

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

    @cached_property
    def _contents(self) -> list[list[AxisFunctions]]:
        return [axis_content(function) for function in self.functions]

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
            alike[elements, self.gradings[axis].symbol, graded].append(axis)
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
            refined = grading.refined(elements, errors, allowed)
            for axis in axes if size(refined) <= MAX_FUNCTIONS else ():
                finer[axis] = refined
        return finer


def _keep_away(contents: Sequence[AxisFunctions], end: float) -> bool:
    """Whether all these functions are next to nothing near an end of the whole axis."""
    if end not in (0, 1):
        return False
    for content in contents:
        x = (end - NEAR_A_WALL * content.panels.rule.nodes.abs()).abs()
        if content(x).norm(dim=1).max() > NEXT_TO_NOTHING:
            return False
    return True
