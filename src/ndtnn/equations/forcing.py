"""Data that depend on time, as functions of space times functions of time.

Time runs over [0, 1] here. A *timed* load is one that was fitted with t as a last axis.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ndtnn.equations.right_hand_side import Load, RightHandSide
from ndtnn.problem.data import COEFFICIENTS
from ndtnn.surrogates.exact import zero
from ndtnn.surrogates.region import Region
from ndtnn.surrogates.surrogate import Fit, Surrogate
from ndtnn.surrogates.trains import balanced, orthogonal
from ndtnn.tensors.algebra import total
from ndtnn.tensors.cores import as_train, kept_rank
from ndtnn.tensors.lines import Lines
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.quadrature import Panels, common_grid, legendre

LOSSLESS = 1e-14
NOISE = 1e-12  # Of a datum's peak: what even an exact fit leaves where the datum is zero.
BRACKET = 1e-10  # A fit places a jump at least this closely.


class Glimpse(NamedTuple):
    """Some functions of time over one step. Sizes are relative to the functions' peak."""

    moments: Tensor  # (order, functions): the coefficients of `legendre` on the step.
    size: float
    misfit: float  # The most by which the polynomials miss the functions.


@dataclass(frozen=True, eq=False)
class Course:
    """One datum's part of the right-hand side: Σ_q functions_q(t) · terms[q].

    Below `noise` times their peak, the functions mean nothing.
    """

    functions: Lines
    terms: list[RightHandSide]
    noise: float = NOISE

    @classmethod
    def from_state(cls, state: Sequence[Any]) -> "Course":
        edges, order, values, terms = state
        return cls(Lines(Panels(edges, order), values), [*map(RightHandSide.from_state, terms)])

    def state(self) -> list[Any]:
        panels, values = self.functions.panels, self.functions.values
        return [panels.edges, panels.order, values, [it.state() for it in self.terms]]

    def to(self, device: torch.device) -> "Course":
        panels, values = self.functions.panels, self.functions.values
        terms = [replace(it, function=it.function.to(device)) for it in self.terms]
        return Course(
            Lines(Panels(panels.edges.to(device), panels.order), values.to(device)), terms
        )

    def at(self, time: float) -> list[float]:
        """The functions' values just before a time."""
        moment = self.functions.values.new_tensor([max(time - BRACKET, 0)])
        return self.functions(moment)[0].tolist()

    @property
    def is_timed(self) -> bool:
        return self.functions.panels.order > 1

    @cached_property
    def highest(self) -> float:
        return float(self.functions.values.norm(dim=1).max())

    @cached_property
    def peak(self) -> float:
        """About the largest norm of the sum."""
        scales = self.functions.values.new_tensor([it.scale for it in self.terms])
        largest = float(scales.max()) or 1
        return largest * float((self.functions.values * (scales / largest)).norm(dim=1).max())

    @cached_property
    def duration(self) -> float:
        """How long the functions would have to stay at their peak, for the same effect."""
        sizes = self.functions.values.norm(dim=1) / (self.highest or 1)
        return float(self.functions.panels.weights @ sizes)

    def over(self, start: float, stop: float, order: int) -> Glimpse:
        own = self.functions.panels
        panels = Panels(own.merged(own, (start, stop)).edges, own.order + order // 2)
        x, values = panels.nodes, self.functions.on(panels)
        polynomials = legendre(2 * (x - start) / (stop - start) - 1, order)
        moments = (polynomials.T * (panels.weights / (stop - start))) @ values
        inner = (x > start + BRACKET) & (x < stop - BRACKET)
        peak = self.highest or 1
        sizes = (inner * it.norm(dim=1) / peak for it in (values, values - polynomials @ moments))
        return Glimpse(moments, *(float(it.max()) for it in sizes))


@dataclass(frozen=True, eq=False)
class Forcing:
    """All the data of a run. `level` is an exterior that is uniform in space, and has no terms.

    The courses are those of the solution less the level. `error` is that of the data's fits.
    """

    span: float
    courses: list[Course]
    level: Course | None = None
    error: float = 0.0

    @classmethod
    def from_state(cls, state: Sequence[Any]) -> "Forcing":
        span, stored, level = state
        return cls(span, [*map(Course.from_state, stored)], level and Course.from_state(level))

    def state(self) -> list[Any]:
        return [self.span, [it.state() for it in self.courses], self.level and self.level.state()]

    def to(self, device: torch.device) -> "Forcing":
        level = self.level and self.level.to(device)
        return replace(self, courses=[it.to(device) for it in self.courses], level=level)

    @property
    def first_level(self) -> float:
        return self.level.at(0)[0] if self.level else 0.0

    @cached_property
    def edges(self) -> list[float]:
        """Of the timed functions' panels: any jump lies at one. None, if nothing is timed."""
        timed = (it for it in (*self.courses, self.level) if it and it.is_timed)
        return sorted({edge for it in timed for edge in it.functions.panels.edges.tolist()})

    def terms(self, time: float) -> list[tuple[float, Piecewise]]:
        """The right-hand side at a time of the problem's own, as a weighted sum."""
        pairs = (zip(it.at(time / self.span), it.terms, strict=True) for it in self.courses)
        return [(weight, term.function) for course in pairs for weight, term in course]


def courses(
    loads: Sequence[Load], dim: int, assemble: Callable[[list[Load]], RightHandSide]
) -> list[Course]:
    """One course for the data that are constant in time, and one for each datum that is not."""
    found, device = [], loads[0].fit.surrogate.cores[0].device
    silent = [it if it.role in COEFFICIENTS else silenced(it, dim) for it in loads]
    steady = [quiet if is_timed(it, dim) else it for it, quiet in zip(loads, silent, strict=True)]
    if (b := assemble(steady)).scale:
        found.append(Course(constant_in_time(1.0, device), [b]))
    for functions, noise, terms in _separated(loads, dim):
        assembled = [assemble([it.get(i, quiet) for i, quiet in enumerate(silent)]) for it in terms]
        found.append(Course(functions, assembled, noise))
    return found


def constant_in_time(value: float, device: torch.device) -> Lines:
    edges = torch.tensor([0, 1], dtype=torch.float64, device=device)
    return Lines(Panels(edges, 1), edges.new_full((1, 1), value))


def as_level(load: Load) -> Course:
    """A timed load that is uniform in space."""
    functions, build = _opened(load)
    units = torch.ones_like(functions.values[0]).diag()
    values = [_value(build(unit).fit.surrogate) for unit in units]
    noise = NOISE if load.fit.method == "exact" else max(NOISE, 3 * load.fit.error)
    level = functions.values @ units.new_tensor(values)
    return Course(Lines(functions.panels, level[:, None]), [], noise)


def _value(uniform: Surrogate) -> float:
    product = uniform.cores[0].new_ones(1)
    for axis, core in zip(uniform.axes, as_train(uniform.cores), strict=True):
        product = axis.inside[0] @ torch.tensordot(product, core, 1)
    return float(product)


def in_unit_time(lines: Lines) -> Lines:
    panels = lines.panels
    return Lines(Panels(panels.edges / panels.edges[-1], panels.order), lines.values)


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
        return build(functions.values.new_tensor(Course(functions, []).at(time)))

    return [frozen(it) if is_timed(it, dim) else it for it in loads]


def typical(loads: Sequence[Load], dim: int) -> list[Load]:
    """For each timed load, one that has all the features that it has at any time."""

    def mixed(load: Load) -> Load:
        functions, build = _opened(load)
        vectors, values, right = torch.linalg.svd(functions.values, full_matrices=False)
        return build((vectors.abs().amax(0) * values) @ right)

    return [mixed(it) if is_timed(it, dim) else it for it in loads]


def _separated(loads: Sequence[Load], dim: int) -> list[tuple[Lines, float, list[dict[int, Load]]]]:
    """For each timed datum: its functions of time, their noise, and each one's loads by number."""
    data, found = defaultdict(list), []
    for number, load in enumerate(loads):
        if is_timed(load, dim) and not load.is_zero:
            data[load.role, load.rule].append(number)
    for numbers in data.values():
        opened = [_opened(loads[it]) for it in numbers]
        panels = opened[0][0].panels
        for functions, _ in opened:
            panels = panels.merged(functions.panels, (0.0, 1.0))
        blocks = [functions.on(panels) for functions, _ in opened]
        fits = [loads[it].fit for it in numbers]
        noise = max(NOISE, *(3 * it.error for it in fits if it.method != "exact"), 0)
        peak = max(float(it.abs().max()) for it in blocks) or 1
        left, values, right = torch.linalg.svd(torch.cat(blocks, 1) / peak, full_matrices=False)
        count = kept_rank(values, max(LOSSLESS, noise / 100))
        rows = (peak * right[:count]).split([it.shape[1] for it in blocks], dim=1)
        terms = [
            {i: build(row[q]) for i, (_, build), row in zip(numbers, opened, rows, strict=True)}
            for q in range(count)
        ]
        found.append((Lines(panels, left[:, :count] * values[:count]), noise, terms))
    return found


def _opened(load: Load) -> tuple[Lines, Callable[[Tensor], Load]]:
    """A timed load's R functions of time, and the load for any R values of them."""
    surrogate = load.fit.surrogate
    surrogate = orthogonal(replace(surrogate, cores=as_train(surrogate.cores)))
    (*axes, clock), cores = surrogate.axes, surrogate.cores
    functions = in_unit_time(Lines(clock.panels, clock.inside @ cores[-1][..., 0].T))
    region = Region(surrogate.region.box[:-1], surrogate.region.normals)

    def build(values: Tensor) -> Load:
        last = (cores[-2] @ values)[..., None]
        frozen, size, _ = balanced(Surrogate(region, axes, [*cores[:-2], last]))
        return load._replace(fit=load.fit._replace(surrogate=frozen, size=size))

    return functions, build


def silenced(load: Load, dim: int) -> Load:
    surrogate = load.fit.surrogate
    region = Region(surrogate.region.box[:dim], surrogate.region.normals)
    return load._replace(fit=Fit(zero(region, surrogate.cores[0].device).surrogate, "exact", 0, 0))
