"""Alternating least squares: minimise the energy over one axis's core at a time."""

from typing import NamedTuple

from torch import Tensor

from ndtnn.clock import NEVER, Deadline
from ndtnn.formats.train.local_operator import BandedModes, FastDiagonal, TiltedDiagonal
from ndtnn.formats.train.sites import Environment, Site
from ndtnn.linalg.conjugate_gradients import conjugate_gradients
from ndtnn.linalg.gmres import gmres
from ndtnn.spaces.space import Space
from ndtnn.tensors.cores import flip, is_train, shift_weight

MAX_FACTORISED = 3000  # Unknowns of a local system whose dense factors take under a second.
PERSISTENCE = 30  # Times the usual iterations, for a larger one.


class LocalSolve(NamedTuple):
    """How each core is updated.

    `damping` penalises the size of the update, never of the solution, so it moves no fixed point.
    `relaxation` lengthens the update; the energy falls for any value between 0 and 2.
    The iteration ends at a `reduction` of its error, or at an error of `enough` times the core.
    If it does not get there, a solve that `insists` factorises the system, or else iterates on.
    """

    damping: float = 0.0
    relaxation: float = 1.0
    reduction: float = 1e-12
    max_iterations: int = 400
    enough: float = 0.0
    insists: bool = False


# A train's cores are orthogonal, so it needs damping only where a union's boxes leave voids.
TRAIN_SOLVE = LocalSolve(damping=1e-8, reduction=5e-3, max_iterations=40)


def tnn_solve(sweep: int) -> LocalSolve:
    """The terms of a TNN start nearly parallel: damp hard at first, then let go."""
    damping = max(1e-4 * 0.7**sweep, 1e-10)
    return LocalSolve(damping, 1.5 if sweep >= 2 else 1.0, reduction=3e-2, max_iterations=20)


class Update(NamedTuple):
    size: float  # Relative to the new core.
    precondition: FastDiagonal | BandedModes
    converged: bool


def local_update(
    site: Site,
    before: Environment,
    after: Environment,
    core: Tensor,
    how: LocalSolve,
    deadline: Deadline = NEVER,
) -> tuple[Tensor, FastDiagonal | BandedModes, bool]:
    """What to add to a core to solve its equations, the preconditioner, and if it converged."""
    local, load, start = site.local_system(before, after, core.contiguous())
    operator = local.folded(site.acting)
    if tilt := site.modes.tilt:
        inverse = TiltedDiagonal(local, site.modes.pieces, start, tilt)
        error = inverse(load - operator(start))
        enough = how.enough * float(start.norm()) / (float(error.norm()) or 1)
        limits = min(max(how.reduction, enough), 0.5), how.max_iterations, deadline
        update, left = gmres(lambda x: inverse(operator(x)), error, *limits)
        return update, inverse, left <= limits[0]
    shift = how.damping * site.modes.stiffness if how.damping else None
    precondition: FastDiagonal | BandedModes = (
        FastDiagonal(local, site.modes.pieces, start, shift)
        if is_train(core)
        else BandedModes(local, site.bands, shift)
    )
    residual, is_small = load - operator(start), start.numel() <= MAX_FACTORISED
    update, converged = conjugate_gradients(
        operator if shift is None else lambda x: operator(x).addcmul_(shift[:, None], x),
        precondition,
        residual,
        how.reduction,
        how.max_iterations * (PERSISTENCE if how.insists and not is_small else 1),
        how.enough and how.enough * float(start.norm()),
        deadline,
    )
    if how.insists and is_small and not (converged or deadline.passed):
        update, converged = local.solved(residual), True
    return update.view(core.shape), precondition, converged


class Sweeper:
    """Holds the cores and the environments on both sides, so that a pass costs O(d).

    Every pass runs from the first entry of `sites` to the last, and then the lists turn round.
    The cores must have their weight in the first (`gather_weight`), and so they are after a pass.
    """

    def __init__(
        self, space: Space, cores: list[Tensor], *, turned: bool = False, is_sum: bool = False
    ) -> None:
        """If `turned`, the cores come as `turn` leaves them: last axis first, and flipped.

        In a sum of trains, only each one's cores are orthonormal.
        """
        self.space, self.cores, self.turned = space, [it.contiguous() for it in cores], turned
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

    def in_order(self) -> list[Tensor]:
        """The cores from the first axis to the last."""
        return [flip(core) for core in self.cores[::-1]] if self.turned else list(self.cores)

    def sweep(self, how: LocalSolve, deadline: Deadline = NEVER) -> None:
        """Update the axes from first to last and back, for as long as there is time."""
        for _ in range(2):
            for index in range(max(1, len(self.cores) - 1)):
                if deadline.passed:
                    self.abandon(index)
                    break
                self.solve(index, how, deadline)
                if len(self.cores) > 1:
                    self.cores[index : index + 2] = shift_weight(*self.cores[index : index + 2])
                    self.extend(index)
            else:
                self.turn()

    def solve(self, index: int, how: LocalSolve, deadline: Deadline = NEVER) -> Update:
        """Update the core that holds the weight."""
        core, around = self.cores[index], (self.before[index], self.after[index])
        update, precondition, converged = local_update(
            self.sites[index], *around, core, how, deadline
        )
        self.cores[index] = core.add(update, alpha=how.relaxation)
        size = float(update.norm()) / (float(self.cores[index].norm()) or 1)
        return Update(size, precondition, converged)

    def extend(self, index: int) -> None:
        """Take a core that has passed its weight on into the next one's environment."""
        self.cores[index] = self.cores[index].contiguous()
        self.before[index + 1] = self.sites[index].extend(self.before[index], self.cores[index])

    def turn(self) -> None:
        """End a pass, whose last core has the weight."""
        self.cores = [flip(core).contiguous() for core in self.cores[::-1]]
        self.sites, self.mirrored, self.turned = self.mirrored, self.sites, not self.turned
        self._after, self.before = self.before[::-1], self.before[:1] * len(self.cores)

    def abandon(self, index: int) -> None:
        """End a pass at the core that has the weight, without solving for it or those after it."""
        for i in range(index, len(self.cores) - 1):
            self.cores[i : i + 2] = shift_weight(*self.cores[i : i + 2])
        self.turn()
        self._after = []

    def energy(self) -> float:
        """½⟨u, Au⟩ − ⟨u, b⟩, between passes."""
        operator, load, core = self.sites[0].local_system(
            self.before[0], self.after[0], self.cores[0]
        )
        return float((core * (operator(core) / 2 - load)).sum())
