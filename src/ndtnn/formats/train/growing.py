"""A tensor train whose ranks and elements grow with each pass of ALS."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, partial
from typing import Any

import torch
from torch import Tensor

from ndtnn.adaptivity.ranks import Bond
from ndtnn.clock import NEVER, Deadline, Stopwatch
from ndtnn.equations.cells import constant_on_cells
from ndtnn.equations.equation import LEAST_ERROR, Equation
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.formats.refiner import Refiner
from ndtnn.formats.train.enrichment import (
    FIRST_RANK,
    affordable_rank,
    along_the_residual,
    sketched_residual,
    sketches,
    split,
    with_rank,
)
from ndtnn.formats.train.local_operator import FastDiagonal
from ndtnn.formats.train.sites import Site
from ndtnn.formats.train.sweeper import LocalSolve, Sweeper, local_update
from ndtnn.spaces.elements import Elements
from ndtnn.spaces.meshers import Mesher, Solved, Surplus
from ndtnn.spaces.space import Space
from ndtnn.tensors.algebra import add, normalised
from ndtnn.tensors.cores import flip
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.quadrature import common_grid
from ndtnn.tensors.random import Random
from ndtnn.tensors.separated import Separated

RANK_SHARE = 0.5  # Of the tolerance, for the singular values that the bonds drop.
LEFT_OVER = 0.5  # A pass leaves an error of about this share of the change that it made, or less.
SLOW_LEFT_OVER = 1.6  # The same, where the local solves do not converge.
REFERENCE_MAX_RANK = 400
IDLE_PASSES = 5  # Growth ends when so many passes in a row have not lowered the change.
SETTLED = 300  # Times the aim: a train that changes less shows what its elements leave.
ELEMENTS_MATTER = 0.7  # Of the aim: elements that leave more are looked at again.
PROBE_COST = 2  # Times the set-up of the present elements. That of a probe cannot be cut short.
PROBE = LocalSolve(reduction=0.03, max_iterations=30)


class GrowingTrain(Refiner):
    """One step is one pass over the axes, in the direction opposite to the last.

    Each pass tries new directions on every bond, so its change measures the error that was there.
    The solution is the newest train, less the singular values that the tolerance does not need.
    """

    description = "a tensor train on graded elements, by als"
    is_in_l2 = True  # Whether the cores' norm is about the solution's.

    def __init__(
        self,
        equation: Equation,
        right_hand_side: RightHandSide,
        tolerance: float,
        random: Random,
        mesher: Callable[[Any, RightHandSide, float], Mesher],
        max_rank: int | None = None,
    ) -> None:
        super().__init__(equation, right_hand_side, tolerance, random)
        self._new_mesher, self.max_rank = mesher, max_rank or REFERENCE_MAX_RANK
        self.changes: list[float] = []
        self.first_aim = self.aim
        self.unresolved = math.inf  # The error that the elements leave, once it is known.
        self._sweeper: Sweeper | None = None
        self._trimmed: list[Tensor] | None = None
        self._converged = True  # Whether all the local solves of the last pass did.
        self._setting_up = Stopwatch()
        self._richer = lru_cache(maxsize=1)(self._sites_on)

    @property
    def element_aim(self) -> float:
        """If it is looser than `own_aim`, the elements' error counts so much less in `error`."""
        return self.own_aim

    @property
    def is_blind(self) -> bool:
        """Whether the last pass may have missed an error, which its change then says nothing of."""
        return not self._converged and self.equation.weakness > 1

    def unknown(self) -> Piecewise:
        assert self._sweeper, "take a step first"
        whole = self._sweeper.space.function(self._trimmed or self._sweeper.in_order())
        return Piecewise.cut_from(whole, self.equation.cells)

    def step(self, deadline: Deadline = NEVER) -> None:
        with self._setting_up.timed(deadline):
            sweeper, dim = self._refined_sweeper(), self.equation.dim
        self.steps, self.error, self._trimmed = self.steps + 1, math.inf, None
        allowed = RANK_SHARE * self.own_aim / math.sqrt(max(1, dim - 1))
        allowed *= LEFT_OVER / SLOW_LEFT_OVER if self.equation.is_slow else 1
        how = self._tightened(LocalSolve(reduction=1e-3, max_iterations=60, enough=allowed / 3))
        kept = allowed
        if self.equation.weakness > 1:
            # A thin neck has next to no norm. But dropping a part of norm ε from the train may cost
            # the energy ε², which moves the softest mode by ε² over its eigenvalue.
            kept = min(allowed, max(math.sqrt(allowed * self.equation.softest) / 10, LEAST_ERROR))
        sketch = sketches(sweeper, self.random.fork(self.steps), deadline)
        most = min(self.max_rank, affordable_rank(self.mesh, self.random.device))
        wanted = self.unresolved > ELEMENTS_MATTER * self.element_aim and (
            dim == 1 or self.steps > 1
        )
        wanted = wanted and deadline.remaining > PROBE_COST * self._setting_up.longest
        updates, bonds, looks, self._converged = [], [], [], True
        for index, site in enumerate(sweeper.sites):
            if deadline.passed:
                sweeper.abandon(index)
                return
            update = sweeper.solve(index, how, deadline)
            if deadline.passed and not update.converged:
                sweeper.abandon(index)
                return
            updates.append(update.size)
            self._converged &= update.converged
            solved = Solved(site.modes, sweeper.cores[index], partial(self._again, index))
            looks.append(self.mesher.look(solved, self.mesh, wanted))
            if index + 1 < dim:
                core, following = sweeper.cores[index : index + 2]
                bond, core, weights = split(core, following[0].numel(), kept, most)
                if bond.added:
                    assert isinstance(update.precondition, FastDiagonal)
                    around = sweeper.before[index], sketch[index]
                    residual = sketched_residual(site, *around, core, weights)
                    core, weights = along_the_residual(
                        residual, core, weights, bond.added, update.precondition
                    )
                sweeper.cores[index : index + 2] = core, torch.tensordot(weights, following, 1)
                sweeper.extend(index)
                bonds.append(bond)
        looks = looks[::-1] if sweeper.turned else looks
        sweeper.turn()
        self.energy = sweeper.energy()
        self.changes.append(math.hypot(*updates))
        self.weigh_offset()
        unresolved = self._reviewed(looks, float(sweeper.cores[0].norm()))
        self._judge(unresolved * self.own_aim / self.element_aim, bonds, allowed, most)
        self.error *= self.exposure

    def state(self) -> dict[str, Any]:
        assert self._sweeper, "take a step first"
        return super().state() | {
            "cores": self._sweeper.cores,
            "space": self._sweeper.space.state(),
            "turned": self._sweeper.turned,
            "trimmed": self._trimmed,
            "changes": self.changes,
            "first_aim": self.first_aim,
            "unresolved": self.unresolved,
        }

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        space, turned = self._space(self.mesh), state["turned"]
        cores = space.adopted(state["cores"], state["space"], turned=turned)
        self._sweeper, self.changes = Sweeper(space, cores, turned=turned), state["changes"]
        self._trimmed = state["trimmed"] and space.adopted(state["trimmed"], state["space"])
        self.first_aim, self.unresolved = state["first_aim"], state["unresolved"]

    @cached_property
    def mesher(self) -> Mesher:
        return self._new_mesher(self.equation, self.right_hand_side, self.first_aim)

    def _tightened(self, how: LocalSolve) -> LocalSolve:
        """For a nearly singular equation, whose softest modes hardly show in a residual."""
        if (weakness := self.equation.weakness) == 1:
            return how
        return how._replace(
            reduction=how.reduction / weakness, enough=how.enough / weakness, insists=True
        )

    def _space(self, mesh: Sequence[Elements]) -> Space:
        features, equation = [self.mesher.bases.basis(it) for it in mesh], self.equation
        return Space.spanned_by(
            features, equation, equation.operator_with_voids, self.right_hand_side.whole
        )

    def _sites_on(self, mesh: tuple[Elements, ...]) -> tuple[list[Site], list[Site]]:
        return Site.both_ways(self._space(mesh), orthonormal=True)

    def _again(self, index: int, mesh: tuple[Elements, ...]) -> Surplus:
        assert self._sweeper
        sweeper = self._sweeper
        site = self._richer(mesh)[sweeper.turned][index]
        core = site.modes.embedded(sweeper.sites[index].modes, sweeper.cores[index])
        around = sweeper.before[index], sweeper.after[index]
        update, _, converged = local_update(site, *around, core, self._tightened(PROBE))
        self._converged &= converged
        size = float(core.norm()) or 1
        return Surplus(site.modes.basis, update / size, float((update * core).sum()) / size**2)

    def _refined_sweeper(self) -> Sweeper:
        if self._sweeper and self.finer == self.mesh:
            return self._sweeper
        previous = self._sweeper and self._sweeper.space.function(self._sweeper.in_order())
        self.mesh = self.finer = self.finer or self.mesher.first(self.element_aim)
        space, self.changes, self.unresolved = self._space(self.mesh), [], math.inf
        cores = space.project(previous) if previous else self._guess(space)
        self._sweeper = Sweeper(
            space, with_rank(space, cores, FIRST_RANK, self.random.fork("start"))
        )
        return self._sweeper

    def _guess(self, space: Space) -> list[Tensor]:
        """A box that is barely held gets a level of its own, which no residual would lead to."""
        cores, equation = self.mesher.guess(space), self.equation
        if equation.weakness == 1 or len(equation.cells) == 1:
            return cores
        ones = constant_on_cells(equation.cells, self.random.device).parts
        levels = (1 + self.random.fork("levels").uniform(len(ones))).tolist()
        steps = Piecewise(list(map(Separated.times, ones, levels))).joined(LEAST_ERROR)
        guess = normalised(space.function(cores))
        grid = common_grid(guess.grid, steps.grid)
        return space.project(add(guess.on(grid), steps.on(grid).times(guess.scale)))

    def _reviewed(self, looks: list[Any], size: float) -> float:
        """Choose the next elements, and return the error that the present ones leave."""
        if not size:
            return 0.0
        aim, change = self.element_aim, self.changes[-1]
        if (
            self.is_in_l2
            and (finer := self.mesher.for_a_small_solution(self.mesh, aim, size)) != self.mesh
        ):
            self.finer = finer
            return math.inf
        error, finer = self.mesher.review(self.mesh, looks, size, aim, change)
        self.choose_elements(finer, error)
        if math.isnan(error):
            return self.unresolved
        if change < SETTLED * aim or len(looks) == 1:
            self.unresolved = error
        return error

    def _judge(self, unresolved: float, bonds: list[Bond], allowed: float, most: int) -> None:
        """Estimate the error, and see whether more passes would help."""
        assert self._sweeper
        is_slow = self.equation.is_slow or not self._converged
        left_over = self.changes[-1] * (SLOW_LEFT_OVER if is_slow else LEFT_OVER)
        left_over = math.inf if self.is_blind else left_over
        lacks = (math.hypot(it.dropped, it.unseen) for it in bonds if it.kept == most)
        capped = math.hypot(*(lack for lack in lacks if lack > allowed))
        self.error = math.hypot(left_over, unresolved, capped)
        if self.error <= self.own_aim:
            cores, bonds = _trimmed(self._sweeper.cores, allowed, most)
            self._trimmed = [flip(it) for it in cores[::-1]] if self._sweeper.turned else cores
            dropped = math.hypot(*(bond.dropped for bond in bonds))
            # Where the singular values end in a cliff, the last change says nothing of the next.
            cliff = 2 * math.hypot(dropped, *(bond.unseen for bond in bonds))
            if not is_slow and self.equation.weakness == 1:
                left_over = min(left_over, cliff)
            self.error = math.hypot(left_over, unresolved, dropped)
        if self.error > self.own_aim and self.finer == self.mesh:
            earlier = min(self.changes[:-IDLE_PASSES], default=math.inf)
            slowed = len(self.changes) > 2 and self.changes[-1] > self.changes[-2] / 2
            if capped and (slowed or self.changes[-1] < capped / 100):
                self.limit = "rank" if most == self.max_rank else "memory"
            elif math.inf > unresolved > self.own_aim > self.changes[-1]:
                self.limit = "width"
            elif min(self.changes[-IDLE_PASSES:]) > 0.8 * earlier:
                self.limit = "stalled"


def _trimmed(cores: list[Tensor], allowed: float, most: int) -> tuple[list[Tensor], list[Bond]]:
    cores, bonds = list(cores), []
    for index in range(len(cores) - 1):
        bond, cores[index], weights = split(
            cores[index], cores[index + 1][0].numel(), allowed, most
        )
        cores[index + 1] = torch.tensordot(weights, cores[index + 1], 1)
        bonds.append(bond)
    return cores, bonds
