"""Handing a solved block on to the format of a problem whose parameters differ a little."""

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from itertools import cycle
from typing import Any

from ndtnn.adaptivity.stopping import Sweep
from ndtnn.equations.regularity import Layers
from ndtnn.formats.base import Format
from ndtnn.spaces.elements import Element, Elements, restored, stored
from ndtnn.spaces.singular_elements import SingularElements

SCATTER = 1.3  # Two readings of an indicator on the same elements differ by up to this factor.

Anchors = list[list[float]]  # For each axis, the sorted places at which elements must end.
Stretching = Callable[[list[Elements]], list[Elements]]


class Follower:
    """Gives the `new` format the block of the `old`, and keeps it on those elements.

    They move with the problem's ends and jumps. If what they `missed` in the old problem is finite,
    they must not miss much more in the new one, beside the `noise` that its sweeps may leave.
    """

    def __init__(self, new: Format, old: Format, missed: float, noise: float) -> None:
        self.new, self.old = new, old
        self.missed, self.allowed = missed, SCATTER * missed + noise
        self.excess = 0.0  # What they miss in the new problem alone.
        self.needs_indicator, self.serves = math.isfinite(missed), True

    def start(self) -> bool:
        """Returns False if the two problems' ends and jumps do not correspond."""
        new, old = self.new, self.old
        if not (stretched := stretching(old, new)):
            return False

        def moved(state: dict[str, Any]) -> dict[str, Any]:
            mesh = stretched(restored(state["mesh"]))
            meshes = dict.fromkeys(("mesh", "finer", "first"), stored(mesh))
            return state | meshes | {"trains": [*map(moved, state.get("trains", ()))]}

        new.restore(moved(old.state()))
        new.orthogonalise()
        return True

    def reviewed(self, sweep: Sweep) -> Sweep:
        """The sweep as if the elements were exact, since their error cancels in a difference."""
        self.new.finer = self.new.mesh
        if not math.isnan(sweep.discretisation):
            self.serves = sweep.discretisation <= self.allowed
            self.excess = max(sweep.discretisation - self.missed, 0)
            self.needs_indicator &= not self.serves  # The iteration may still blur it.
        return sweep._replace(discretisation=0.0)


def stretching(old: Format, new: Format) -> Stretching | None:
    """Takes the old format's meshes to the new one's ends and jumps, if those correspond."""
    if type(new) is not type(old) or len(new.equation.cells) != len(old.equation.cells):
        return None
    before, after = (anchors(own) if old.mesh else [] for own in (old, new))
    if [*map(len, before)] != [*map(len, after)]:
        return None
    # Cell tensors list the axes cell by cell.
    return lambda mesh: [*map(_stretched, mesh, cycle(before), cycle(after))]


def anchors(unknown: Format) -> Anchors:
    equation = unknown.equation
    if isinstance(equation.regularity, Layers):
        stretches = map(equation.layers.stretches, range(equation.dim))
        return [sorted({0.0, 1.0}.union(*own)) for own in stretches]
    gradings = SingularElements(equation, [unknown.guide.outline.whole]).gradings
    return [
        sorted({*equation.breaks(axis), *own.places, *own.joints, *own.interfaces, *own.crowded})
        for axis, own in enumerate(gradings)
    ]


def _stretched(elements: Elements, before: Sequence[float], after: Sequence[float]) -> Elements:
    def moved(x: float) -> float:
        if x in before:
            return after[before.index(x)]
        high = bisect_right(before, x)
        share = (x - before[high - 1]) / (before[high] - before[high - 1])
        shifts = after[high - 1] - before[high - 1], after[high] - before[high]
        return x + (1 - share) * shifts[0] + share * shifts[1]

    return tuple(Element((moved(low), moved(high)), degree) for (low, high), degree in elements)
