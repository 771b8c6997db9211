"""Sums of coefficients times derivatives, in weak form, as TT operators of the least ranks.

A summand differs from the identity only over a span of axes. Outside it, it shares the bond index
"not begun" or "finished" with all the others. Bond indices that are combinations of others are then
left out, from the left and from the right. Unlike an SVD, that keeps the cores sparse and their
identities intact: a chain of neighbours has rank 3, and the work is O(d).
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.clock import check_time
from ndtnn.equations.terms.coefficient import times
from ndtnn.equations.terms.potential import Times
from ndtnn.equations.terms.term import Coupling, Factor, Operator
from ndtnn.problem.domain import Box
from ndtnn.tensors.algebra import normalised
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.multiplier import Multiplier, whole_axis
from ndtnn.tensors.precision import NOISE
from ndtnn.tensors.quadrature import Interval
from ndtnn.tensors.tt_operator import OperatorBlock

KINDS = 4  # Of factors. Kind 2a + b takes a derivatives of the test, and b of the trial function.


class Summand(NamedTuple):
    """∫ coefficient · ∂v/∂x_test · ∂u/∂x_trial in unit coordinates. None is no derivative."""

    coefficient: Multiplier
    test: int | None
    trial: int | None


@dataclass(frozen=True)
class WeakDerivative:
    """∫ p v^(a) u^(b) for the multiplier p: the weak form of u ↦ (−d/dx)^a (p u^(b))."""

    multiplier: Times
    of_test: bool
    of_trial: bool

    def matrix(self, tests: AxisFunctions, trials: AxisFunctions) -> Tensor:
        return self.multiplier.matrix(
            tests.derivatives() if self.of_test else tests,
            trials.derivatives() if self.of_trial else trials,
        )

    def image(self, functions: AxisFunctions) -> Callable[[Tensor], Tensor]:
        functions = functions.derivatives() if self.of_trial else functions
        if not self.of_test:
            return self.multiplier.image(functions)
        profile = self.multiplier.profile
        if profile:
            own = profile.panels.merged(profile.panels, functions.interval)
            functions = times(functions, AxisFunctions(own, profile.on(own)))
        slopes = functions.derivatives()
        return lambda x: -slopes(x)


class _Entry(NamedTuple):
    """weight · profile, in a factor of one kind. No profile is the constant one."""

    kind: int
    weight: float
    profile: AxisFunctions | None

    def on(self, interval: Interval) -> tuple[float, Factor]:
        multiplier = Times(interval, self.profile)
        if not self.kind:
            return self.weight, multiplier
        return self.weight, WeakDerivative(multiplier, self.kind > 1, self.kind % 2 == 1)


@dataclass(frozen=True, eq=False)
class Differential:
    """The term Σ summands, each of which may change by the relative `tolerance`."""

    summands: Sequence[Summand]
    dim: int
    name: str
    symmetric: bool
    tolerance: float = NOISE

    def couplings(self, boxes: Sequence[Box]) -> Iterator[Coupling]:
        is_zero = not any(summand.coefficient.function.scale for summand in self.summands)
        for number, box in enumerate(() if is_zero else boxes):
            yield Coupling(number, number, self._on(box))

    def _on(self, box: Box) -> Operator:
        return [
            tuple(
                OperatorBlock(source, target, tuple(entry.on(interval) for entry in entries))
                for source, target, entries in blocks
            )
            for blocks, interval in zip(self._blocks, box, strict=True)
        ]

    @cached_property
    def _blocks(self) -> list[list[OperatorBlock[_Entry]]]:
        trains = [_Train.of(own) for own in self.summands if own.coefficient.function.scale]
        bases, cores = _summed(trains, self.dim, self.tolerance)
        for axis in range(self.dim - 1, 0, -1):
            rows, weights = _independent(cores[axis].flatten(1).T, self.tolerance)
            cores[axis], cores[axis - 1] = cores[axis][rows], cores[axis - 1] @ weights.T
        return list(map(_blocks_of, bases, cores))


class _Train(NamedTuple):
    """A summand on its span of axes. Its cores are orthonormal from the right."""

    summand: Summand
    span: range
    scale: float
    own: dict[int, tuple[AxisFunctions, Tensor]]

    @classmethod
    def of(cls, summand: Summand) -> "_Train":
        axes, function = summand.coefficient.axes, normalised(summand.coefficient.function)
        ends = [*axes, *(axis for axis in (summand.test, summand.trial) if axis is not None)]
        pairs = zip(function.axis_functions, function.cores, strict=True)
        own = dict(zip(axes, pairs, strict=True))
        return cls(summand, range(min(ends), max(ends) + 1), function.scale, own)

    def extended(self, before: Tensor, axis: int, basis: AxisFunctions) -> Tensor:
        """(R, r) -> (R, KINDS, m, r′), in an orthonormal basis that begins with the constant."""
        if axis in self.own:
            functions, core = self.own[axis]
            change = (basis.values.T * basis.panels.weights) @ functions.on(basis.panels)
            core = torch.tensordot(before, change @ core, dims=1)
        else:
            core = before[:, None]
        extended = core.new_zeros(len(core), KINDS, basis.values.shape[1], core.shape[2])
        kind = 2 * (self.summand.test == axis) + (self.summand.trial == axis)
        extended[:, kind, : core.shape[1]] = core
        return extended


def _summed(
    trains: Sequence[_Train], dim: int, tolerance: float
) -> tuple[list[AxisFunctions], list[Tensor]]:
    """Each axis's basis, and the sum's (R, KINDS, m, R′) cores, whose columns are independent."""
    beginning = defaultdict(list)
    for train in trains:
        beginning[train.span[0]].append(train)
    like = next(iter(trains[0].own.values()))[1]
    # Each partial sum or product so far, as a combination of the R that were kept.
    identity, finished, running = like.new_ones(1, 1), like.new_zeros(1, 1), []
    bases, cores = [], []
    for axis in range(dim):
        check_time()
        running += [(train, identity) for train in beginning[axis]]
        basis = _common_basis([t.own[axis][0] for t, _ in running if axis in t.own], like)
        passing = like.new_zeros(len(identity), KINDS, basis.values.shape[1], 2)
        passing[:, 0, 0] = torch.cat([finished, identity], 1)
        columns, going_on = list(passing.split(1, 3)), []
        for train, before in running:
            if axis == train.span[-1]:
                columns[0] += train.scale * train.extended(before, axis, basis)
            else:
                columns.append(train.extended(before, axis, basis))
                going_on.append(train)
        core = torch.cat(columns, 3)
        bases.append(basis)
        if axis + 1 == dim:
            cores.append(core[..., :1])
            break
        kept, weights = _independent(core.flatten(0, 2), tolerance)
        cores.append(core[..., kept])
        finished, identity, *others = weights.split([own.shape[3] for own in columns], 1)
        running = list(zip(going_on, others, strict=True))
    return bases, cores


def _common_basis(functions: Sequence[AxisFunctions], like: Tensor) -> AxisFunctions:
    """An orthonormal basis for these functions of norm one, whose first is the constant."""
    grids = (own.panels for own in functions)
    panels = reduce(lambda a, b: a.merged(b, (0.0, 1.0)), grids, whole_axis(like.device))
    one, root = like.new_ones(len(panels.nodes), 1), panels.weights.sqrt()[:, None]
    values = torch.cat([one, *(own.on(panels) for own in functions)], 1)
    kept = _independent(root * values, NOISE)[0]
    frame = torch.linalg.qr(root * values[:, kept]).Q
    return AxisFunctions(panels, torch.cat([one, frame[:, 1:] / root], 1))


def _independent(matrix: Tensor, tolerance: float) -> tuple[list[int], Tensor]:
    """Columns, and weights such that matrix[:, columns] @ weights is the matrix.

    The first two columns are preferred, since they hold the identities. The others are found by
    Gram–Schmidt with pivoting. They have norms up to about one, so the tolerance is absolute.
    """
    rest, kept = matrix.clone(), list[int]()
    for column in range(matrix.shape[1]):
        sizes = rest.norm(dim=0)
        if column > 1:
            column = int(sizes.argmax())
            if sizes[column] <= tolerance:
                break
        elif sizes[column] <= NOISE * matrix[:, column].norm():
            continue
        kept.append(column)
        direction = rest[:, column : column + 1] / sizes[column]
        for _ in range(2):
            rest -= direction @ (direction.T @ rest)
    frame, triangle = torch.linalg.qr(matrix[:, kept])
    weights = torch.linalg.solve_triangular(triangle, frame.T @ matrix, upper=True)
    shares = weights.abs() * matrix[:, kept].norm(dim=0)[:, None]
    weights = weights.masked_fill(shares <= NOISE * matrix.norm(dim=0), 0)
    weights[:, kept] = weights.new_ones(len(kept)).diag()
    return kept, weights


def _blocks_of(basis: AxisFunctions, core: Tensor) -> list[OperatorBlock[_Entry]]:
    entries = defaultdict(list)
    sizes = core.norm(dim=2)
    for source, kind, target in (sizes > NOISE * sizes.amax((0, 1))).nonzero().tolist():
        weights = core[source, kind, :, target]
        if weights[1:].norm() <= NOISE * weights[0].abs():
            entry = _Entry(kind, float(weights[0]), None)
        else:
            entry = _Entry(kind, 1.0, AxisFunctions(basis.panels, basis.values @ weights[:, None]))
        entries[source, target].append(entry)
    return [OperatorBlock(*ends, tuple(own)) for ends, own in entries.items()]
