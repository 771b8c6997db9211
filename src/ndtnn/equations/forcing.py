"""The forcing b(t): data that may depend on time, as a sum of terms.

Time runs over [0, 1] here. A *timed* load is one that was fitted with t as a last axis.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor

from ndtnn.equations.forcing_term import ForcingTerm, row_norms
from ndtnn.equations.right_hand_side import Load, RightHandSide
from ndtnn.problem.formula.evaluate import UNDERFLOW
from ndtnn.problem.roles import Role
from ndtnn.surrogates.exact import zero
from ndtnn.surrogates.region import Region
from ndtnn.surrogates.surrogate import AxisBasis, Fit, Surrogate
from ndtnn.surrogates.trains import balanced, orthogonal
from ndtnn.tensors.algebra import total
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.cores import as_train, kept_rank, shift_centre
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.precision import LOSSLESS
from ndtnn.tensors.quadrature import Interval, Panels, common_grid

RANK_SHARE = 1 / 30  # Of a fit's error, for dropping its least functions of time.
EXACT_IN_TIME = ("exact", "table")  # A table is fitted only in space, relative to each time.

Assemble = Callable[[list[Load], float], RightHandSide]  # With a share of the usual tolerance.


@dataclass(frozen=True, eq=False)
class Forcing:
    """The sum of the `terms`, less M lift′, is the right-hand side for u − offset − lift."""

    span: float
    terms: list[ForcingTerm]
    offset: ForcingTerm | None = None  # Uniform in space: one function of time, and no profile.
    error: float = 0.0  # Of the data's fits, relative.

    @classmethod
    def from_state(cls, state: Sequence[Any]) -> "Forcing":
        span, terms, offset = state
        restored = ForcingTerm.from_state
        return cls(span, [*map(restored, terms)], offset and restored(offset))

    def state(self) -> list[Any]:
        terms = [term.state() for term in self.terms]
        return [self.span, terms, self.offset and self.offset.state()]

    def to(self, device: torch.device) -> "Forcing":
        offset = self.offset and self.offset.to(device)
        return replace(self, terms=[term.to(device) for term in self.terms], offset=offset)

    @property
    def initial_offset(self) -> float:
        return self.offset.at(0)[0] if self.offset else 0.0

    @cached_property
    def edges(self) -> list[float]:
        """The edges of all panels in time. Any jump lies at one. Empty if nothing is timed."""
        timed = (term for term in (*self.terms, self.offset) if term and term.is_timed)
        return sorted({edge for term in timed for edge in term.functions.panels.edges.tolist()})

    @cached_property
    def ends(self) -> list[float]:
        """The ends of the terms' intervals. No step crosses one."""
        return sorted({1.0, *(term.functions.interval[1] for term in self.terms)})

    def lift(self, time: float, order: int = 0) -> Piecewise | None:
        """Just before a time; or its derivative, with `order` 1."""
        found = None
        for term in filter(attrgetter("is_lifted"), self.terms):
            own = replace(term, functions=term.functions.derivatives()) if order else term
            for weight, profile in zip(own.at(time), term.profiles, strict=True):
                if profile.lift:
                    found = profile.lift.times(weight).added(found)
        return found

    def terms_at(self, time: float) -> list[ForcingTerm]:
        return [term for term in self.terms if term.covers(time)]

    def spliced(self, term: ForcingTerm, closer: ForcingTerm) -> "Forcing":
        """The forcing in which `closer` takes the place of `term`, on its own shorter interval."""
        (low, high), (start, stop) = term.functions.interval, closer.functions.interval
        rest = [term.within(part) for part in ((low, start), (stop, high)) if part[0] < part[1]]
        others = [other for other in self.terms if other is not term]
        return replace(self, terms=[*others, closer, *rest])

    def at(self, time: float) -> list[tuple[float, Piecewise]]:
        """The right-hand side as a weighted sum, so long after the start in the problem's units."""
        return [(weight, profile.pointwise) for weight, profile in self.profiles_at(time)]

    def profiles_at(self, time: float) -> list[tuple[float, RightHandSide]]:
        """The same, with each profile whole, its point masses included."""
        return [
            (weight, profile)
            for term in self.terms
            for weight, profile in zip(term.at(time / self.span), term.profiles, strict=True)
            if weight
        ]


def forcing_terms(
    loads: Sequence[Load], dim: int, assemble: Assemble, lifted: Role | None = None
) -> list[ForcingTerm]:
    """One term for the data that are constant in time, and one for each datum that is not.

    The data of a `lifted` role count as one datum, since they may agree where their walls meet.
    """
    if any(load.role is lifted and is_timed(load, dim) for load in loads):
        loads = [_over_time(load, dim) if load.role is lifted else load for load in loads]
    terms, device, data = [], loads[0].fit.surrogate.cores[0].device, defaultdict(list)
    steady = [silenced(load, dim) if is_timed(load, dim) else load for load in loads]
    b = assemble([load for load in steady if load.role is not Role.INITIAL], 1.0)
    if b.scale or b.lift:
        terms.append(ForcingTerm(constant_in_time(1.0, device), [b]))
    for number, load in enumerate(loads):
        if is_timed(load, dim) and not load.is_zero:
            data[load.role, load.rule].append(number)
    return terms + [
        timed_term(loads, numbers, (0.0, 1.0), dim, assemble, is_lifted=role is lifted)
        for (role, _), numbers in data.items()
    ]


def _over_time(load: Load, dim: int) -> Load:
    """The load with an axis for time, and with no rule."""
    surrogate, region = load.fit.surrogate, load.fit.surrogate.region
    if not is_timed(load, dim):
        one = constant_in_time(1.0, surrogate.cores[0].device)
        surrogate = Surrogate(
            replace(region, box=(*region.box, one.interval), is_timed=True),
            [*surrogate.axes, AxisBasis(one.panels, one.values, one.values[:0])],
            [*as_train(surrogate.cores), one.values[None]],
        )
    return load._replace(fit=load.fit._replace(surrogate=surrogate), rule=None)


def timed_term(
    loads: Sequence[Load],
    numbers: Sequence[int],
    interval: Interval,
    dim: int,
    assemble: Assemble,
    *,
    is_lifted: bool = False,
) -> ForcingTerm:
    """The term of one datum, whose loads have these `numbers` and span the interval.

    An SVD finds the fewest functions of time that serve all those loads. The profile of a faint
    function is mostly the fit's noise. It gets a looser tolerance, lest its lift take the noise for
    jumps. A term with lifts is never fitted again, since the unknown would change with it.
    """
    splits = [_split_in_time(loads[number], interval) for number in numbers]
    panels = splits[0][0].panels
    for functions, _ in splits[1:]:
        panels = panels.merged(functions.panels, interval)
    blocks = [functions.on(panels) for functions, _ in splits]
    values, fits = torch.cat(blocks, 1), [loads[number].fit for number in numbers]
    errors = [max(fit.error, LOSSLESS) for fit in fits if fit.method not in EXACT_IN_TIME]
    error = max(errors, default=0.0)
    scaled = equilibrated(AxisFunctions(panels, values), is_exact=not error)
    _, sizes, right = torch.linalg.svd(scaled, full_matrices=False)
    right = right[: kept_rank(sizes, max(LOSSLESS, RANK_SHARE * error))]
    silent = {
        number: load if load.role.is_coefficient else silenced(load, dim)
        for number, load in enumerate(loads)
        if load.role is not Role.INITIAL
    }
    profiles, felt = [], (scaled @ right.T).abs().amax(0).clamp_min(LOSSLESS)
    for row, share in zip(right, (felt.max() / felt).tolist(), strict=True):
        own = zip(numbers, splits, row.split([block.shape[1] for block in blocks]), strict=True)
        frozen = {number: build(part) for number, (_, build), part in own}
        profiles.append(assemble([*(silent | frozen).values()], share if is_lifted else 1.0))
    # Each time's values are projected by themselves, and so keep their digits however small.
    functions = AxisFunctions(panels, values @ right.T)
    term = ForcingTerm(functions, profiles, load_numbers=() if is_lifted else tuple(numbers))
    return replace(term, error=error * term.peak)


def constant_in_time(value: float, device: torch.device) -> AxisFunctions:
    edges = torch.tensor([0, 1], dtype=torch.float64, device=device)
    return AxisFunctions(Panels(edges, 1), edges.new_full((1, 1), value))


def as_offset(load: Load) -> ForcingTerm:
    """The offset that a timed load is, if it is uniform in space."""
    functions, build = _split_in_time(load)
    units = torch.ones_like(functions.values[0]).diag()
    values = [_value(build(unit).fit.surrogate) for unit in units]
    offset = functions.values @ units.new_tensor(values)
    error = 0.0 if load.fit.method == "exact" else load.fit.error * float(offset.abs().max())
    return ForcingTerm(AxisFunctions(functions.panels, offset[:, None]), [], error)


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
        parts = [part for part in parts if part.scale] or parts[:1]
        grid = parts[0].grid
        for part in parts:
            grid = common_grid(grid, part.grid)
        sums.append(total([part.on(grid) for part in parts], tolerance))
    return Piecewise(sums)


def is_timed(load: Load, dim: int) -> bool:
    return load.fit.surrogate.region.dim > dim


def typical(loads: Sequence[Load], dim: int) -> list[Load]:
    """For each timed load, one that has all the features that it has at any time."""

    def mixed(load: Load) -> Load:
        functions, build = _split_in_time(load)
        scaled = equilibrated(functions, is_exact=load.fit.method in EXACT_IN_TIME)
        vectors, values, right = torch.linalg.svd(scaled, full_matrices=False)
        return build(ForcingTerm(functions, []).peak * (vectors.abs().amax(0) * values) @ right)

    return [mixed(load) if is_timed(load, dim) else load for load in loads]


def equilibrated(functions: AxisFunctions, *, is_exact: bool, least: float = 0.0) -> Tensor:
    """The values over the size that their error goes by: each panel's if exact, else the peak."""
    order = functions.panels.order
    sizes = row_norms(functions.values).view(-1, order).amax(1, keepdim=True)
    sizes = sizes if is_exact else sizes.max().expand_as(sizes)
    return functions.values / sizes.clamp_min(max(least, UNDERFLOW)).repeat_interleave(order, 0)


def _split_in_time(
    load: Load, interval: Interval = (0.0, 1.0)
) -> tuple[AxisFunctions, Callable[[Tensor], Load]]:
    """A timed load's R functions of time, and the load for any R values of them.

    The functions multiply orthonormal functions of space. Nothing mixes the values of different
    times, since the rounding of the largest would drown the smallest.
    """
    surrogate = load.fit.surrogate
    time_axis, (*cores, time_core) = surrogate.axes[-1], as_train(surrogate.cores)
    region = Region(surrogate.region.box[:-1], surrogate.region.normals)
    space = orthogonal(Surrogate(region, surrogate.axes[:-1], cores))
    axes, cores = space.axes, [*space.cores[:-1], *shift_centre(space.cores[-1], time_core)]
    edges, (start, stop) = time_axis.panels.edges, interval
    edges = start + (edges - edges[0]) * ((stop - start) / (edges[-1] - edges[0]))
    edges = edges.clamp(start, stop)
    edges[0], edges[-1] = start, stop
    functions = AxisFunctions(
        Panels(edges, time_axis.panels.order), time_axis.inside @ cores[-1][..., 0].T
    )

    def build(values: Tensor) -> Load:
        last = (cores[-2] @ values)[..., None]
        frozen, size, _ = balanced(Surrogate(region, axes, [*cores[:-2], last]))
        return load._replace(fit=load.fit._replace(surrogate=frozen, size=size))

    return functions, build


def silenced(load: Load, dim: int) -> Load:
    """The load with zero for its values, and with no axis for time."""
    surrogate = load.fit.surrogate
    region = Region(surrogate.region.box[:dim], surrogate.region.normals)
    return load._replace(fit=Fit(zero(region, surrogate.cores[0].device).surrogate, "exact", 0, 0))
