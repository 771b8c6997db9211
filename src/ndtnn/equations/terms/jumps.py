"""Jumps by a sum of Gaussians, Σ_k w_k (I − G_k). `sigmas[i][k]` is G_k's width on unit axis i."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial

from ndtnn.equations.cells import neighbours
from ndtnn.equations.terms.gaussians import Coverages, Defects, Gaussians
from ndtnn.equations.terms.potential import Decay, Times
from ndtnn.equations.terms.term import Coupling, Operator, Weighted, product
from ndtnn.problem.domain import Box
from ndtnn.tensors.quadrature import Interval
from ndtnn.tensors.tt_operator import OperatorBlock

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

    name = "jumps"
    symmetric = True

    def couplings(self, boxes: Sequence[Box]) -> Iterator[Coupling]:
        (hull,) = boxes
        narrow = self.narrow if len(hull) > 1 else [True] * len(self.narrow)
        factors = cache(partial(_factors, self.weights, narrow))
        tt_operator: Operator = []
        for axis, (interval, sigmas) in enumerate(zip(hull, self.sigmas, strict=True)):
            identity: Sum = ((1.0, Times(interval)),)
            ending, going_on = factors(interval, sigmas)
            count = len(ending)
            done = count if axis + 1 < len(hull) else 0
            links = [
                *(OperatorBlock(k, done, it) for k, it in enumerate(ending)),
                OperatorBlock(count, done, identity),
            ]
            if not axis:
                links = [OperatorBlock(0, done, sum(ending, ()))]
            if done:
                links += [OperatorBlock(k if axis else 0, k, it) for k, it in enumerate(going_on)]
            tt_operator.append(tuple(links))
        yield Coupling(0, 0, tt_operator)


def _factors(
    weights: Sequence[float], narrow: Sequence[bool], interval: Interval, sigmas: tuple[float, ...]
) -> tuple[list[Sum], list[Sum]]:
    """For each state, its w (I − G) and its G. A heavy one would lose digits in taking G from I."""
    identity = Times(interval)
    ending: list[Sum] = []
    going_on: list[Sum] = []
    alone: Sum = ()
    for is_heavy, kind in ((False, Gaussians), (True, Defects)):
        own = [k for k, weight in enumerate(weights) if (abs(weight) > HEAVY) == is_heavy]
        wide, rest = ([k for k in own if narrow[k] == wanted] for wanted in (False, True))
        family = kind(tuple(sigmas[k] for k in wide), interval, interval)
        for number, k in enumerate(wide):
            member: Sum = ((1.0, family[number]),)
            complement: Sum = ((1.0, identity), (-1.0, family[number]))
            defect, gaussian = (member, complement) if is_heavy else (complement, member)
            ending.append(tuple((weights[k] * sign, factor) for sign, factor in defect))
            going_on.append(gaussian)
        if rest:
            mixture = tuple(weights[k] for k in rest)
            mixed = kind(tuple(sigmas[k] for k in rest), interval, interval, mixture)[0]
            alone += ((1.0, mixed),) if is_heavy else ((sum(mixture), identity), (-1.0, mixed))
    if alone:
        ending.append(alone)
        going_on.append(((1.0, identity),))
    return ending, going_on


@dataclass(frozen=True)
class BoundedJumps:
    """For any functions, with weights of moderate size.

    If `insulating` holds the domain's boxes, then only the jumps that land in them take place.
    """

    weights: Sequence[float]
    sigmas: Widths
    insulating: Sequence[Box] | None

    name = "jumps"
    symmetric = True

    def couplings(self, boxes: Sequence[Box]) -> Iterator[Coupling]:
        if self.insulating is None:
            yield from Decay(sum(self.weights)).couplings(boxes)
        else:
            for test, _, tt_operator in self._sums(Coverages, boxes, self.insulating, 1.0):
                yield Coupling(test, test, tt_operator)
        yield from self._sums(Gaussians, boxes, boxes, -1.0)

    def _sums(
        self, kind: type[Gaussians], tests: Sequence[Box], sources: Sequence[Box], sign: float
    ) -> Iterator[Coupling]:
        families = cache(kind)
        for test, source in neighbours(tests, sources, [max(it) for it in self.sigmas]):
            axes = list(map(families, self.sigmas, tests[test], sources[source]))
            for k, weight in enumerate(self.weights):
                yield Coupling(test, source, product([it[k] for it in axes], sign * weight))
