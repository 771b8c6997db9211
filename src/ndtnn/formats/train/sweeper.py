"""Alternating least squares: minimise the energy over one axis's core at a time."""

from typing import NamedTuple

from torch import Tensor, contiguous_format

from ndtnn.clock import NEVER, Deadline
from ndtnn.formats.train.preconditioners import BandedCholesky, FastDiagonal
from ndtnn.formats.train.sites import Environment, Site
from ndtnn.linalg.conjugate_gradients import conjugate_gradients
from ndtnn.spaces.space import Space
from ndtnn.tensors.cores import flip, is_train, shift_centre


class LocalSolve(NamedTuple):
    """How each core is updated.

    `damping` penalises the size of the update, never of the solution, so it moves no fixed point.
    `relaxation` lengthens the update; the energy falls for any value between 0 and 2.
    The iteration ends at a `reduction` of its error.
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
    """Holds the cores and the environments on both sides, so that a half-sweep costs O(d).

    Each half-sweep runs from the first entry of `sites` to the last, and then the lists turn round.
    The first core must be the orthogonality centre, and so it is after each half-sweep.
    """

    def __init__(
        self, space: Space, cores: list[Tensor], *, turned: bool = False, is_sum: bool = False
    ) -> None:
        """If `turned`, the cores come as `turn` leaves them: last axis first, and flipped.

        In a sum of trains, only each one's cores are orthonormal.
        """
        self.space, self.cores, self.turned = space, [own.contiguous() for own in cores], turned
        orthonormal = is_train(cores[0]) and not is_sum
        self.sites, self.mirrored = Site.both_ways(space, orthonormal=orthonormal)
        if turned:
            self.sites, self.mirrored = self.mirrored, self.sites
        self.before = [Environment.empty(cores[0])] * len(cores)
        self._after: list[Environment] = []

    @property
    def after(self) -> list[Environment]:
        if not self._after:
            after = self.before[:1]
            for site, core in zip(self.mirrored, self.cores[:0:-1], strict=False):
                after.append(site.extend(after[-1], flip(core).contiguous()))
            self._after = after[::-1]
        return self._after

    def sweep(self, how: LocalSolve, deadline: Deadline = NEVER) -> None:
        """Update the axes from first to last and back, for as long as there is time."""
        for _ in range(2):
            for index in range(max(1, len(self.cores) - 1)):
                if deadline.passed:
                    self.abandon(index)
                    break
                self.solve(index, how, deadline)
                if len(self.cores) > 1:
                    self.cores[index : index + 2] = shift_centre(*self.cores[index : index + 2])
                    self.extend(index)
            else:
                self.turn()

    def solve(self, index: int, how: LocalSolve, deadline: Deadline = NEVER) -> None:
        """Update the core that is the orthogonality centre."""
        site, core = self.sites[index], self.cores[index].contiguous()
        local, load, start = site.local_system(self.before[index], self.after[index], core)
        operator = local.folded(site.acting)
        shift = how.damping * site.eigenbasis.stiffness if how.damping else None
        update = conjugate_gradients(
            operator if shift is None else lambda x: operator(x).addcmul_(shift[:, None], x),
            FastDiagonal(local, site.eigenbasis.pieces, start, shift)
            if is_train(core)
            else BandedCholesky(local, site.bands, shift),
            load - operator(start),
            how.reduction,
            how.max_iterations,
            deadline=deadline,
        ).solution
        self.cores[index] = core.add(update.view(core.shape), alpha=how.relaxation)

    def extend(self, index: int) -> None:
        """Take a core that has just been made orthonormal into the next one's environment."""
        self.cores[index] = self.cores[index].contiguous()
        self.before[index + 1] = self.sites[index].extend(self.before[index], self.cores[index])

    def turn(self) -> None:
        """End a half-sweep, whose last core is the orthogonality centre.

        The cores are copied, so that no tensor of inference mode reaches a solution.
        """
        self.cores = [
            flip(core).clone(memory_format=contiguous_format) for core in self.cores[::-1]
        ]
        self.sites, self.mirrored, self.turned = self.mirrored, self.sites, not self.turned
        self._after, self.before = self.before[::-1], self.before[:1] * len(self.cores)

    def abandon(self, index: int) -> None:
        """End a half-sweep at the orthogonality centre, with no more solves."""
        for i in range(index, len(self.cores) - 1):
            self.cores[i : i + 2] = shift_centre(*self.cores[i : i + 2])
        self.turn()
        self._after = []

    def energy(self) -> float:
        """½⟨u, Au⟩ − ⟨u, b⟩, between half-sweeps."""
        operator, load, core = self.sites[0].local_system(
            self.before[0], self.after[0], self.cores[0]
        )
        return float((core * (operator(core) / 2 - load)).sum())
