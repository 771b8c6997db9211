"""Data that depend on time, as functions of space times functions of time.

Time runs over [0, 1] here. A *timed* load is one that was fitted with t as a last axis.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ndtnn.equations.forcing_term import ForcingTerm, row_norms
from ndtnn.equations.right_hand_side import Load, RightHandSide
from ndtnn.problem.data import COEFFICIENTS, Role
from ndtnn.problem.formula.evaluate import UNDERFLOW
from ndtnn.surrogates.exact import zero
from ndtnn.surrogates.region import Region
from ndtnn.surrogates.surrogate import Fit, Surrogate
from ndtnn.surrogates.trains import balanced, orthogonal
from ndtnn.tensors.algebra import total
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.cores import as_train, kept_rank, shift_weight
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.quadrature import Interval, Panels, common_grid

LOSSLESS = 1e-14

Assemble = Callable[[list[Load]], RightHandSide]


@dataclass(frozen=True, eq=False)
class Forcing:
    """All the data of a run. `level` is an exterior that is uniform in space, and has no terms.

    The courses are those of the solution less the level. `error` is that of the data's fits.
    """

    span: float
    terms: list[ForcingTerm]
    offset: ForcingTerm | None = None
    error: float = 0.0

    @classmethod
    def from_state(cls, state: Sequence[Any]) -> "Forcing":
        span, stored, level = state
        return cls(
            span, [*map(ForcingTerm.from_state, stored)], level and ForcingTerm.from_state(level)
        )

    def state(self) -> list[Any]:
        return [self.span, [it.state() for it in self.terms], self.offset and self.offset.state()]

    def to(self, device: torch.device) -> "Forcing":
        level = self.offset and self.offset.to(device)
        return replace(self, terms=[it.to(device) for it in self.terms], offset=level)

    @property
    def initial_offset(self) -> float:
        return self.offset.at(0)[0] if self.offset else 0.0

    @cached_property
    def edges(self) -> list[float]:
        """Of the timed functions' panels: any jump lies at one. None, if nothing is timed."""
        timed = (it for it in (*self.terms, self.offset) if it and it.is_timed)
        return sorted({edge for it in timed for edge in it.functions.panels.edges.tolist()})

    @cached_property
    def ends(self) -> list[float]:
        """Of the courses' intervals. No step crosses one."""
        return sorted({1.0, *(course.functions.interval[1] for course in self.terms)})

    def terms_at(self, time: float) -> list[ForcingTerm]:
        return [course for course in self.terms if course.covers(time)]

    def spliced(self, course: ForcingTerm, closer: ForcingTerm) -> "Forcing":
        """With a closer fit in place of a course, over the part of its interval that that has."""
        (low, high), (start, stop) = course.functions.interval, closer.functions.interval
        rest = [course.within(part) for part in ((low, start), (stop, high)) if part[0] < part[1]]
        others = [other for other in self.terms if other is not course]
        return replace(self, terms=[*others, closer, *rest])

    def at(self, time: float) -> list[tuple[float, Piecewise]]:
        """The right-hand side at a time of the problem's own, as a weighted sum."""
        pairs = (zip(it.at(time / self.span), it.profiles, strict=True) for it in self.terms)
        terms = [(weight, term.function) for course in pairs for weight, term in course]
        return [term for term in terms if term[0]]


def forcing_terms(loads: Sequence[Load], dim: int, assemble: Assemble) -> list[ForcingTerm]:
    """One course for the data that are constant in time, and one for each datum that is not."""
    found, device, data = [], loads[0].fit.surrogate.cores[0].device, defaultdict(list)
    steady = [silenced(load, dim) if is_timed(load, dim) else load for load in loads]
    if (b := assemble([load for load in steady if load.role is not Role.INITIAL])).scale:
        found.append(ForcingTerm(constant_in_time(1.0, device), [b]))
    for number, load in enumerate(loads):
        if is_timed(load, dim) and not load.is_zero:
            data[load.role, load.rule].append(number)
    return found + [timed_term(loads, each, (0.0, 1.0), dim, assemble) for each in data.values()]


def timed_term(
    loads: Sequence[Load], numbers: Sequence[int], interval: Interval, dim: int, assemble: Assemble
) -> ForcingTerm:
    """The course of one datum, whose loads have these `numbers` and span the interval."""
    opened = [_opened(loads[number], interval) for number in numbers]
    panels = opened[0][0].panels
    for functions, _ in opened[1:]:
        panels = panels.merged(functions.panels, interval)
    blocks, fits = [lines.on(panels) for lines, _ in opened], [loads[i].fit for i in numbers]
    values = torch.cat(blocks, 1)
    misfits = [max(fit.error, LOSSLESS) for fit in fits if fit.method != "exact"]
    error = max(misfits, default=0.0)
    _, sizes, right = torch.linalg.svd(
        _levelled(AxisFunctions(panels, values), error), full_matrices=False
    )
    right = right[: kept_rank(sizes, max(LOSSLESS, error / 30))]
    silent = {
        number: load if load.role in COEFFICIENTS else silenced(load, dim)
        for number, load in enumerate(loads)
        if load.role is not Role.INITIAL
    }
    terms = []
    for row in right:
        own = zip(numbers, opened, row.split([block.shape[1] for block in blocks]), strict=True)
        frozen = {number: build(part) for number, (_, build), part in own}
        terms.append(assemble([*(silent | frozen).values()]))
    # Each time's values are projected by themselves, and so keep their digits however small.
    course = ForcingTerm(
        AxisFunctions(panels, values @ right.T), terms, load_numbers=tuple(numbers)
    )
    return replace(course, error=error * course.highest)


def constant_in_time(value: float, device: torch.device) -> AxisFunctions:
    edges = torch.tensor([0, 1], dtype=torch.float64, device=device)
    return AxisFunctions(Panels(edges, 1), edges.new_full((1, 1), value))


def as_offset(load: Load) -> ForcingTerm:
    """A timed load that is uniform in space."""
    functions, build = _opened(load)
    units = torch.ones_like(functions.values[0]).diag()
    values = [_value(build(unit).fit.surrogate) for unit in units]
    level = functions.values @ units.new_tensor(values)
    error = 0.0 if load.fit.method == "exact" else load.fit.error * float(level.abs().max())
    return ForcingTerm(AxisFunctions(functions.panels, level[:, None]), [], error)


def _value(uniform: Surrogate) -> float:
    product = uniform.cores[0].new_ones(1)
    for axis, core in zip(uniform.axes, as_train(uniform.cores), strict=True):
        product = axis.inside[0] @ torch.tensordot(product, core, 1)
    return float(product)


def combined(terms: Sequence[tuple[float, Piecewise]], tolerance: float) -> Piecewise:
    """A weighted sum of functions on the same cells."""
    sums = []
    for cell in range(len(terms[0][1].parts)):
        parts = [function.parts[cell].times(weight) for weight, function in terms]
        parts = [it for it in parts if it.scale] or parts[:1]
        grid = parts[0].grid
        for part in parts:
            grid = common_grid(grid, part.grid)
        sums.append(total([it.on(grid) for it in parts], tolerance))
    return Piecewise(sums)


def is_timed(load: Load, dim: int) -> bool:
    return load.fit.surrogate.region.dim > dim


def at_end(loads: Sequence[Load], dim: int, time: float) -> list[Load]:
    """The loads just before a time."""

    def frozen(load: Load) -> Load:
        functions, build = _opened(load)
        return build(functions.values.new_tensor(ForcingTerm(functions, []).at(time)))

    return [frozen(it) if is_timed(it, dim) else it for it in loads]


def typical(loads: Sequence[Load], dim: int) -> list[Load]:
    """For each timed load, one that has all the features that it has at any time."""

    def mixed(load: Load) -> Load:
        functions, build = _opened(load)
        levelled = _levelled(functions, float(load.fit.method != "exact"))
        vectors, values, right = torch.linalg.svd(levelled, full_matrices=False)
        return build(ForcingTerm(functions, []).highest * (vectors.abs().amax(0) * values) @ right)

    return [mixed(it) if is_timed(it, dim) else it for it in loads]


def _levelled(functions: AxisFunctions, error: float) -> Tensor:
    """The values over their size on each panel; or over their peak, if that sets their `error`."""
    sizes = row_norms(functions.values).view(-1, functions.panels.order).amax(1, keepdim=True)
    sizes = sizes.max().expand_as(sizes) if error else sizes
    return functions.values / sizes.clamp_min(UNDERFLOW).repeat_interleave(
        functions.panels.order, 0
    )


def _opened(
    load: Load, interval: Interval = (0.0, 1.0)
) -> tuple[AxisFunctions, Callable[[Tensor], Load]]:
    """A timed load's R functions of time, and the load for any R values of them.

    The functions multiply orthonormal functions of space. Nothing mixes the values of different
    times, since the rounding of the largest would drown the smallest.
    """
    surrogate = load.fit.surrogate
    clock, (*cores, timing) = surrogate.axes[-1], as_train(surrogate.cores)
    region = Region(surrogate.region.box[:-1], surrogate.region.normals)
    space = orthogonal(Surrogate(region, surrogate.axes[:-1], cores))
    axes, cores = space.axes, [*space.cores[:-1], *shift_weight(space.cores[-1], timing)]
    edges, (start, stop) = clock.panels.edges, interval
    edges = (edges * (stop / edges[-1])).clamp(start, stop)
    edges[0], edges[-1] = start, stop
    functions = AxisFunctions(Panels(edges, clock.panels.order), clock.inside @ cores[-1][..., 0].T)

    def build(values: Tensor) -> Load:
        last = (cores[-2] @ values)[..., None]
        frozen, size, _ = balanced(Surrogate(region, axes, [*cores[:-2], last]))
        return load._replace(fit=load.fit._replace(surrogate=frozen, size=size))

    return functions, build


def silenced(load: Load, dim: int) -> Load:
    surrogate = load.fit.surrogate
    region = Region(surrogate.region.box[:dim], surrogate.region.normals)
    return load._replace(fit=Fit(zero(region, surrogate.cores[0].device).surrogate, "exact", 0, 0))
