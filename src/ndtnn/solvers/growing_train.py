"""A tensor train whose ranks and elements grow with each pass of ALS."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ndtnn.adaptivity.elements import digits_for, graded
from ndtnn.adaptivity.ranks import Bond, resized
from ndtnn.clock import NEVER, Deadline
from ndtnn.equations.equation import Equation
from ndtnn.equations.right_hand_side import RightHandSide, over_weight
from ndtnn.problem.kernel import gaussian_mass
from ndtnn.solvers.core_solve import FastDiagonal
from ndtnn.solvers.enrichment import along_the_residual, sketches, with_rank
from ndtnn.solvers.refiner import ELEMENT_SHARE, Refiner
from ndtnn.solvers.space import Space
from ndtnn.solvers.sweeps import LocalSolve, Sweeper
from ndtnn.tensors.algebra import axis_content, rounded
from ndtnn.tensors.cores import flip
from ndtnn.tensors.lines import Lines
from ndtnn.tensors.memory import available_bytes
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.random import Random
from ndtnn.tensors.separated import Separated

RANK_SHARE = 0.5  # Of the tolerance, for the singular values that the bonds drop.
LEFT_OVER = 0.5  # A pass leaves an error of about this share of the change that it made, or less.
FIRST_RANK = 8
REFERENCE_MAX_RANK = 400
IDLE_PASSES = 5  # Growth ends when so many passes in a row have not lowered the change.
COPIES = 12  # Of the cores, that a pass holds at once.


class _Load(NamedTuple):
    """b/w, rounded: the first guess, and what the elements must resolve."""

    function: Separated
    contents: list[Lines]
    size: float  # Its norm under the weight w, which is the cores' norm.


class GrowingTrain(Refiner):
    """One step is one pass over the axes, in the direction opposite to the last.

    Each pass tries new directions on every bond, so its change measures the error that was there.
    The solution is the newest train, less the singular values that the tolerance does not need.
    """

    description = "a tensor train on graded elements, by als"

    def __init__(
        self,
        equation: Equation,
        right_hand_side: RightHandSide,
        tolerance: float,
        random: Random,
        max_rank: int | None = None,
    ) -> None:
        super().__init__(equation, right_hand_side, tolerance, random)
        self.max_rank = max_rank or REFERENCE_MAX_RANK
        self.changes: list[float] = []
        self.first_aim = self.aim
        self._sweeper: Sweeper | None = None
        self._trimmed: list[Tensor] | None = None

    def function(self) -> Piecewise:
        assert self._sweeper, "take a step first"
        whole = self._sweeper.space.function(self._trimmed or self._sweeper.in_order())
        return Piecewise.cut_from(whole.times(self.right_hand_side.scale), self.equation.cells)

    def step(self, deadline: Deadline = NEVER) -> None:
        sweeper, dim = self._refined_sweeper(), self.equation.dim
        self.steps, self.error, self._trimmed = self.steps + 1, math.inf, None
        allowed = RANK_SHARE * self.aim / math.sqrt(max(1, dim - 1))
        how = LocalSolve(reduction=1e-3, max_iterations=60, enough=allowed / 3)
        sketch, most = sketches(sweeper, self.random.fork(self.steps)), self._affordable_rank()
        updates, bonds, sizes = [], [], []
        for index, site in enumerate(sweeper.sites):
            if deadline.passed:
                sweeper.abandon(index)
                return
            update = sweeper.solve(index, how, deadline)
            updates.append(update.size)
            sizes.append(_shares((site.modes.output @ sweeper.cores[index]).square().sum((0, 2))))
            if index + 1 < dim:
                core, following = sweeper.cores[index : index + 2]
                bond, core, weights = _split(core, following, allowed, most)
                if bond.added:
                    assert isinstance(update.precondition, FastDiagonal)
                    around = sweeper.before[index], sketch[index]
                    core, weights = along_the_residual(
                        site, *around, core, weights, bond.added, update.precondition
                    )
                sweeper.cores[index : index + 2] = core, torch.tensordot(weights, following, 1)
                sweeper.extend(index)
                bonds.append(bond)
        sizes = sizes[::-1] if sweeper.turned else sizes
        sweeper.turn()
        self.energy = sweeper.energy()
        self.changes.append(math.hypot(*updates))
        self._judge(self._review(sizes), bonds, allowed, most)

    def state(self) -> dict[str, Any]:
        assert self._sweeper, "take a step first"
        return super().state() | {
            "cores": self._sweeper.cores,
            "turned": self._sweeper.turned,
            "trimmed": self._trimmed,
            "changes": self.changes,
            "first_aim": self.first_aim,
        }

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._sweeper = Sweeper(self._space(), state["cores"], turned=state["turned"])
        self._trimmed, self.changes = state["trimmed"], state["changes"]
        self.first_aim = state["first_aim"]

    @cached_property
    def _load(self) -> _Load:
        # Beside the boundary terms, the source is only about σ^1.5 of b. What is dropped here,
        # the residual must bring back.
        tolerance = self.first_aim * min(0.1, 10 * min(self.equation.sigmas) ** 1.5)
        load = rounded(over_weight(self.equation, self.right_hand_side.whole), tolerance)
        axes = zip(load.grid, self.equation.sigmas, strict=True)
        means = [float(it.weights @ gaussian_mass(it.nodes, (0, 1), sigma)) for it, sigma in axes]
        return _Load(load, axis_content(load), math.prod(map(math.sqrt, means), start=load.scale))

    def _space(self) -> Space:
        features, equation = [self.bases.basis(it) for it in self.layout], self.equation
        return Space.spanned_by(
            features, equation, equation.chain_with_voids, self.right_hand_side.whole
        )

    def _refined_sweeper(self) -> Sweeper:
        if self._sweeper and self.finer == self.layout:
            return self._sweeper
        if self._sweeper:
            start = self._sweeper.space.function(self._sweeper.in_order())
        else:
            start, digits = self._load.function, digits_for(self.aim)
            axes = enumerate(self.equation.sigmas)
            self.finer = [graded(self.equation.pieces(i), sigma, digits) for i, sigma in axes]
        self.layout, self.changes = self.finer, []
        space = self._space()
        self._sweeper = Sweeper(
            space, with_rank(space.project(start), FIRST_RANK, self.random.fork("start"))
        )
        return self._sweeper

    def _affordable_rank(self) -> int:
        entries = available_bytes(self.random.device) / (8 * COPIES * self.width * len(self.layout))
        return max(1, min(self.max_rank, math.isqrt(int(entries))))

    def _review(self, sizes: list[list[float]]) -> float:
        """Choose the next elements, and return the error that the present ones leave."""
        assert self._sweeper
        if not (whole := float(self._sweeper.cores[0].norm())):
            return 0.0
        share, load = 1 / math.sqrt(len(sizes)), min(2, self._load.size / whole)
        limits = share * ELEMENT_SHARE * self.aim, share * self.changes[-1]
        axes = zip(self.layout, self.equation.sigmas, sizes, self._load.contents, strict=True)
        reviews = [
            self.bases.review(elements, sigma, own, (content, load), *limits)
            for elements, sigma, own, content in axes
        ]
        self.finer = [it.elements for it in reviews]
        return math.hypot(*(it.error for it in reviews))

    def _judge(self, unresolved: float, bonds: list[Bond], allowed: float, most: int) -> None:
        """Estimate the error, and see whether more passes would help."""
        assert self._sweeper
        left_over = LEFT_OVER * self.changes[-1]
        lacks = (math.hypot(it.dropped, it.unseen) for it in bonds if it.kept == most)
        capped = math.hypot(*(lack for lack in lacks if lack > allowed))
        self.error = math.hypot(left_over, unresolved, capped)
        if self.error <= self.aim:
            cores, bonds = _trimmed(self._sweeper.cores, allowed, most)
            self._trimmed = [flip(it) for it in cores[::-1]] if self._sweeper.turned else cores
            dropped = math.hypot(*(bond.dropped for bond in bonds))
            # Where the singular values end in a cliff, the last change says nothing of the next.
            left_over = min(left_over, 2 * math.hypot(dropped, *(bond.unseen for bond in bonds)))
            self.error = math.hypot(left_over, unresolved, dropped)
        if self.error > self.aim and self.finer == self.layout:
            earlier = min(self.changes[:-IDLE_PASSES], default=math.inf)
            slowed = len(self.changes) > 2 and self.changes[-1] > self.changes[-2] / 2
            if capped and (slowed or self.changes[-1] < capped / 100):
                self.limit = "rank" if most == self.max_rank else "memory"
            elif unresolved > self.aim > self.changes[-1]:
                self.limit = "width"
            elif min(self.changes[-IDLE_PASSES:]) > 0.8 * earlier:
                self.limit = "stalled"


def _shares(squares: Tensor) -> list[float]:
    return (squares / squares.sum().clamp_min(torch.finfo(squares.dtype).tiny)).sqrt().tolist()


def _split(
    core: Tensor, following: Tensor, allowed: float, most: int
) -> tuple[Bond, Tensor, Tensor]:
    """The core as an orthonormal one of the rank that matters, times a matrix of weights."""
    frame, rest = torch.linalg.qr(core.flatten(0, 1))
    left, values, right = torch.linalg.svd(rest, full_matrices=False)
    full = min(len(frame), following[0].numel())
    bond = resized(_shares(values.square()), allowed, min(full, most))
    kept = slice(bond.kept)
    return (
        bond._replace(unseen=0.0) if len(values) >= full else bond,
        (frame @ left[:, kept]).unflatten(0, core.shape[:2]),
        values[kept, None] * right[kept],
    )


def _trimmed(cores: list[Tensor], allowed: float, most: int) -> tuple[list[Tensor], list[Bond]]:
    cores, bonds = list(cores), []
    for index in range(len(cores) - 1):
        bond, cores[index], weights = _split(cores[index], cores[index + 1], allowed, most)
        cores[index + 1] = torch.tensordot(weights, cores[index + 1], 1)
        bonds.append(bond)
    return cores, bonds
