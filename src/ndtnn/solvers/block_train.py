"""A block as one tensor train, in which the core that has the weight counts the functions."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, cached_property, lru_cache, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ndtnn.adaptivity.elements import Elements
from ndtnn.adaptivity.ranks import Bond
from ndtnn.clock import Deadline
from ndtnn.equations.equation import Equation
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.equations.system import AxisLoad, AxisLoads, Projector, System, tested
from ndtnn.solvers.blocks import Aims, Block, Pass
from ndtnn.solvers.core_solve import FastDiagonal, LocalOperator
from ndtnn.solvers.enrichment import (
    FIRST_RANK,
    affordable_rank,
    along_the_residual,
    sketched_residual,
    sketches,
    split,
    with_rank,
)
from ndtnn.solvers.meshers import Mesher, Solved, Surplus
from ndtnn.solvers.pencils import Effort, Improved, Pencil, Task
from ndtnn.solvers.sites import Environment, Site
from ndtnn.solvers.space import Space
from ndtnn.solvers.sweeps import Sweeper
from ndtnn.tensors.cores import flip, shift_weight
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.random import Random
from ndtnn.tensors.separated import Separated

RANK_SHARE = 0.6  # Of the aim, for the singular values that the bonds drop.
LOCAL = (2e-3, 40)  # Each core's solve: the reduction of its error, and its most iterations.
PROBE = (0.05, 20)
STORED = 1e-3  # Of the aim, for moving the functions' index to the last core.


class Spaces:
    """A and M in the modes of one layout. The loads, which change, are tested as they come."""

    def __init__(self, equation: Equation, space: Space) -> None:
        self.space, projector = space, Projector()

        @cache  # Axes that are alike share their modes.
        def mass(links: Any, basis: Any) -> Any:
            operator = projector.links(links, basis, basis)
            return operator.rotated(basis.values.new_ones(basis.values.shape[1]).diag())

        self.bases = [it.basis for it in space.axes]
        masses = list(map(mass, equation.mass_chain, self.bases))
        self.mass = replace(space, system=System(masses, space.system.loads))
        self._tested: dict[RightHandSide, list[AxisLoad]] = {}

    def loaded(self, loads: Sequence[RightHandSide]) -> Space:
        if not loads:
            return self.space
        known = self._tested
        self._tested = {it: known.get(it) or tested(it.whole, self.bases) for it in loads}
        axes = [AxisLoads(it) for it in zip(*map(self._tested.get, loads), strict=True)]
        return replace(self.space, system=System(self.space.system.operators, axes))


class _Local(NamedTuple):
    pencil: Pencil
    loads: Tensor
    precondition: FastDiagonal


class BlockTrain(Block):
    """One pass runs over the axes, in the direction opposite to the last."""

    description = "a tensor train on graded elements, by als"

    def __init__(
        self,
        equation: Equation,
        guide: RightHandSide,
        aim: float,
        count: int,
        random: Random,
        mesher: Callable[[Any, RightHandSide, float], Mesher],
        max_rank: int | None = None,
    ) -> None:
        super().__init__(equation, guide, aim, count, random)
        self._new_mesher, self.max_rank, self.is_direct = mesher, max_rank, equation.dim == 1
        # As a `Sweeper` has them between passes, but the first is (k, r, m, r′).
        self.cores: list[Tensor] = []
        self.turned = False
        self._spaces = lru_cache(maxsize=2)(self._spaces_on)
        self._sweepers: tuple[object, Sweeper, Sweeper] | None = None
        self._richer: tuple[object, list[list[Site]]] | None = None

    @cached_property
    def mesher(self) -> Mesher:
        return self._new_mesher(self.equation, self.guide, self.aim)

    def sweep(
        self, task: Task, aims: Aims, look: bool, deadline: Deadline, *, finish: bool = False
    ) -> Pass | None:
        self._refine()
        pair, dim, block = self._ready(task), self.equation.dim, self.cores[0]
        allowed = RANK_SHARE * aims.rank / math.sqrt(max(1, dim - 1))
        effort = Effort(LOCAL[0] * (dim > 1), allowed / 3, LOCAL[1], deadline)
        self.passes, self._sweepers = self.passes + 1, None
        room = affordable_rank(self.layout, self.random.device, self.count)
        most = min(room, self.max_rank or room)
        random = self.random.fork(self.passes)
        sketch = [sketches(it, random.fork("sketch"), deadline) for it in pair]
        changes, bonds, looks, is_converged = [], [], [], True
        for index, site in enumerate(pair[0].sites):
            local = _local(task, [it.sites[index] for it in pair], pair, index, block)
            done = task.improved(local.pencil, local.loads, block.flatten(1), effort)
            if (is_late := deadline.passed) and not finish:
                return None
            task.adopt()
            most = min(most, self.count) if is_late else most
            block = done.block.view(block.shape)
            weighed = torch.tensordot(task.metric, block, 1)
            again = partial(self._again, task, pair, index, block, deadline)
            solved = Solved(site.modes, weighed.flatten(0, 1), again)
            looks.append(self.mesher.look(solved, self.layout, look and not is_late))
            changes.append(done.change)
            is_converged &= done.is_converged
            if index + 1 < dim:
                following = pair[0].cores[index + 1]
                room = len(block) * following[0].numel()
                bond, frame, _ = split(_columns(weighed), room, allowed, most, done.size)
                weights = frame.flatten(0, 1).T @ _columns(block).flatten(0, 1)
                if bond.added and not is_late:
                    here = [it[index] for it in sketch]
                    residual = _residual(task, pair, index, here, frame, weights, random)
                    frame, weights = along_the_residual(
                        residual, frame, weights, bond.added, local.precondition
                    )
                block = _passed_on(weights, following, len(block))
                for sweeper in pair:
                    sweeper.cores[index : index + 2] = frame, block[0]
                    sweeper.extend(index)
                bonds.append(bond)
        looks = looks[::-1] if self.turned else looks
        for sweeper in pair:
            sweeper.turn()
        self.cores = [block.permute(0, 3, 2, 1).contiguous(), *pair[0].cores[1:]]
        self.turned, self._sweepers = not self.turned, (task, pair[0], pair[1])
        if is_late:
            return None
        return self._reviewed(done, local.pencil, aims, looks, changes, bonds, most, is_converged)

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
                _, cores[index], weights = split(_columns(block), room, STORED * self.aim, room)
                block = _passed_on(weights, following, len(block))
            cores.append(block[..., 0].permute(1, 2, 0))
        whole = self._spaces(tuple(self.layout)).space.function([it.contiguous() for it in cores])
        return Piecewise.cut_from(whole, self.equation.cells).parts

    def state(self) -> dict[str, Any]:
        space = self._spaces(tuple(self.layout)).space.state() if self.cores else []
        return super().state() | {"cores": self.cores, "space": space, "turned": self.turned}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.cores, self.turned = state["cores"], state["turned"]
        self._sweepers = None
        if self.cores:
            space = self._spaces(tuple(self.layout)).space
            self.cores = space.adopted(self.cores, state["space"], turned=self.turned)

    def _spaces_on(self, layout: tuple[Elements, ...]) -> Spaces:
        features, equation = [self.mesher.bases.basis(it) for it in layout], self.equation
        nothing = Separated.one([it.panels for it in features]).times(0)
        nothing = replace(nothing, cores=[it[None] for it in nothing.cores])
        chain = equation.chain_with_voids
        return Spaces(equation, Space.spanned_by(features, equation, chain, nothing))

    def _refine(self) -> None:
        if not self.cores:
            self.layout = self.finer = self._roomy(self.mesher.first(self.aim))
            space = self._spaces(tuple(self.layout)).space
            rank = min(max(FIRST_RANK, self.count), self.max_rank or math.inf)
            first, *rest = with_rank(space, self.mesher.guess(space), int(rank), self.random)
            self.cores = [first.new_zeros(self.count, *first.shape), *rest]
        elif self.finer != self.layout:
            old, new = (self._spaces(tuple(it)).space.axes for it in (self.layout, self.finer))
            axes = list(zip(new, old, strict=True))[:: -1 if self.turned else 1]
            pairs = zip(axes, self.cores, strict=True)
            # The new elements hold the old ones nearly, but not quite.
            block, *cores = (richer.embedded(poorer, core) for (richer, poorer), core in pairs)
            cores = [block.flatten(0, 1), *cores]
            for index in range(len(cores) - 1, 0, -1):
                moved = shift_weight(flip(cores[index]), flip(cores[index - 1]))
                cores[index], cores[index - 1] = (flip(it).contiguous() for it in moved)
            self.cores = [cores[0].unflatten(0, block.shape[:2]), *cores[1:]]
            self.layout, self._sweepers = self.finer, None

    def _ready(self, task: Task) -> Sequence[Sweeper]:
        """The sweepers of A, with the loads, and of M. They share their cores."""
        if self._sweepers and self._sweepers[0] is task:
            return self._sweepers[1:]
        spaces, cores = self._spaces(tuple(self.layout)), [self.cores[0][0], *self.cores[1:]]
        return [
            Sweeper(space, cores, turned=self.turned)
            for space in (spaces.loaded(task.loads), spaces.mass)
        ]

    def _again(
        self,
        task: Task,
        pair: Sequence[Sweeper],
        index: int,
        block: Tensor,
        deadline: Deadline,
        layout: tuple[Elements, ...],
    ) -> Surplus:
        key = task, layout, self.turned
        if not self._richer or self._richer[0] != key:
            spaces = self._spaces(layout)
            both = spaces.loaded(task.loads), spaces.mass
            self._richer = key, [Site.both_ways(it, orthonormal=True)[self.turned] for it in both]
        sites = [it[index] for it in self._richer[1]]
        block = sites[0].modes.embedded(pair[0].sites[index].modes, block)
        local = _local(task, sites, pair, index, block)
        effort = Effort(PROBE[0], 0.0, PROBE[1], deadline)
        done = task.improved(local.pencil, local.loads, block.flatten(1), effort)
        weighed = task.metric @ block.flatten(1)
        along = float((done.update * weighed).sum()) / (float(weighed.norm()) or 1)
        return Surplus(sites[0].modes.basis, done.update.view(-1, *block.shape[2:]), along)

    def _reviewed(
        self,
        done: Improved,
        pencil: Pencil,
        aims: Aims,
        looks: list[Any],
        changes: list[float],
        bonds: list[Bond],
        most: int,
        is_converged: bool,
    ) -> Pass:
        change, unresolved = math.hypot(*changes), 0.0
        if done.block.any():
            size, noise = done.size / aims.guide, change * (len(looks) > 1)
            unresolved, self.finer = self.mesher.review(
                self.layout, looks, size, aims.elements, min(noise, 1)
            )
        lacks = [math.hypot(it.dropped, it.unseen * (it.kept == most)) for it in bonds]
        limit = None
        if (dropped := math.hypot(*lacks)) > aims.rank:
            limit = "rank" if most == self.max_rank else "memory"
        energies = done.block @ pencil.operator(done.block).T
        return Pass(
            change, dropped, unresolved, done.size, done.gram, energies, is_converged, limit
        )


def _columns(block: Tensor) -> Tensor:
    """(k, r, m, r′) -> (r, m, k·r′)."""
    return block.permute(1, 2, 0, 3).flatten(2)


def _passed_on(weights: Tensor, following: Tensor, count: int) -> Tensor:
    """(R, k·r′) weights and the next core -> the next (k, R, m′, r″) block."""
    return torch.tensordot(weights.unflatten(1, (count, -1)).transpose(0, 1), following, 1)


def _local(
    task: Task, sites: Sequence[Site], pair: Sequence[Sweeper], index: int, block: Tensor
) -> _Local:
    """The pencil of one core. `sites` and `pair` are those of A and of M."""
    shape = block.shape[1:]
    (operator, loads, _), (mass, _, _) = (
        site.local_system(it.before[index], it.after[index], block[0])
        for site, it in zip(sites, pair, strict=True)
    )
    shifted = mass._replace(middle=task.shift * mass.middle)
    both = LocalOperator(*map(torch.cat, zip(operator, shifted, strict=True)))
    precondition = FastDiagonal(both, sites[0].modes.pieces, block[0], None)

    def flat(apply: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
        return lambda vector: apply(vector.view(shape)).flatten()

    maps = flat(operator.folded(sites[0].acting)), flat(mass.folded(sites[1].acting))
    pencil = Pencil(shape.numel(), *maps, precondition.patches(operator, mass, shape))
    return _Local(pencil, loads.view(-1, pencil.size)[: len(task.loads)], precondition)


def _residual(
    task: Task,
    pair: Sequence[Sweeper],
    index: int,
    sketch: Sequence[Environment],
    frame: Tensor,
    weights: Tensor,
    random: Random,
) -> Tensor:
    """That of a random combination of the task's equations."""
    mixture = random.normal(len(task.metric)).sign() @ task.metric
    weights = weights.unflatten(1, (len(mixture), -1))
    if isinstance(load := pair[0].sites[index].load, AxisLoads):
        own = load.weighed(sketch[0].load, mixture @ task.shares)
        sketch = sketch[0]._replace(load=own), sketch[1]
    stiff, inert = (
        sketched_residual(it.sites[index], it.before[index], after, frame, mixture @ side @ weights)
        for it, after, side in zip(pair, sketch, (task.coupling, task.inertia), strict=True)
    )
    return stiff + inert
