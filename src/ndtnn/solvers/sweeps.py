"""Alternating least squares: minimise the energy over one axis's core at a time."""

from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.equations.system import Environment
from ndtnn.solvers.core_solve import FastDiagonal, LocalOperator, conjugate_gradients
from ndtnn.solvers.space import Space
from ndtnn.tensors.cores import change_basis, flip, is_train, shift_weight, shift_weight_back


class LocalSolve(NamedTuple):
    """How each core is updated.

    `damping` penalises the size of the update, never of the solution, so it moves no fixed point.
    `relaxation` lengthens the update; the energy falls for any value between 0 and 2.
    """

    damping: float = 0.0
    relaxation: float = 1.0
    reduction: float = 1e-12
    max_iterations: int = 400


# A train's cores are orthogonal, so it needs damping only where a union's boxes leave voids.
TRAIN_SOLVE = LocalSolve(damping=1e-8, reduction=5e-3, max_iterations=40)


def tnn_solve(sweep: int) -> LocalSolve:
    """The terms of a TNN start nearly parallel: damp hard at first, then let go."""
    damping = max(1e-4 * 0.7**sweep, 1e-10)
    return LocalSolve(damping, 1.5 if sweep >= 2 else 1.0, reduction=3e-2, max_iterations=20)


class Sweeper:
    """Holds the cores and the environments on both sides, so that a sweep costs O(d).

    The cores must have their weight in the first (`gather_weight`), and so they are after a sweep.
    """

    def __init__(self, space: Space, cores: list[Tensor]) -> None:
        self.space, self.cores = space, list(cores)
        self.axes = space.system.axes
        self.flipped = [axis.flipped() for axis in self.axes]
        self.before = [Environment.empty(cores[0])] * len(cores)
        self.after = list(self.before)
        for axis in range(len(cores) - 1, 0, -1):
            self._extend_leftwards(axis)

    def sweep(self, how: LocalSolve) -> float:
        """Update the axes from first to last and back. Returns the energy."""
        last = len(self.cores) - 1
        for axis in range(last):
            self.solve(axis, how)
            self.cores[axis : axis + 2] = shift_weight(*self.cores[axis : axis + 2])
            self.before[axis + 1] = self.axes[axis].extend(self.before[axis], self.cores[axis])
        for axis in range(last, 0, -1):
            self.solve(axis, how)
            self.cores[axis - 1 : axis + 1] = shift_weight_back(*self.cores[axis - 1 : axis + 1])
            self._extend_leftwards(axis)
        if not last:
            self.solve(0, how)
        operator, load, core = self._local_system(0)
        return float((core * (operator(core) / 2 - load)).sum())

    def solve(self, axis: int, how: LocalSolve) -> None:
        """Update the core that holds the weight."""
        operator, load, core = self._local_system(axis)
        residual = load - operator(core)
        shift = how.damping * self.space.stiffness[axis]
        precondition = FastDiagonal(operator.plus_diagonal(shift), self.space.pieces[axis], core)
        update = conjugate_gradients(
            lambda x: operator(x).addcmul_(shift[:, None], x),
            precondition,
            residual,
            how.reduction,
            how.max_iterations,
        )
        self.cores[axis] = core.add(update, alpha=how.relaxation).view(self.cores[axis].shape)

    def _local_system(self, axis: int) -> tuple[LocalOperator, Tensor, Tensor]:
        system, core = self.axes[axis], self.cores[axis].contiguous()
        before, after = self.before[axis], self.after[axis]
        left, right = before.operator[system.sources], after.operator[system.targets]
        load = torch.tensordot(before.load, system.load_core, dims=1)
        if is_train(core):
            load = change_basis(system.load_basis, load @ after.load.T)
            return LocalOperator(left, system.matrices, right), load, core
        load = change_basis(system.load_basis, (load * after.load[:, None]).sum(2).T)
        operator = LocalOperator(left.new_ones(len(left), 1, 1), system.matrices, left * right)
        return operator, load[None], core[None]

    def _extend_leftwards(self, axis: int) -> None:
        core = flip(self.cores[axis]).contiguous()
        self.after[axis - 1] = self.flipped[axis].extend(self.after[axis], core)
