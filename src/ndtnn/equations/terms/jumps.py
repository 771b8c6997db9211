"""Jumps by a sum of Gaussians, Σ_k w_k (I − G_k). `sigmas[i][k]` is G_k's width on unit axis i."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

from torch import Tensor

from ndtnn.equations.cells import neighbours
from ndtnn.equations.terms.gaussians import Coverages, Defects, Gaussians, densities
from ndtnn.equations.terms.potential import Decay, Times
from ndtnn.equations.terms.term import Coupling, Operator, Term, Weighted, product
from ndtnn.equations.terms.wrapped import WRAPPED, WrappedGaussians
from ndtnn.problem.domain import Box
from ndtnn.problem.kernel import REACH
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.memory import weakly
from ndtnn.tensors.pair_integrals import at_points
from ndtnn.tensors.quadrature import Interval, Panels
from ndtnn.tensors.tt_operator import OperatorBlock

# A Gaussian whose weight is above so many times the lowest eigenvalue is heavy: I − G is then
# integrated directly, since subtracting G from I would lose too many digits.
HEAVY = 300

Sum = tuple[Weighted, ...]
Widths = Sequence[tuple[float, ...]]


@dataclass(frozen=True)
class UnboundedJumps:
    """For continuous functions that are zero outside the domain, with weights of any size.

    The telescoping sum I − ⊗G = Σ_i G ⊗ … ⊗ G ⊗ (I − G) ⊗ I ⊗ … ⊗ I is a TT operator with one bond
    index for each Gaussian, and a last one, `done`, for the axes after i. A `narrow` Gaussian is
    replaced by Σ_i (I − G)_i, which differs only in corners of the Gaussian's own size. So all the
    narrow ones share one bond index.
    """

    weights: Sequence[float]
    sigmas: Widths
    narrow: Sequence[bool]
    periodic: Sequence[int] = ()

    name = "jumps"
    symmetric = True

    def couplings(self, boxes: Sequence[Box]) -> Iterator[Coupling]:
        (hull,) = boxes
        narrow = self.narrow if len(hull) > 1 else [True] * len(self.narrow)
        factors = cache(partial(_factors, self.weights, narrow))
        tt_operator: Operator = []
        for axis, (interval, sigmas) in enumerate(zip(hull, self.sigmas, strict=True)):
            identity: Sum = ((1.0, Times(interval)),)
            defects, gaussians = factors(interval, sigmas, axis in self.periodic)
            count = len(defects)
            done = count if axis + 1 < len(hull) else 0
            blocks = [OperatorBlock(k, done, defect) for k, defect in enumerate(defects)]
            blocks.append(OperatorBlock(count, done, identity))
            if not axis:
                blocks = [OperatorBlock(0, done, sum(defects, ()))]
            if done:
                blocks += [OperatorBlock(k if axis else 0, k, g) for k, g in enumerate(gaussians)]
            tt_operator.append(tuple(blocks))
        yield Coupling(0, 0, tt_operator)


def _factors(
    weights: Sequence[float],
    narrow: Sequence[bool],
    interval: Interval,
    sigmas: tuple[float, ...],
    is_periodic: bool,
) -> tuple[list[Sum], list[Sum]]:
    """On one axis, w (I − G) and G for each bond index."""
    identity = Times(interval)
    defects: list[Sum] = []
    gaussians: list[Sum] = []
    alone: Sum = ()
    for is_heavy, plain in ((False, Gaussians), (True, Defects)):
        kind = WRAPPED[plain] if is_periodic else plain
        own = [k for k, weight in enumerate(weights) if (abs(weight) > HEAVY) == is_heavy]
        wide, rest = ([k for k in own if narrow[k] == wanted] for wanted in (False, True))
        family = kind(tuple(sigmas[k] for k in wide), interval, interval)
        for number, k in enumerate(wide):
            member: Sum = ((1.0, family[number]),)
            complement: Sum = ((1.0, identity), (-1.0, family[number]))
            defect, gaussian = (member, complement) if is_heavy else (complement, member)
            defects.append(tuple((weights[k] * sign, factor) for sign, factor in defect))
            gaussians.append(gaussian)
        if rest:
            mixture = tuple(weights[k] for k in rest)
            mixed = kind(tuple(sigmas[k] for k in rest), interval, interval, mixture)[0]
            alone += ((1.0, mixed),) if is_heavy else ((sum(mixture), identity), (-1.0, mixed))
    if alone:
        defects.append(alone)
        gaussians.append(((1.0, identity),))
    return defects, gaussians


@dataclass(frozen=True)
class BoundedJumps:
    """For any functions, with weights of moderate size.

    If `insulating` holds the domain's boxes, then only the jumps that land in them take place.
    `shifts` has the mean jump along each axis.
    """

    weights: Sequence[float]
    sigmas: Widths
    insulating: Sequence[Box] | None
    shifts: Sequence[float]
    periodic: Sequence[int] = ()
    mirror: "BoundedJumps | None" = None  # The same with the opposite shifts, to share its work.

    name = "jumps"

    @property
    def symmetric(self) -> bool:
        return not any(self.shifts)

    @property
    def spreads(self) -> list[float]:
        """On each axis, the width of a Gaussian without a shift that reaches as far as these."""
        axes = zip(self.sigmas, self.shifts, strict=True)
        return [max(sigmas) + abs(shift) / REACH for sigmas, shift in axes]

    def images(self, axis: int, functions: AxisFunctions, at: Panels, around: Interval) -> Tensor:
        """(K, N, m): each G_k of the functions of one axis, at the nodes of some panels.

        A datum that grows is felt from all `around`, however far out in the Gaussians' tails.
        """
        sigmas, shift = self.sigmas[axis], self.shifts[axis]
        if axis in self.periodic:
            return WrappedGaussians(sigmas, around, around, shift=shift).images(functions, at.nodes)
        reach = max(around[1], 1) - min(around[0], 0) + abs(shift)
        return at_points(functions, at.nodes - shift, densities(sigmas)._replace(reach=reach))

    def with_kinks(self, panels: Panels, edges: Sequence[float]) -> Panels:
        """The panels, cut where the images of a datum with these edges have kinks."""
        return panels

    def couplings(self, boxes: Sequence[Box]) -> Iterator[Coupling]:
        if self.insulating is None:
            yield from Decay(sum(self.weights)).couplings(boxes)
        else:
            for test, _, tt_operator in self._sums(Coverages, boxes, self.insulating, 1.0):
                yield Coupling(test, test, tt_operator)
        yield from self._sums(Gaussians, boxes, boxes, -1.0)

    def rates(self, points: Tensor) -> Tensor:
        """Of the jumps from (N, d) points that land in the `insulating` boxes."""
        one = AxisFunctions(Panels(points.new_tensor([0, 1]), 1), points.new_ones(1, 1))
        rates = points.new_zeros(len(points))
        for box in self.insulating or ():
            landing = points.new_ones(len(self.weights), 1)
            for axis, (sigmas, interval, x) in enumerate(
                zip(self.sigmas, box, points.T, strict=True)
            ):
                kind = WRAPPED[Coverages] if axis in self.periodic else Coverages
                landing = landing * kind(sigmas, (0.0, 1.0), interval).images(one, x)[..., 0]
            rates += points.new_tensor(self.weights) @ landing
        return rates

    def _sums(
        self, kind: type[Gaussians], tests: Sequence[Box], sources: Sequence[Box], sign: float
    ) -> Iterator[Coupling]:
        """A positive sum counts the jumps that leave a test box, and a negative one arrivals."""
        kinds = [WRAPPED[kind] if i in self.periodic else kind for i in range(len(self.shifts))]
        shifts = [0.0 if i in self.periodic else shift for i, shift in enumerate(self.shifts)]
        reached = [
            tuple(
                (low - sign * m, high - sign * m)
                for (low, high), m in zip(box, shifts, strict=True)
            )
            for box in sources
        ]
        for test, source in neighbours(tests, reached, [max(widths) for widths in self.sigmas]):
            axes = zip(kinds, self.sigmas, tests[test], sources[source], self.shifts, strict=True)
            families = [self._families(*axis) for axis in axes]
            for k, weight in enumerate(self.weights):
                yield Coupling(test, source, product([own[k] for own in families], sign * weight))

    @cached_property
    def _families(self) -> Callable[..., Gaussians]:
        """Axes that are alike share a family, and so do all the operators made of this term."""
        return cache(weakly(self._family))

    def _family(
        self,
        kind: type[Gaussians],
        sigmas: tuple[float, ...],
        test: Interval,
        source: Interval,
        shift: float,
    ) -> Gaussians:
        adjoint = None
        if self.mirror and not issubclass(kind, Coverages):
            adjoint = self.mirror._families(kind, sigmas, source, test, -shift)
        return kind(sigmas, test, source, shift=shift, adjoint=adjoint)


@dataclass(frozen=True)
class Mirrored:
    """(J + J′)/2, which is symmetric, or else (J − J′)/2. J′ is J with the opposite shift.

    The two add up to J. Only the first can serve in a preconditioner.
    """

    forward: BoundedJumps
    backward: BoundedJumps
    symmetric: bool

    name = "shifted jumps"

    def couplings(self, boxes: Sequence[Box]) -> Iterator[Coupling]:
        for jumps, share in ((self.forward, 0.5), (self.backward, 0.5 if self.symmetric else -0.5)):
            yield from (coupling.times(share) for coupling in jumps.couplings(boxes))


def split_by_symmetry(jumps: BoundedJumps) -> list[Term]:
    if jumps.symmetric:
        return [jumps]
    backward = replace(jumps, shifts=[-shift for shift in jumps.shifts], mirror=jumps)
    return [Mirrored(jumps, backward, symmetric) for symmetric in (True, False)]
