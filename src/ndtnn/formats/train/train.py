"""A block as one tensor train, whose ranks and mesh grow from sweep to sweep."""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache, partial
from typing import Any

import torch
from torch import Tensor

from ndtnn.adaptivity.budget import LOAD, Budget
from ndtnn.adaptivity.stopping import Sweep
from ndtnn.clock import Deadline
from ndtnn.equations.scales import LEAST_ERROR
from ndtnn.formats.base import Compressed, Format
from ndtnn.formats.train import corners
from ndtnn.formats.train.alike_axes import FEW_AXES, AlikeAxes
from ndtnn.formats.train.cross.pivots import Pivots
from ndtnn.formats.train.enrichment import RankLimit, affordable_ranks, columns, passed_on, split
from ndtnn.formats.train.half_sweep import HalfSweep, Ranks
from ndtnn.formats.train.partition import Partition
from ndtnn.formats.train.sites import Site
from ndtnn.formats.train.starts import FIRST_RANK, as_block, first_guess, lowest_start, warm_start
from ndtnn.formats.train.sweeper import Sweeper
from ndtnn.formats.train.train_space import TrainSpace
from ndtnn.formats.train.weighted import Weight
from ndtnn.linalg.pencil import Effort
from ndtnn.problem.domain import Box
from ndtnn.spaces.choice import mesher_for
from ndtnn.spaces.coarsening import ANY_ERROR
from ndtnn.spaces.elements import Elements
from ndtnn.spaces.meshers import Mesher, SolvedCore, Surplus
from ndtnn.spaces.space import Space
from ndtnn.systems.base import System
from ndtnn.systems.nonlinear import NonlinearSystem
from ndtnn.tensors.algebra import rounded
from ndtnn.tensors.cores import flip, shift_centre
from ndtnn.tensors.memory import weakly
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.separated import Separated

# Of the truncation's budget. The next sweep's change is about what was dropped.
DROPPED_SHARE = 0.6
SOLVE_REDUCTION = 1e-3  # Of the error in each core,
INDICATOR_REDUCTION = 0.04  # and on a richer mesh.
SLOW = 3  # With a poor preconditioner, a sweep leaves so many times the usual share of its change.

Mesh = tuple[Elements, ...]


class Train(Format):
    """One sweep here runs over the axes once, in the direction opposite to the last.

    Each sweep tries new directions on every bond, so its change measures the error that was there.
    Under a `weight`, all errors are measured in that weight's norm.
    """

    description = "a tensor train on graded elements, by als"
    max_iterations = 50  # For each core.
    solve_share = 1 / 3  # A solve may end once its error in L² is this share of what a bond drops.
    noise = 1.0  # What a sweep's solves leave of its change, over what the mesher expects.
    patches: Sequence[Box] = ()  # Those of the trains of a sum.

    def __init__(
        self, *arguments: Any, max_rank: int | None = None, weight: Weight | None = None
    ) -> None:
        super().__init__(*arguments)
        self.max_rank, self.weight, self.is_direct = max_rank, weight, self.equation.dim == 1
        self.needs_mass = self.count > 1 or bool(self.equation.sources)
        self.pivots = Pivots(self.equation)
        # In the order of the next sweep, as a `Sweeper` has them. The first is (k, r, m, r′).
        self.cores: list[Tensor] = []
        self.ranks: Ranks = []
        self.turned = False
        self._space = lru_cache(maxsize=2)(weakly(self._space_on))
        # As the last sweep left them.
        self._sweepers: tuple[System, Sequence[Sweeper]] | None = None
        self._richer: tuple[object, list[list[Site]]] | None = None

    @cached_property
    def mesher(self) -> Mesher:
        return mesher_for(self.equation, self.guide, self.tolerance, self.landscape)

    @cached_property
    def _skeleton(self) -> list[Elements]:
        return self.mesher.first(ANY_ERROR)

    @property
    def space(self) -> TrainSpace:
        return self._space(tuple(self.mesh))

    def sweep(
        self,
        system: System,
        budget: Budget,
        indicate: bool,
        deadline: Deadline,
        *,
        finish: bool = False,
    ) -> Sweep | None:
        half = self.half_sweep(system, budget, indicate, deadline, finish=finish)
        return self._reviewed(half, budget) if half else None

    def half_sweep(
        self, system: System, budget: Budget, indicate: bool, deadline: Deadline, *, finish: bool
    ) -> HalfSweep | None:
        self._go_to_the_finer_mesh()
        allowed = self._droppable(budget.truncation)
        # The indicator would take what a solve leaves for the elements' error.
        closer = min(1, budget.discretisation / budget.truncation) if indicate else 1
        enough = self.solve_share * closer * allowed
        reduction = 0.0 if self.is_direct else SOLVE_REDUCTION
        effort = Effort(reduction, enough, self.max_iterations, deadline)
        sweepers, self._sweepers, self.sweeps = self._ready(system), None, self.sweeps + 1
        random = self.random.fork(self.sweeps)
        rank_limit = self._rank_limit()
        start = sweepers, self.cores[0], self.ranks, rank_limit
        has_capacity = bool(self.equation.capacity.shape)
        cross = None
        if isinstance(system, NonlinearSystem):
            train = self.space, self.weight, self.cores, self.turned
            # A run's first step has a second sweep, and a source without x follows u's own details.
            is_first_step = self.count > 1 and not self.first_remainder and self.cores[0].any()
            has_details = bool(self.equation.details.contents)
            limits = allowed, rank_limit.uniform, has_details or not is_first_step
            cross = self.pivots.cross(system, *train, limits, random.fork("cross"))
        half = HalfSweep(system, self.space, *start, random, deadline, has_capacity, cross)
        alike = AlikeAxes(budget.discretisation / self.equation.dim)
        while True:
            half.solve(effort)
            half.indicators.append(self._indicator(half, alike, indicate, deadline))
            if (is_late := deadline.passed) or half.is_at_the_end:
                break
            half.move_on(self._kept(allowed))
        if is_late and not finish:
            return None
        while not half.is_at_the_end:
            half.move_on(allowed, is_hurried=True)
        half.indicators = half.indicators[:: -1 if self.turned else 1]
        for sweeper in sweepers:
            sweeper.turn()
        # As in `Sweeper.turn`, the copy is no tensor of inference mode.
        block = half.block.permute(0, 3, 2, 1).clone(memory_format=torch.contiguous_format)
        self.cores = [block, *sweepers[0].cores[1:]]
        self.ranks, self.turned = half.ranks[::-1], not self.turned
        self._sweepers = None if is_late else (system, sweepers)
        self.pivots.keep(None if is_late else cross)
        return None if is_late else half

    def mix(self, matrix: Tensor) -> None:
        if self.cores:
            self.cores = [torch.tensordot(matrix, self.cores[0], 1), *self.cores[1:]]

    def functions(self, mixing: Tensor) -> list[Separated]:
        return Piecewise.cut_from(self.on_the_hull(mixing), self.equation.cells).parts

    def on_the_hull(self, mixing: Tensor) -> Separated:
        """`functions`, as one train on the bounding box."""
        block, *cores = torch.tensordot(mixing, self.cores[0], 1), *self.cores[1:]
        if self.turned:
            cores = [*map(flip, cores[::-1]), block[:, 0].permute(2, 1, 0)]
        elif len(mixing) == 1:
            cores.insert(0, block[0])
        else:
            for index, following in enumerate(cores):
                room = len(block) * following[0].numel()
                _, cores[index], weights = split(columns(block), room, LOAD * self.tolerance, room)
                block = passed_on(weights, following, len(block))
            cores.append(block[..., 0].permute(1, 2, 0))
        return self.space.whole.function([core.contiguous() for core in cores])

    def compressed(self, weights: Tensor, tolerance: float) -> Compressed:
        cores, bonds = [torch.tensordot(weights, self.cores[0], 1), *self.cores[1:]], []
        allowed = self._kept(self._droppable(tolerance / DROPPED_SHARE))
        for index, following in enumerate(cores[1:]):
            room = following[0].numel()
            bond, cores[index], rest = split(cores[index], room, allowed, self.max_rank or room)
            cores[index + 1] = torch.tensordot(rest, following, 1)
            bonds.append(bond)
        whole = self.space.whole.function([*map(flip, cores[::-1])] if self.turned else cores)
        dropped = math.hypot(*(bond.dropped for bond in bonds))
        # Where the singular values end in a cliff, the last change says nothing of the next.
        # That does not hold on a union, where the boxes' constants settle slowly at any rank.
        cliff = 2 * math.hypot(dropped, *(bond.unseen for bond in bonds))
        cliff = cliff if len(self.equation.domain.boxes) == 1 else math.inf
        return Compressed(Piecewise.cut_from(whole, self.equation.cells), dropped, cliff)

    def mesh_for_a_small_solution(self, tolerance: float, norm: float) -> list[Elements]:
        if self.weight:  # The norm under it says nothing of the load's details.
            return self.mesh
        return self.mesher.for_a_small_solution(self.mesh, tolerance, norm)

    def coarsen(self, u: Piecewise, *, is_timed: bool) -> None:
        if not self.weight:  # Elements that the weight hardly sees still pollute its middle.
            super().coarsen(u, is_timed=is_timed)

    def start_low(self, one_mode: System, budget: Budget, deadline: Deadline) -> None:
        if self.landscape and not self.is_direct:
            self._start_on(self.mesher.first(self._first_tolerance))
            self.assign(lowest_start(self, one_mode, budget, deadline))

    def start_constant(self, u: Piecewise, *, is_forced: bool) -> None:
        """With no random directions, which a first guess has.

        Under a weight those lie in its tails. A slight error in them is a huge value there, which a
        source in u magnifies until the cores' equations have no solution.
        """
        if self.patches:
            return
        self._start_on(self.finer or self.mesher.first(self._first_tolerance))
        allowed, space = self._droppable(self.tolerance), self.space.whole
        own = spare = space.project(rounded(u.joined(allowed), allowed))
        if is_forced or not u.norm():
            spare = space.project(rounded(self.guide.whole, allowed))
        self.assign(
            [as_block([own, *[None] * (self.count - 1)], spare, self._rank_limit().uniform)]
        )
        self.sweeps += bool(u.norm())  # From zero, a sweep without the sources still comes first.

    def orthogonalise(self) -> None:
        if self.cores:
            spaces = self.space.summands
            self.assign([*map(partial(embedded, self.turned), self.summands(), spaces, spaces)])

    def summands(self) -> list[Sequence[Tensor]]:
        """The cores of each train of the sum, in its own eigenbases."""
        cores = (self._partition(index).apart(core) for index, core in enumerate(self.cores))
        return list(zip(*cores, strict=True))

    def assign(self, summands: Sequence[Sequence[Tensor]]) -> None:
        axes, self._sweepers = list(zip(*summands, strict=True)), None
        self.pivots.keep(None)
        self.ranks = [[], *([core.shape[-1] for core in cores] for cores in axes[:-1]), []]
        self.cores = [self._partition(index).together(cores) for index, cores in enumerate(axes)]

    def state(self) -> dict[str, Any]:
        bases = self.space.whole.state() if self.cores else []
        own = {"cores": self.cores, "bases": bases, "turned": self.turned, "ranks": self.ranks}
        return super().state() | own | {"pivots": self.pivots.state()}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.cores, self.turned, self.ranks = state["cores"], state["turned"], state["ranks"]
        self._sweepers = None
        self.pivots.restore(state.get("pivots", []))
        if self.cores:
            self.cores = self.space.whole.adopted(self.cores, state["bases"], turned=self.turned)

    def _space_on(self, mesh: Mesh) -> TrainSpace:
        space = TrainSpace.on(self.equation, [*map(self.mesher.bases.basis, mesh)], self.needs_mass)
        return self.weight.applied_to(space) if self.weight else space

    def _loaded(self, mesh: Mesh, system: System) -> list[Space]:
        return self._space(mesh).loaded(system.loads)

    def _partition(self, index: int) -> Partition:
        axis = self.space.axes[-1 - index if self.turned else index]
        return Partition(axis, *self.ranks[index : index + 2])

    def _droppable(self, truncation: float) -> float:
        """What each bond may drop."""
        bonds = max(1, self.equation.dim - 1) * (len(self.patches) or 1)
        return (
            DROPPED_SHARE
            * truncation
            / math.sqrt(bonds)
            / (self.weight.magnification if self.weight else 1)
            / (SLOW if self.equation.scales.is_slow else 1)
        )

    def _kept(self, allowed: float) -> float:
        """Less may be dropped from a nearly singular equation, whose thin necks have little norm.

        A part of norm ε may hold the energy ε², which moves the softest mode by ε² over its
        eigenvalue. The same goes for the corners of a material.
        """
        allowed = corners.droppable(self.equation, allowed)
        if self.equation.scales.weakness == 1:
            return allowed
        return min(
            allowed, max(math.sqrt(allowed * self.equation.scales.softest) / 10, LEAST_ERROR)
        )

    def _rank_limit(self) -> RankLimit:
        # A line has no bonds.
        room = 1 if self.is_direct else affordable_ranks(self.mesh, self.random.device, self.count)
        return RankLimit(room, self.equation.dim, len(self.patches) or 1, self.max_rank or room)

    def _go_to_the_finer_mesh(self) -> None:
        if not self.cores:
            self._start_on(self.finer or self.mesher.first(self._first_tolerance))
            guesses = first_guess(self, max(FIRST_RANK, self.count))
            # The guide is a steady solve's own load. To a block it only lends its frames.
            share = guesses[0][0].new_full((self.count, 1, 1, 1), self.count == 1)
            if self.start:
                guesses = warm_start(self, self.start, guesses)
            self.assign([[share * first, *rest] for first, *rest in guesses])
        elif self.finer != self.mesh:
            old, new = self.space.summands, self._space(tuple(self.finer)).summands
            moved = [*map(partial(embedded, self.turned), self.summands(), old, new)]
            self.mesh = self.finer
            self.assign(moved)

    def _ready(self, system: System) -> Sequence[Sweeper]:
        """The sweepers of A, with the loads, and of any M. They share their cores."""
        if self._sweepers and self._sweepers[0] is system:
            return self._sweepers[1]
        cores = [self.cores[0][0], *self.cores[1:]]
        return [
            Sweeper(space, cores, turned=self.turned, is_sum=self.space.is_sum)
            for space in self._loaded(tuple(self.mesh), system)
        ]

    def _indicator(
        self, half: HalfSweep, alike: AlikeAxes, indicate: bool, deadline: Deadline
    ) -> Any:
        """What the mesher reads from the core that has just been solved for."""

        def surplus(mesh: Mesh) -> Surplus:
            if not self._richer or self._richer[0] != (half.system, mesh, self.turned):
                spaces, orthonormal = self._loaded(mesh, half.system), not self.space.is_sum
                sites = [
                    Site.both_ways(own, orthonormal=orthonormal)[self.turned] for own in spaces
                ]
                self._richer = (half.system, mesh, self.turned), sites
            effort = Effort(INDICATOR_REDUCTION, 0.0, self.max_iterations // 2, deadline, True)
            sites_here = [side[half.index] for side in self._richer[1]]
            return half.surplus(self._space(mesh), sites_here, effort, self._pollution(half.system))

        core = half.system.weighed(half.block).flatten(0, 1)
        solved = SolvedCore(half.site.eigenbasis, core, surplus, half.system.answers)
        wanted = indicate and not deadline.passed
        if wanted and self.count > 1 and self.equation.dim > FEW_AXES:
            return alike.indicator(solved, partial(self.mesher.indicator, solved, self.mesh, True))
        return self.mesher.indicator(solved, self.mesh, wanted)

    def _pollution(self, system: System) -> float:
        """As in `HalfSweep.surplus`. One train's own solves feel a resonance."""
        return 0.0

    def _reviewed(self, half: HalfSweep, budget: Budget) -> Sweep:
        """Sum up a sweep's errors, and propose the next mesh."""
        last, equations, discretisation = half.last, half.equations, math.nan
        if not last.block.any():
            discretisation = 0.0 if half.is_converged else math.nan
        elif not half.is_blind:
            noise = self.noise * min(half.change, 1) * (not self.is_direct)
            discretisation, self.finer = self.mesher.review(
                self.mesh, half.indicators, last.size / budget.load, budget.discretisation, noise
            )
        limit, remaining = None, half.remaining
        truncation = corners.pollution(self.equation, half.truncation)
        if truncation > budget.truncation:
            limit = "rank" if half.rank_limit.uniform == self.max_rank else "memory"
            self.finer = self.finer if discretisation > truncation else self.mesh
        if self.equation.scales.is_slow:
            remaining = max(remaining, SLOW / 2 * half.change)
        energies = last.block @ equations.pencil.operator(last.block).T
        work = last.block @ equations.loads.T
        return Sweep(
            half.change,
            truncation,
            discretisation,
            last.size,
            last.gram,
            energies,
            work,
            half.is_converged,
            remaining,
            limit,
            half.later_change,
        )


def embedded(turned: bool, cores: Sequence[Tensor], old: Space, new: Space) -> list[Tensor]:
    """A train on a finer mesh, which holds the old one nearly, but not quite."""
    axes = list(zip(new.axes, old.axes, strict=True))[:: -1 if turned else 1]
    pairs = zip(axes, cores, strict=True)
    block, *rest = (richer.embedded(poorer, core) for (richer, poorer), core in pairs)
    found = [block.flatten(0, 1), *rest]
    for index in range(len(found) - 1, 0, -1):
        moved = shift_centre(flip(found[index]), flip(found[index - 1]))
        found[index], found[index - 1] = (flip(core).contiguous() for core in moved)
    return [found[0].unflatten(0, block.shape[:2]), *found[1:]]
