"""Where each axis's elements end, and towards which of those points they are graded."""

from collections.abc import Callable, Sequence
from functools import cache, partial

from ndtnn.equations.equation import Equation
from ndtnn.equations.materials import BRACKET
from ndtnn.equations.regularity import Singularities
from ndtnn.equations.sharp_places import MOST, bracket, faint_kinks, has_seam, sharp_along
from ndtnn.spaces.singular import RATIO, Grading
from ndtnn.tensors.algebra import axis_content
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.measure import present_density

SAME_PLACE = 1e-9
SAME_LAYER = 1e-3  # A drift that turns by a jump is sampled about so closely.
FLAT = 1e-4  # A function of norm one that rises less across an end's element starts no layer.
NEAR_A_WALL, NEXT_TO_NOTHING = 1 / 25, 1e-2  # Of an axis, and of a function's norm.
WAVES = [2.0**power for power in range(36)]
THIN = 1e-2  # Of an axis. The usual grading holds a wider layer.


def gradings_for(
    equation: Equation, regularity: Singularities, loads: Sequence[Sequence[AxisFunctions]]
) -> list[Grading]:
    """`loads` has the `axis_content` of each function that the elements must resolve."""
    coefficients, gradings = [*map(axis_content, regularity.coefficients)], []
    symbols: dict[object, Callable[[float], float]] = {}  # Axes that are alike share theirs.
    for axis, extent in enumerate(equation.domain.extents):
        points = _SingularPoints(equation, regularity, axis)
        contents = [own[axis] for own in (*loads, *coefficients)]
        for content in contents:
            points.add_datum(content)
        if axis in equation.periodic:
            points.join_ends(contents)
        points.add_echoes()
        points.add_layers()
        if equation.scales.is_smooth_at_calm_walls:
            points.drop_calm_ends(contents[: len(loads)])
        if equation.sources:
            points.relax_free_ends(contents[: len(loads)])
            points.add_reaction_layers()
        symbol = cache(partial(regularity.symbol, axis))
        gradings.append(points.grading(symbols.setdefault((extent, symbol(1.0)), symbol)))
    return gradings


class _SingularPoints:
    """The fields of one axis's `Grading`, gathered cause by cause."""

    def __init__(self, equation: Equation, regularity: Singularities, axis: int) -> None:
        self.equation, self.regularity, self.axis = equation, regularity, axis
        self.ends, material = equation.breaks(axis), regularity.interfaces
        interfaces = material.places[axis] if material.places else ()
        interfaces = [x for x in interfaces if x not in self.ends]
        is_graded = material.is_graded(axis)
        self.places, self.interfaces = (interfaces, []) if is_graded else ([], interfaces)
        self.corners = material.corners[axis] if is_graded else {}
        self.joints: list[float] = []
        self.crowded: set[float] = set()
        self.layers: dict[float, float] = {}
        self.heights: dict[float, float] = {}
        # How closely each point is known. Two fits may locate one jump a bracket apart, and an
        # element between them would be so stiff that its rounding spoils the solution.
        self.radii = dict.fromkeys(self.ends, SAME_PLACE) | dict.fromkeys(interfaces, BRACKET)

    def add_datum(self, content: AxisFunctions) -> None:
        if len(sharp := sharp_along(content)) > MOST:
            self.crowded.update(sharp)
            return
        kinks = faint_kinks(content) if sharp else []
        for place in sharp:
            own = max(SAME_PLACE, 2 * bracket(content, place))
            if all(abs(place - x) > max(own, radius) for x, radius in self.radii.items()):
                (self.joints if place in kinks else self.places).append(place)
                self.radii[place] = own

    def join_ends(self, contents: Sequence[AxisFunctions]) -> None:
        """The ends of a periodic axis are a place like any other."""
        is_sharp = 0 in self.corners or any(map(has_seam, contents))
        self.places += self.ends if is_sharp else self.ends[1:-1]
        self.ends = []

    def add_echoes(self) -> None:
        """The load may have shown some of them already."""
        echoes = self.regularity.echoes(self.axis, [*self.ends, *self.places])
        self.joints += [x for x in echoes if all(abs(x - own) > SAME_PLACE for own in self.joints)]

    def add_layers(self) -> None:
        """Without diffusion, u is smooth at every end that has no layer of the drift."""
        for place, width in self.regularity.outflow_layers[self.axis].items():
            gap, nearest = min((abs(x - place), x) for x in self.radii)
            place = nearest if gap < max(width, SAME_LAYER) else place
            self.places += [] if place in (*self.ends, *self.places) else [place]
            self.layers[place] = width
        if self.regularity.is_hyperbolic:
            self.ends = sorted(self.layers)

    def drop_calm_ends(self, loads: Sequence[AxisFunctions]) -> None:
        self.ends = [end for end in self.ends if end in self.layers or not _keep_away(loads, end)]

    def relax_free_ends(self, loads: Sequence[AxisFunctions]) -> None:
        """u is smooth at a free side of the bounding box, and every function there costs nodes.

        But in time, an initial value with a slope there starts a layer in proportion to it.
        Under a weight, that counts only as far as the weight reaches there.
        """
        boundary, bounds = self.equation.boundary, self.equation.domain.bounds[self.axis]
        walls, free = (
            {face.position for face in faces if face.axis == self.axis}
            for faces in (boundary.walls, boundary.free)
        )
        rough = {*self.layers, *self.corners}
        smooth = {end for end in (0, 1) if bounds[end] in free - walls} - rough
        density = present_density()
        for end in smooth.intersection(self.ends) if self.equation.is_continuous else ():
            slopes = (
                float(own.derivatives()(own.values.new_tensor([end])).norm())
                * (float(density(self.axis, own.panels)[-1 if end else 0]) ** 0.5 if density else 1)
                for own in loads
            )
            if self.equation.model.pace and (rise := max(slopes, default=0) / RATIO) > FLAT:
                self.heights[end] = min(rise, 1.0)
            else:
                self.ends.remove(end)

    def add_reaction_layers(self) -> None:
        """Unresolved, the layers of a stiff source ripple inwards, and may change the branch."""
        width = self._layer_width(self.equation.details.damping)
        if width < THIN and self.equation.boundary.walls:
            self.layers = {end: width for end in self.ends if end not in self.heights} | self.layers

    def _layer_width(self, reaction: float) -> float:
        """The length at which diffusion balances this reaction, or else one."""
        rate = reaction / self.equation.stiffness
        symbol = partial(self.regularity.symbol, self.axis)
        waves = WAVES if rate else ()
        return next((1 / wave for wave in waves if symbol(wave) - symbol(0) > rate), 1.0)

    def grading(self, symbol: Callable[[float], float]) -> Grading:
        reach = self.regularity.interfaces.face_reach / self.equation.domain.extents[self.axis]
        return Grading(
            symbol,
            self.ends,
            sorted(self.places),
            is_held=bool(self.equation.boundary.walls),
            joints=sorted(self.joints),
            crowded=sorted(self.crowded),
            interfaces=self.interfaces,
            corners=self.corners,
            layers=self.layers,
            heights=self.heights,
            reach=reach or 1.0,
            locking_length=self._layer_width(self.equation.details.core_damping) / THIN,
        )


def _keep_away(contents: Sequence[AxisFunctions], end: float) -> bool:
    """Whether all these functions are next to nothing near an end of the whole axis."""
    if end not in (0, 1):
        return False
    for content in contents:
        x = (end - NEAR_A_WALL * content.panels.rule.nodes.abs()).abs()
        if content(x).norm(dim=1).max() > NEXT_TO_NOTHING:
            return False
    return True
