"""The sources that depend on u, as a system's load and its derivative in a pencil's space."""

import math
from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.clock import check_time
from ndtnn.linalg.nodes import NodesOf
from ndtnn.problem.nonlinear import Form, Nonlinearity
from ndtnn.problem.pointwise.base import Pointwise, Sampled
from ndtnn.systems.poles import Pole, pole_above
from ndtnn.tensors.memory import weakly
from ndtnn.tensors.piecewise import Piecewise

NEARBY = 1e-3  # Of u's peak. A pole that is further off cannot hold Newton's steps below the error.
SUDDEN = 0.1  # Of u's distance from a pole. Over a larger change, the tangent is a poor guide.


class Instants(NamedTuple):
    """The K times at which a system samples its sources. A steady one has one.

    There u = samples · block + offsets + lifts. The system's equations gain moments · loads.
    """

    times: Tensor  # (K,), in the problem's own units.
    samples: Tensor  # (K, k)
    moments: Tensor  # (k, K)
    offsets: Tensor  # (K,)
    lifts: Sequence[Piecewise | None] = ()
    slack: float = 0.0  # Of u's peak: errors may take a u that is really 0 so far below it.


class SampledSources:
    """All that does not depend on the block is computed once."""

    def __init__(self, sources: Sequence[Nonlinearity], nodes: NodesOf, instants: Instants) -> None:
        self.sources, self.nodes, self.instants = sources, cache(nodes), instants
        self.known, self.sampled = cache(weakly(self._known)), cache(weakly(self._sampled))
        self._pole, self._peaks = cache(weakly(self._pole_above)), dict[int | None, float]()

    def at(self, block: Tensor) -> "Linearisation":
        return Linearisation(self, block)

    def pole_passed(
        self, function: Pointwise, rule: int | None, variables: list[Tensor]
    ) -> Pole | None:
        """One that u has passed somewhere. The first u, or a wall's, shows which side is meant."""
        if not function.may_have_poles:
            return None
        if rule not in self._peaks:
            held = float(self.known(rule).max())
            self._peaks[rule] = max(float(variables[0].max()), held if held > 0 else -math.inf)
        if not -math.inf < (lowest := float(variables[0].min())) < 0:
            return None
        place = self._pole(function, rule, math.frexp(lowest)[1], len(variables))
        return Pole.below(peak, place) if lowest < place < (peak := self._peaks[rule]) else None

    def pole_nearby(self, source: Nonlinearity, u: Tensor) -> float:
        """The place of a pole just below 0, if u comes near it; else −∞."""
        if not source.function.may_have_poles:
            return -math.inf
        lowest, peak = map(float, u.aminmax())
        if not max(lowest, 0) < NEARBY * peak < math.inf:
            return -math.inf
        power = math.frexp(NEARBY * peak)[1]
        return self._pole(source.function, source.rule, power, 1 + len(source.forms))

    def _pole_above(self, function: Pointwise, rule: int | None, power: int, count: int) -> float:
        points, time = self.nodes(rule).points, self.instants.times[-1:]
        return pole_above(-2 * 2.0 ** (power - 1), function, points, time, count)

    def _known(self, rule: int | None) -> Tensor:
        """The offsets and the lifts."""
        nodes, known = self.nodes(rule), self.instants.offsets[:, None]
        lifts = {id(lift): nodes.values_of(lift) for lift in self.instants.lifts if lift}
        return (
            known + torch.stack([lifts[id(own)] for own in self.instants.lifts]) if lifts else known
        )

    def _sampled(self, function: Pointwise, rule: int | None) -> Sampled:
        return function.at(cache(self.nodes(rule).points), self.instants.times)


class _AtNodes:
    """A block's (K, Q) values at each rule's nodes, computed when they are first read."""

    def __init__(self, sampled: SampledSources, block: Tensor) -> None:
        self.sampled, self.block = sampled, block
        self._unknowns, self._wholes = dict[int | None, Tensor](), dict[int | None, Tensor]()

    def unknown(self, rule: int | None) -> Tensor:
        if rule not in self._unknowns:
            values = self.sampled.nodes(rule).values(self.block)
            self._unknowns[rule] = self.sampled.instants.samples @ values
        return self._unknowns[rule]

    def u(self, rule: int | None) -> Tensor:
        if rule not in self._wholes:
            self._wholes[rule] = self.unknown(rule) + self.sampled.known(rule)
        return self._wholes[rule]


class Linearisation:
    """The sources at one block. Each of its tensors is computed when it is first read."""

    def __init__(self, sampled: SampledSources, block: Tensor) -> None:
        self.sampled, self.block, values = sampled, block, _AtNodes(sampled, block)
        self.unknown, self.u = values.unknown, values.u
        self.terms = [_Term(values, source) for source in sampled.sources]

    @cached_property
    def load(self) -> Tensor:
        """(k, n). It is not finite if u has left a source's domain."""
        return self._load([term.values for term in self.terms])

    def mixed_load(self, mixture: Tensor) -> Tensor:
        """(n,): mixture · `load`, for a k-th of the work."""
        return self._load([term.values for term in self.terms], mixture[None])[0]

    def derivative(self, change: Tensor) -> Tensor:
        """(k, n) -> (k, n): the load's derivative along a change of the block."""
        check_time()
        unknown = self.unknown if change is self.block else _AtNodes(self.sampled, change).unknown
        return self._load([term.derivative(unknown) for term in self.terms])

    def slopes(self, rule: int | None) -> Tensor:
        """(K, Q): the derivative in u of the source or of a rule's value, with its forms fixed."""
        own = (term.slopes.get(0) for term in self.terms if term.source.rule == rule)
        return sum((slope for slope in own if slope is not None), 0 * self.u(rule))

    def steepest(self) -> float:
        """The most that the sources can rise, for each unit by which u rises at most.

        That bounds the rate at which they magnify errors. A rule's value that may rise gives none.
        """
        rises: dict[int | None, Tensor | float] = {}
        for term in self.terms:
            rises[term.source.rule] = rises.get(term.source.rule, 0.0) + term.largest_rise()
        most = {rule: float(torch.as_tensor(rise).max()) for rule, rise in rises.items()}
        within = most.pop(None, 0.0)
        return math.inf if any(rise > 0 for rise in most.values()) else within

    def is_sudden(self, change: Tensor) -> bool:
        """Whether a change of the block, however small, outruns the tangent beside a pole."""
        for source in self.sampled.sources:
            u = self.u(source.rule)
            if (place := self.sampled.pole_nearby(source, u)) > -math.inf:
                moved = _AtNodes(self.sampled, change).unknown(source.rule).abs()
                if (moved > SUDDEN * (u.clamp_min(0) - place)).any():
                    return True
        return False

    def integrands(self, rule: int | None) -> list[Tensor]:
        """The (K, Q) values that these nodes must resolve: a source's, and its forms' arguments."""
        own = [term.values for term in self.terms if term.source.rule == rule]
        return own + [a for term in self.terms for a in term.arguments if rule is None]

    def _load(self, values: Sequence[Tensor], mixing: Tensor | None = None) -> Tensor:
        moments, nodes = self.sampled.instants.moments, self.sampled.nodes
        moments = moments if mixing is None else mixing @ moments
        pairs = zip(self.terms, values, strict=True)
        first, *others = (nodes(term.source.rule).load(moments @ own) for term, own in pairs)
        return sum(others, first)


class _Term:
    """One source, with the chain of its nonlocal forms."""

    def __init__(self, around: _AtNodes, source: Nonlinearity) -> None:
        self.around, self.source, self.nodes = around, source, around.sampled.nodes
        self.arguments: list[Tensor] = []
        self._tangents: dict[Pointwise, dict[int, Tensor]] = {}  # Slopes, where u is past a pole.
        self._inside: list[Tensor] = []  # The variables at the domain's nodes.
        for form in source.forms:
            self._inside = self._inside or [around.u(None)]
            self.arguments.append(self._values(form.argument, None, self._inside))
            self._inside.append(self._applied(form, self.arguments[-1], None))
        self._variables = self._on_the_rule(around.u(source.rule), self._inside, self.arguments)
        self.values = self._values(source.function, source.rule, self._variables)

    @cached_property
    def slopes(self) -> dict[int, Tensor]:
        return self._slopes(self.source.function, self.source.rule, self._variables, self.values)

    def derivative(self, unknown: Callable[[int | None], Tensor]) -> Tensor:
        inside, arguments = [unknown(None)] if self.arguments else [], []
        for form, slopes in zip(self.source.forms, self._slopes_of_arguments, strict=True):
            arguments.append(_chained(slopes, inside))
            inside.append(self._applied(form, arguments[-1], None))
        return _chained(
            self.slopes, self._on_the_rule(unknown(self.source.rule), inside, arguments)
        )

    def largest_rise(self) -> Tensor:
        """(K, Q): the slope in u, and all that the forms can add if u changes by at most one."""
        inside, arguments = [torch.ones_like(self.around.u(None))] if self.arguments else [], []
        for form, slopes in zip(self.source.forms, self._slopes_of_arguments, strict=True):
            arguments.append(_chained({i: slope.abs() for i, slope in slopes.items()}, inside))
            inside.append(self._applied(form, arguments[-1], None))
        slopes = {i: slope.abs() if i else slope for i, slope in self.slopes.items()}
        return _chained(slopes, self._on_the_rule(torch.ones_like(self.values), inside, arguments))

    @cached_property
    def _slopes_of_arguments(self) -> list[dict[int, Tensor]]:
        pairs = zip(self.source.forms, self.arguments, strict=True)
        return [self._slopes(form.argument, None, self._inside, own) for form, own in pairs]

    def _on_the_rule(
        self, u: Tensor, inside: list[Tensor], arguments: list[Tensor]
    ) -> list[Tensor]:
        if (rule := self.source.rule) is None:
            return [u, *inside[1:]]
        pairs = zip(self.source.forms, arguments, strict=True)
        return [u, *(self._applied(form, own, rule) for form, own in pairs)]

    def _applied(self, form: Form, argument: Tensor, rule: int | None) -> Tensor:
        if form.width is None:
            return self.nodes(None).integral(argument)[:, None]
        return self.nodes(None).smoothed(argument, form.width, self.nodes(rule))

    def _values(self, function: Pointwise, rule: int | None, variables: list[Tensor]) -> Tensor:
        """A u within its slack of 0 counts as just above it, where √u or u log u have no value."""
        sampled, u = self.around.sampled.sampled(function, rule), variables[0]
        values = sampled(variables).expand_as(u)
        if pole := self.around.sampled.pole_passed(function, rule, variables):
            edge = pole.touched(sampled, variables)
            self._tangents[function] = self._slopes(function, rule, edge, values := sampled(edge))
            values = values + self._tangents[function][0] * (u - edge[0])
        if values.sum().isfinite():
            return values
        reach = (self.around.sampled.instants.slack + self.nodes(rule).slack) * u.abs().max()
        lifted = u.masked_fill(u.abs() <= reach, torch.finfo(u.dtype).tiny)
        return values.where(values.isfinite(), sampled([lifted, *variables[1:]]))

    def _slopes(
        self, function: Pointwise, rule: int | None, variables: list[Tensor], values: Tensor
    ) -> dict[int, Tensor]:
        if function in self._tangents:
            return self._tangents[function]
        slopes = self.around.sampled.sampled(function, rule).slopes(variables, values)
        return {index: slope.nan_to_num(0, 0, 0) for index, slope in slopes.items()}


def _chained(slopes: dict[int, Tensor], changes: Sequence[Tensor]) -> Tensor:
    first, *others = [slope * changes[index] for index, slope in slopes.items()] or [0 * changes[0]]
    return sum(others, first).expand_as(changes[0])
