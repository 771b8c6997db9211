"""A masked tensor in Tucker's form, whose axes have only the functions that the solution needs.

Graded elements take about a hundred functions for each piece of an axis, of which a solution uses
some twenty combinations. A sweep solves in those, and exchanges them for what the residual asks
for, until that is slight. The error indicator does so once with the functions of a richer mesh.
It therefore measures what the combinations miss together with what the mesh does.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import torch
from torch import Tensor

from ndtnn.adaptivity.budget import Budget
from ndtnn.clock import Deadline
from ndtnn.formats.base import ROOM
from ndtnn.formats.full.base import Mesh, within_memory
from ndtnn.formats.full.masked import MaskedTensor
from ndtnn.formats.full.masked_operator import MaskedOperator, SubdomainAxis
from ndtnn.formats.full.tucker_space import TuckerSpace, total_size
from ndtnn.linalg.pencil import Effort, Pencil
from ndtnn.spaces.elements import Elements
from ndtnn.spaces.singular_elements import HIDDEN
from ndtnn.systems.base import Correction, System
from ndtnn.tensors.algebra import axis_content
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.memory import weakly

# The factors may miss this share of the elements' budget, too little to call for a finer mesh.
FACTORS_SHARE = 0.3
DROPPED = 0.1  # New factors may drop this share of that allowance from the block.
# The share of a residual that new factors leave out. Its leading directions are inexact, and the
# lesser ones make up for that.
LEFT = 0.003
LEFT_BY_INDICATOR = 0.1  # The indicator still sees 99% of the error's square.
USUAL_GAIN = 3  # If new factors gain less than this, too much of the block has been dropped.
SKETCHES = 3  # Residuals are formed for only so many random combinations of a block's rows.
SPARE = 3  # A spare eigenfunction weighs so many times what the factors may miss, so it is kept.
USUAL_RANK = 0.25  # A factor's rank is about this share of its axis's functions.
LOOSEST = 1e-2  # The most that the factors miss, since a residual says little of a poorer block.
CLOSER = 10  # The indicator samples a source so much nearer the ends, to see what the nodes miss.
STEEPEST = 10  # A thinner boundary layer has too little volume to need a closer first mesh.


class TuckerTensor(MaskedTensor):
    """The block's coefficients are those of the products of the `factors`' columns."""

    description = "a Tucker tensor on graded elements"

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.factors: Sequence[Tensor] = []
        self._empty = lru_cache(maxsize=2)(weakly(self._empty_on))
        self._wells = lru_cache(maxsize=1)(weakly(self._wells_on))
        self._last: TuckerSpace | None = None
        self._slack = 1.0  # If a limit has loosened the first mesh, the factors are as much looser.
        self._is_refined = False  # Whether the factors have not changed since the mesh did.

    def state(self) -> dict[str, Any]:
        return super().state() | {"factors": self.factors}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.factors = state["factors"]

    @property
    def _space(self) -> TuckerSpace:
        empty, last = self._empty(tuple(self.mesh), self.tolerance), self._last
        if not (last and last.along is empty.along and last.factors is self.factors):
            last = self._last = replace(empty, factors=self.factors)
        return last

    @property
    def _present(self) -> MaskedOperator:
        return self._space.operator

    def _present_system(self, system: System) -> tuple[Pencil, Tensor]:
        return self._space.pencil, self._space.tested(system.loads)

    def _empty_on(self, mesh: Mesh, tolerance: float) -> TuckerSpace:
        return TuckerSpace.empty(self._operator(mesh), min(tolerance, LOOSEST))

    def _wells_on(self, mesh: Mesh) -> list[list[SubdomainAxis]]:
        """For modes: the subdomains once more for each well, whose lowest functions lie in it."""
        wells = [
            [*zip(basin.point, (own.width for own in basin.oscillators), strict=True)]
            for basin in (self.landscape.basins if self.landscape else ())
            if basin.point
        ]
        return [axes for well in wells for axes in self._operator(mesh).through(well)]

    def _first_mesh(self, system: System, deadline: Deadline) -> list[Elements]:
        """A short time step has a steep layer at each wall. Elements cost less than a new mesh."""
        steepness = min(max(math.sqrt(system.shift / self.equation.scales.gap), 1), STEEPEST)
        tolerance = self._first_tolerance / steepness
        mesh, self._slack = self._affordable_mesh(tolerance, system, deadline)
        return mesh

    def _take_the_next_mesh(self, system: System, deadline: Deadline) -> None:
        allowed = FACTORS_SHARE * self.tolerance
        if not self.mesh:
            self._start_on(self.finer or self._first_mesh(system, deadline))
            space = self._around([], system, allowed, DROPPED)
            self.block = self.block.new_zeros(self.count, space.pencil.size)
            self._last, self.factors = space, space.factors
        elif self.finer != self.mesh:
            weight = self._energy_weight(system, allowed)
            self._move_to(
                self._empty(tuple(self.finer), self.tolerance).holding(self._space, weight)
            )
            self.mesh, self._slack, self._is_refined = self.finer, 1.0, True

    def _move_to(self, space: TuckerSpace) -> None:
        self.block = space.projected(self.block, self._space)
        self._last, self.factors = space, space.factors

    def _solved(self, system: System, budget: Budget, deadline: Deadline) -> Correction:
        """Solve and renew the factors in turn. `self.block` is projected onto each new set."""
        effort, allowed = Effort(0.0, budget.iteration, 0, deadline), self._allowed(budget)
        weight, dropped = self._energy_weight(system, allowed), DROPPED
        block, change, missed = self.block, 0.0, math.inf
        while True:
            done = _solved_in(space := self._space, system, block, effort)
            done = done._replace(change=(change := math.hypot(change, done.change)))
            if deadline.passed or not done.is_converged:
                return done
            system.adopt()
            errors = space.errors(system, done.block, self._sketch(space) / done.size)
            missed, before = total_size(space.missed(errors, weight)), missed
            # A new mesh renews the factors at least once: what they miss at a corner looks small.
            is_due, self._is_refined = self._is_refined and missed > 0, False
            if not (is_due or missed > allowed):
                return done
            if not self._fits(self.mesh):
                return done._replace(remaining=math.hypot(done.remaining, missed))
            dropped /= USUAL_GAIN if USUAL_GAIN * missed > before else 1
            contents = space.contents(system.weighed(done.block) / done.size)
            kept = self._around(contents, system, allowed, dropped)
            left = max(LEFT * missed, dropped * min(allowed, missed) / 2)
            wider = kept.widened(kept.missed(errors, weight), left)
            block = wider.projected(done.block, space)
            self._move_to(wider)

    def _solved_on_richer(
        self, system: System, budget: Budget, effort: Effort
    ) -> tuple[MaskedOperator, Correction]:
        space, weight = self._space, self._energy_weight(system, self._allowed(budget))
        richer = self._empty(tuple(self._elements.richer(self.mesh)), self.tolerance / CLOSER)
        same = richer.holding(space, weight)
        errors = same.errors(system, same.projected(self.block, space), self._sketch(same))
        missed = same.missed(errors, weight)
        wider = same.widened(missed, LEFT_BY_INDICATOR * total_size(missed))
        return wider.operator, _solved_in(wider, system, wider.projected(self.block, space), effort)

    def _around(
        self, contents: Sequence[Tensor], system: System, allowed: float, dropped: float
    ) -> TuckerSpace:
        """The least space that holds any `contents` of the axes, and the spare functions."""
        empty, functions = self._empty(tuple(self.mesh), self.tolerance), []
        for number in range(self.equation.dim):
            spares = (allowed * own for own in self._spares(empty.whole, number, system))
            functions.append(torch.cat([*contents[number : number + 1], *spares], 1))
        missed = empty.missed(functions, self._energy_weight(system, allowed))
        return empty.widened(missed, dropped * allowed)

    def _spares(self, whole: MaskedOperator, number: int, system: System) -> Iterator[Tensor]:
        """On one axis of each subdomain: the lowest eigenfunctions, and the responses to the data.

        A residual is tested against the other axes' factors, so it cannot show a mode, or a detail
        of the data, that all axes miss. The details count as far down as in the first mesh.
        """
        own = whole.axes[number]
        loads = [own.tested(content[number]) for content in self._data]
        for axes in whole.subdomains + self._wells(tuple(self.mesh)):
            numbers, values, vectors, _ = axes[number]
            vectors = vectors.new_zeros(len(own.gram), len(values)).index_copy_(0, numbers, vectors)
            yield SPARE * vectors[:, : _needed(axes, ROOM * self.count)[number]]
            for load in loads:
                response = vectors.T @ load / (values + self._least_rate(system))[:, None]
                yield vectors @ response / (HIDDEN * self.tolerance * (response.norm() or 1))

    @cached_property
    def _data(self) -> list[Sequence[AxisFunctions]]:
        return [axis_content(self.guide.outline.whole), *self.equation.details.contents]

    def _sketch(self, space: TuckerSpace) -> Tensor:
        """Orthogonal random combinations of the block's rows, which keep its norm on average."""
        random = self.random.fork((self.sweeps, space.pencil.size))
        noise = random.normal(self.count, min(self.count, SKETCHES))
        return torch.linalg.qr(noise).Q.T * math.sqrt(self.count / noise.shape[1])

    def _allowed(self, budget: Budget) -> float:
        """What the factors may miss. A replay asks for a smooth error by a small `truncation`."""
        return min(
            self._slack * min(FACTORS_SHARE * budget.discretisation, 2 * budget.truncation), LOOSEST
        )

    def _least_rate(self, system: System) -> float:
        return self.equation.scales.softest + system.shift

    def _energy_weight(self, system: System, allowed: float) -> float:
        return allowed / self._least_rate(system)

    @property
    def _costly_rows(self) -> float:
        """A sweep solves more than once, but a block's rows share the work on the whole mesh."""
        return 1 + math.sqrt(self.count)

    def _entries(self, sizes: Sequence[int]) -> int:
        """The largest tensor is a residual, which has all functions of one axis."""
        ranks = [float(own.shape[1]) for own in self.factors] or [USUAL_RANK * m for m in sizes]
        return math.ceil(math.prod(ranks) * max(m / r for m, r in zip(sizes, ranks, strict=True)))


def _needed(axes: Sequence[SubdomainAxis], count: int) -> list[int]:
    """How many eigenfunctions of each axis the `count` lowest products have."""
    lowest = [axis.values[:count] for axis in axes]
    order = torch.cartesian_prod(*lowest).sum(1).argsort()[:count]
    return [1 + int(own.max()) for own in torch.unravel_index(order, [*map(len, lowest)])]


def _solved_in(space: TuckerSpace, system: System, block: Tensor, effort: Effort) -> Correction:
    pencil, loads = space.pencil.tuned_to(system.shift), space.tested(system.loads)
    return system.solve(pencil, loads, block, within_memory(effort, block))
