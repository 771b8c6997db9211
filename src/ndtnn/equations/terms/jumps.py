"""Jumps by a sum of Gaussians, Σ_k w_k (I − G_k). `sigmas[i][k]` is G_k's width on unit axis i."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import compress

from ndtnn.equations.cells import neighbours
from ndtnn.equations.terms.gaussians import Coverages, Defects, Gaussians
from ndtnn.equations.terms.potential import Decay, Times
from ndtnn.equations.terms.term import Coupling, Operator, Weighted, product
from ndtnn.problem.domain import Box
from ndtnn.tensors.chain import Link
from ndtnn.tensors.quadrature import Interval

HEAVY = 300  # Times the lowest eigenvalue.

Sum = tuple[Weighted, ...]
Widths = Sequence[tuple[float, ...]]


@dataclass(frozen=True)
class UnboundedJumps:
    """For continuous functions that are zero outside the domain, with weights of any size.

    I − ⊗G = Σ_i G ⊗ … ⊗ G ⊗ (I − G) ⊗ I ⊗ … ⊗ I: a chain with one state for each Gaussian, and
    a last one for "done". The `narrow` Gaussians act on each axis alone, as Σ_i (I − G)_i, which
    differs only in corners of their own size. They share one state.
    """

    weights: Sequence[float]
    sigmas: Widths
    narrow: Sequence[bool]

    def couplings(self, boxes: Sequence[Box]) -> Iterator[Coupling]:
        (hull,) = boxes
        factors, wide = cache(self._factors), [not it for it in self.narrow]
        chain: Operator = []
        for axis, (interval, sigmas) in enumerate(zip(hull, self.sigmas, strict=True)):
            identity: Sum = ((1.0, Times(interval)),)
            ending, going_on = (list(compress(it, wide)) for it in factors(interval, sigmas))
            if any(self.narrow):
                ending.append(sum(compress(factors(interval, sigmas)[0], self.narrow), ()))
                going_on.append(identity)
            count = len(ending)
            done = count if axis + 1 < len(hull) else 0
            links = [
                *(Link(k, done, it) for k, it in enumerate(ending)),
                Link(count, done, identity),
            ]
            if not axis:
                links = [Link(0, done, sum(ending, ()))]
            if done:
                links += [Link(k if axis else 0, k, it) for k, it in enumerate(going_on)]
            chain.append(tuple(links))
        yield Coupling(0, 0, chain)

    def _factors(
        self, interval: Interval, sigmas: tuple[float, ...]
    ) -> tuple[list[Sum], list[Sum]]:
        """Each w (I − G), and each G. A heavy one would lose digits if G were taken from I."""
        heavy = [abs(weight) > HEAVY for weight in self.weights]
        light = [not it for it in heavy]
        defects = Defects(tuple(compress(sigmas, heavy)), interval, interval)
        gaussians = Gaussians(tuple(compress(sigmas, light)), interval, interval)
        ending: list[Sum] = []
        going_on: list[Sum] = []
        for k, weight in enumerate(self.weights):
            member = defects[sum(heavy[:k])] if heavy[k] else gaussians[sum(light[:k])]
            plain: Sum = ((1.0, member),)
            rest: Sum = ((1.0, Times(interval)), (-1.0, member))
            ending.append(tuple((weight * sign, it) for sign, it in (plain if heavy[k] else rest)))
            going_on.append(rest if heavy[k] else plain)
        return ending, going_on


@dataclass(frozen=True)
class BoundedJumps:
    """For any functions, with weights of moderate size.

    If `insulating` holds the domain's boxes, then only the jumps that land in them take place.
    """

    weights: Sequence[float]
    sigmas: Widths
    insulating: Sequence[Box] | None

    def couplings(self, boxes: Sequence[Box]) -> Iterator[Coupling]:
        if self.insulating is None:
            yield from Decay(sum(self.weights)).couplings(boxes)
        else:
            for test, _, chain in self._sums(Coverages, boxes, self.insulating, 1.0):
                yield Coupling(test, test, chain)
        yield from self._sums(Gaussians, boxes, boxes, -1.0)

    def _sums(
        self, kind: type[Gaussians], tests: Sequence[Box], sources: Sequence[Box], sign: float
    ) -> Iterator[Coupling]:
        families = cache(kind)
        for test, source in neighbours(tests, sources, [max(it) for it in self.sigmas]):
            axes = list(map(families, self.sigmas, tests[test], sources[source]))
            for k, weight in enumerate(self.weights):
                yield Coupling(test, source, product([it[k] for it in axes], sign * weight))
