"""A block as one tensor train, in which the core that has the weight counts the functions."""

import copy
import math
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ndtnn.adaptivity.budget import Budget
from ndtnn.adaptivity.ranks import Bond
from ndtnn.clock import Deadline
from ndtnn.equations.equation import Equation
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.formats.base import Format, Sweep
from ndtnn.formats.train.bonds import block_residual, columns, factored, passed_on, widened
from ndtnn.formats.train.core import Division, LocalPencil, in_orthonormal_frames
from ndtnn.formats.train.enrichment import (
    FIRST_RANK,
    affordable_rank,
    sketches,
    split,
    with_rank,
)
from ndtnn.formats.train.first_modes import Sum, as_block, first_modes
from ndtnn.formats.train.sites import Site
from ndtnn.formats.train.spaces import Spaces
from ndtnn.formats.train.sweeper import Sweeper
from ndtnn.linalg.pencil import Effort, Pencil
from ndtnn.problem.domain import Box
from ndtnn.spaces.elements import Elements
from ndtnn.spaces.meshers import Mesher, Solved, Surplus
from ndtnn.spaces.space import Space
from ndtnn.systems.base import Improved, System
from ndtnn.tensors.cores import flip, shift_weight
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.random import Random
from ndtnn.tensors.separated import Separated

RANK_SHARE = 0.6  # Of the aim, for the singular values that the bonds drop.
LOCAL = (2e-3, 40)  # Each core's solve: the reduction of its error, and its most iterations.
PROBE = (0.05, 20)
IN_A_SUM = 0.2  # Of the iterations. Later ones would only find how its trains can cancel.
NOISIER = 100  # Its solves leave so much more of their change, which a probe then finds.
SPARE_RANK = 4  # Beside the products that modes start from, for what couples their axes.
RELAXING_SWEEPS = 4
STORED = 1e-3  # Of the aim, for moving the functions' index to the last core.

Ranks = list[list[int]]  # Before each core and after the last: those of a sum's trains.


class _Solve(NamedTuple):
    """What one core's `Improved` says of its errors."""

    change: float
    unfinished: float
    is_converged: bool


class BlockTrain(Format):
    """One pass runs over the axes, in the direction opposite to the last.

    With `patches` the train is a sum, of one on each. An axis's cores are solved for together.
    """

    def __init__(
        self,
        equation: Equation,
        guide: RightHandSide,
        aim: float,
        count: int,
        random: Random,
        mesher: Callable[[Any, RightHandSide, float], Mesher],
        max_rank: int | None = None,
        patches: Sequence[Box] = (),
    ) -> None:
        super().__init__(equation, guide, aim, count, random)
        where = "each of the domain's largest boxes" if patches else "graded elements"
        self.description, self.patches = f"a tensor train on {where}, by als", patches
        self._new_mesher, self.max_rank, self.is_direct = mesher, max_rank, equation.dim == 1
        # As a `Sweeper` has them between passes, but the first is (k, r, m, r′).
        self.cores: list[Tensor] = []
        self.ranks: Ranks = []
        self.turned = False
        self._spaces = lru_cache(maxsize=2)(self._spaces_on)
        self._sweepers: tuple[object, Sweeper, Sweeper] | None = None
        self._richer: tuple[object, list[list[Site]]] | None = None

    @cached_property
    def mesher(self) -> Mesher:
        return self._new_mesher(self.equation, self.guide, self.aim)

    def start_low(self, one_mode: System, budget: Budget, deadline: Deadline) -> None:
        if self.is_direct or not self.landscape:
            return
        self.mesh = self.finer = self._roomy(self.mesher.first(self._first_aim))
        spaces = self._spaces(tuple(self.mesh))
        spares = [self._spare_train(space, SPARE_RANK) for space in spaces.parts]

        def start(block: BlockTrain, functions: list[Sum]) -> None:
            parts = ([function.get(part) for function in functions] for part in range(len(spares)))
            most = self.max_rank or math.inf
            block._join([as_block(*part, most) for part in zip(parts, spares, strict=True)])

        def relaxed(function: Sum) -> Sum:
            block = copy.copy(self)
            block.count = 1
            start(block, [function])
            for _ in range(RELAXING_SWEEPS):
                for _ in range(2):  # There and back, so that the axes are in their order again.
                    done, block.finer = block.sweep(one_mode, budget, False, deadline), block.mesh
                    if not done:
                        return function
                if done and done.change < budget.truncation:
                    break
            return {part: [own[0][0], *own[1:]] for part, own in enumerate(block._trains())}

        start(
            self, first_modes(spaces, self.patches, self.landscape, self.count, relaxed, deadline)
        )

    def sweep(
        self,
        system: System,
        budget: Budget,
        look: bool,
        deadline: Deadline,
        *,
        finish: bool = False,
    ) -> Sweep | None:
        self._refine()
        pair, dim, block = self._ready(system), self.equation.dim, self.cores[0]
        parts, ranks = len(self.patches) or 1, list(self.ranks)
        allowed = RANK_SHARE * budget.truncation / math.sqrt(max(1, dim - 1) * parts)
        # A look would take what a solve leaves for the elements' error.
        enough = allowed / 3 * (min(1, budget.discretisation / budget.truncation) if look else 1)
        effort = Effort(LOCAL[0] * (dim > 1), enough, self._iterations(LOCAL[1]), deadline)
        self.passes, self._sweepers = self.passes + 1, None
        room = affordable_rank(self.mesh, self.random.device, self.count) // parts or 1
        most = min(room, self.max_rank or room)
        random, divided = self.random.fork(self.passes), partial(self._division, ranks)

        def smoothed(index: int, noise: Tensor) -> Tensor:
            return divided(index, self.mesh).smoothed(noise)

        sketch = [sketches(it, random.fork("sketch"), deadline, smoothed) for it in pair]
        solves, bonds, looks, probes = list[_Solve](), list[Bond](), [], list[bool]()
        for index, site in enumerate(pair[0].sites):
            sites, division = [it.sites[index] for it in pair], divided(index, self.mesh)
            local = LocalPencil(system, sites, pair, index, block, division)
            done = system.improved(local.pencil, local.loads, local.packing.vectors(block), effort)
            system.adopt()
            block = local.packing.cores(done.block)
            weighed = torch.tensordot(system.metric, block, 1)
            again = partial(self._again, system, pair, index, block, ranks, deadline, probes)
            solved = Solved(site.modes, weighed.flatten(0, 1), again)
            looks.append(self.mesher.look(solved, self.mesh, look and not deadline.passed))
            # The clock is read after the look, since one that it cut short shows too little.
            if (is_late := deadline.passed) and not finish:
                return None
            most = min(most, self.count) if is_late else most
            solves.append(_Solve(done.change, done.unfinished, done.is_converged))
            if index + 1 == dim:
                break
            following = pair[0].cores[index + 1]
            limits = len(block) * following[0].numel(), allowed, most, done.size
            own = zip(division.apart(block), division.apart(weighed), strict=True)
            found, factors = zip(*(factored(*it, *limits) for it in own), strict=True)
            if any(it.added for it in found) and not is_late:
                here = [it[index] for it in sketch]
                residual = block_residual(
                    system, pair, index, here, *division.factored(factors), random
                )
                factors = tuple(
                    map(widened, factors, found, division.apart(residual), local.preconditioners)
                )
            frame, weights = division.factored(factors)
            block = passed_on(weights, following, len(block))
            ranks[index + 1] = [len(it) for _, it in factors]
            for sweeper in pair:
                sweeper.cores[index : index + 2] = frame, block[0]
                sweeper.extend(index)
            bonds += found
        looks = looks[::-1] if self.turned else looks
        for sweeper in pair:
            sweeper.turn()
        self.cores = [block.permute(0, 3, 2, 1).contiguous(), *pair[0].cores[1:]]
        self.ranks = ranks[::-1]
        self.turned, self._sweepers = not self.turned, (system, pair[0], pair[1])
        if is_late:
            return None
        looks = looks if all(probes) else []
        return self._reviewed(done, local.pencil, budget, looks, solves, bonds, most)

    def mix(self, matrix: Tensor) -> None:
        if self.cores:
            self.cores = [torch.tensordot(matrix, self.cores[0], 1), *self.cores[1:]]

    def functions(self, mixing: Tensor) -> list[Separated]:
        block, *cores = torch.tensordot(mixing, self.cores[0], 1), *self.cores[1:]
        if self.turned:
            cores = [*map(flip, cores[::-1]), block[:, 0].permute(2, 1, 0)]
        elif len(mixing) == 1:
            cores.insert(0, block[0])
        else:
            for index, following in enumerate(cores):
                room = len(block) * following[0].numel()
                _, cores[index], weights = split(columns(block), room, STORED * self.aim, room)
                block = passed_on(weights, following, len(block))
            cores.append(block[..., 0].permute(1, 2, 0))
        whole = self._spaces(tuple(self.mesh)).space.function([it.contiguous() for it in cores])
        return Piecewise.cut_from(whole, self.equation.cells).parts

    def state(self) -> dict[str, Any]:
        space = self._spaces(tuple(self.mesh)).space.state() if self.cores else []
        own = {"cores": self.cores, "space": space, "turned": self.turned}
        return super().state() | own | ({"ranks": self.ranks} if self.patches else {})

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.cores, self.turned = state["cores"], state["turned"]
        self._sweepers, self.ranks = None, state.get("ranks", [[]] * (len(self.cores) + 1))
        if self.cores:
            space = self._spaces(tuple(self.mesh)).space
            self.cores = space.adopted(self.cores, state["space"], turned=self.turned)

    def _spaces_on(self, mesh: tuple[Elements, ...]) -> Spaces:
        return Spaces(self.equation, [self.mesher.bases.basis(it) for it in mesh], self.patches)

    def _iterations(self, usual: int) -> int:
        return round(IN_A_SUM * usual) if self.patches else usual

    def _division(self, ranks: Ranks, index: int, mesh: Sequence[Elements]) -> Division:
        axes = self._spaces(tuple(mesh)).axes
        return Division(axes[-1 - index if self.turned else index], *ranks[index : index + 2])

    def _refine(self) -> None:
        if not self.cores:
            self.mesh = self.finer = self._roomy(self.mesher.first(self._first_aim))
            self._join([self._first_train(it) for it in self._spaces(tuple(self.mesh)).parts])
        elif self.finer != self.mesh:
            old, new = (self._spaces(tuple(it)).parts for it in (self.mesh, self.finer))
            trains = self._trains()
            moved = [_embedded(*it, self.turned) for it in zip(trains, old, new, strict=True)]
            self.mesh, self._sweepers = self.finer, None
            self._join(moved)

    def _first_train(self, space: Space) -> list[Tensor]:
        first, *rest = self._spare_train(space, max(FIRST_RANK, self.count))
        return [first.new_zeros(self.count, *first.shape), *rest]

    def _spare_train(self, space: Space, rank: int) -> list[Tensor]:
        """The guess, with random directions up to a rank."""
        rank = min(rank, self.max_rank or rank)
        return with_rank(space, self.mesher.guess(space), rank, self.random)

    def _trains(self) -> list[Sequence[Tensor]]:
        """Those of the sum, each in its own modes."""
        divided = partial(self._division, self.ranks, mesh=self.mesh)
        cores = (divided(index).apart(core) for index, core in enumerate(self.cores))
        return list(zip(*cores, strict=True))

    def _join(self, trains: Sequence[Sequence[Tensor]]) -> None:
        axes = list(zip(*trains, strict=True))
        self.ranks = [[], *([it.shape[-1] for it in cores] for cores in axes[:-1]), []]
        divided = partial(self._division, self.ranks, mesh=self.mesh)
        self.cores = [divided(index).together(it) for index, it in enumerate(axes)]

    def _ready(self, system: System) -> Sequence[Sweeper]:
        """The sweepers of A, with the loads, and of M. They share their cores."""
        if self._sweepers and self._sweepers[0] is system:
            return self._sweepers[1:]
        spaces, cores = self._spaces(tuple(self.mesh)), [self.cores[0][0], *self.cores[1:]]
        return [
            Sweeper(space, cores, turned=self.turned, is_sum=bool(self.patches))
            for space in (spaces.loaded(system.loads), spaces.mass)
        ]

    def _again(
        self,
        system: System,
        pair: Sequence[Sweeper],
        index: int,
        block: Tensor,
        ranks: Ranks,
        deadline: Deadline,
        probes: list[bool],
        mesh: tuple[Elements, ...],
    ) -> Surplus:
        """Solve for a core on richer elements, and add to `probes` whether that showed anything."""
        key = system, mesh, self.turned
        if not self._richer or self._richer[0] != key:
            spaces = self._spaces(mesh)
            both = spaces.loaded(system.loads), spaces.mass
            ways = (Site.both_ways(it, orthonormal=not self.patches) for it in both)
            self._richer = key, [it[self.turned] for it in ways]
        sites = [it[index] for it in self._richer[1]]
        block = sites[0].modes.embedded(pair[0].sites[index].modes, block)
        local = LocalPencil(system, sites, pair, index, block, self._division(ranks, index, mesh))
        effort = Effort(PROBE[0], 0.0, self._iterations(PROBE[1]), deadline, is_indicator=True)
        vectors = local.packing.vectors(block)
        done = system.improved(local.pencil, local.loads, vectors, effort)
        probes.append(not done.is_blind)
        update, weighed = map(local.packing.cores, (done.surplus, system.metric @ vectors))
        if self.patches:
            grams = pair[1].before[index].operator[0], pair[1].after[index].operator[0]
            update, weighed = (in_orthonormal_frames(it, *grams) for it in (update, weighed))
        along = float((update * weighed).sum()) / (float(weighed.norm()) or 1)
        return Surplus(sites[0].modes.basis, update.flatten(0, 1), along)

    def _reviewed(
        self,
        done: Improved,
        pencil: Pencil,
        budget: Budget,
        looks: list[Any],
        solves: list[_Solve],
        bonds: list[Bond],
        most: int,
    ) -> Sweep:
        """Without `looks`, what the elements leave was not measured."""
        change, unresolved = math.hypot(*(solve.change for solve in solves)), math.nan
        is_converged = all(solve.is_converged for solve in solves)
        if not done.block.any():
            unresolved = 0.0 if is_converged else math.nan
        elif looks:
            size, noise = done.size / budget.load, min(change, 1) * (len(looks) > 1)
            unresolved, self.finer = self.mesher.review(
                self.mesh,
                looks,
                size,
                budget.discretisation,
                noise * (NOISIER if self.patches else 1),
            )
        lacks = [math.hypot(it.dropped, it.unseen * (it.kept == most)) for it in bonds]
        limit = None
        if (dropped := math.hypot(*lacks)) > budget.truncation:
            limit = "rank" if most == self.max_rank else "memory"
            self.finer = self.finer if unresolved > dropped else self.mesh
        energies = done.block @ pencil.operator(done.block).T
        errors, matrices = (change, dropped, unresolved), (done.gram, energies)
        unfinished = math.hypot(*(solve.unfinished for solve in solves))
        return Sweep(*errors, done.size, *matrices, is_converged, limit, unfinished)


def _embedded(cores: Sequence[Tensor], old: Space, new: Space, turned: bool) -> list[Tensor]:
    """A train on new elements, which hold the old ones nearly, but not quite."""
    axes = list(zip(new.axes, old.axes, strict=True))[:: -1 if turned else 1]
    pairs = zip(axes, cores, strict=True)
    block, *rest = (richer.embedded(poorer, core) for (richer, poorer), core in pairs)
    found = [block.flatten(0, 1), *rest]
    for index in range(len(found) - 1, 0, -1):
        moved = shift_weight(flip(found[index]), flip(found[index - 1]))
        found[index], found[index - 1] = (flip(it).contiguous() for it in moved)
    return [found[0].unflatten(0, block.shape[:2]), *found[1:]]
