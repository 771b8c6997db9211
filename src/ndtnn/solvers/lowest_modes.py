"""The lowest eigenpairs of A v = λ M v in one space, by LOBPCG."""

import math

import torch
from torch import Tensor

from ndtnn.solvers.pencils import Effort, Improved, Pencil, Task

DEPENDENT = 1e-11  # Directions with a smaller share of the energy are rounding noise.
CLUSTER = 0.1  # Of the block's range of eigenvalues: closer ones count as one.
RESTART = 10  # Iterations. In a tight cluster, the updated images drift from the true ones,
DRIFT = 1e-6  # until Ritz values, which can only fall, rise by this share.
NEAR_ZERO = 0.01  # Of the shift: an eigenvalue below it has no digits of its own.


class LowestModes(Task):
    """The block holds `count` modes, and then some *guards*, which need only be rough.

    Guards show the gap above the last mode, and keep the search from missing one.
    """

    def __init__(self, count: int, guards: Tensor, shift: float) -> None:
        """`guards` are their weights. `shift` is about the gap between the lowest eigenvalues."""
        self.count, self.shift = count, shift
        self.weights = torch.cat([guards.new_ones(count), guards])
        self.metric, self.coupling = self.weights.diag(), torch.ones_like(self.weights).diag()
        self.shares = guards.new_zeros(len(self.weights), 0)
        self.inertia = torch.zeros_like(self.coupling)

    def adopt(self) -> None:
        self.values, self.inertia = self._values, -self._values.diag()

    def improved(self, pencil: Pencil, loads: Tensor, block: Tensor, effort: Effort) -> Improved:
        stiffness, mass = pencil.diagonals
        before, mixing = self._ritz(now := _with_images(pencil, block), len(block))
        if len(before) < len(block):
            now = torch.cat([now, _with_images(pencil, _softest(pencil, 2 * len(block)))], 1)
            before, mixing = self._ritz(now, len(block))
        values, start = before, mixing @ now
        now, heading, first_error, is_converged = start, start[:, :0], None, False
        for count in range(1, effort.max_iterations + 1):
            if count % RESTART == 0:
                now, heading = _with_images(pencil, now[0]), heading[:, :0]
            floor = CLUSTER * (values[-1] - values[0] + CLUSTER * self.shift)
            gaps = (values[-1] - values).maximum(floor)[:, None]
            distances = (stiffness - values[:, None] * mass).clamp_min(0) + gaps * mass
            corrections = pencil.spectrum(now[1] - values[:, None] * now[2]) / distances
            errors = (corrections.square() @ mass).sqrt() * self.weights
            first_error = first_error or float(errors.norm())
            allowed = max(effort.enough, effort.reduction * first_error)
            if (is_converged := float(errors.norm()) <= allowed) or effort.deadline.passed:
                break
            active = errors > allowed / (2 * math.sqrt(len(errors)))
            fresh = pencil.summed(corrections[active])
            others = _with_images(pencil, fresh - (fresh @ now[2].T) @ now[0])
            if heading.shape[1]:
                heading = heading[:, active]
                others = torch.cat([others, heading - (heading[0] @ now[2].T) @ now], 1)
            lower, mixing = self._ritz(torch.cat([now, others], 1), len(block))
            if (
                len(lower) < len(block)
                or not (lower - values < DRIFT * (values + self.shift)).all()
            ):
                break
            values, heading = lower, mixing[:, now.shape[1] :] @ others
            now = heading + mixing[:, : now.shape[1]] @ now
        self._values = values
        # A mode has changed by what the block could not hold of it, and by its eigenvalue.
        moved = (before - values) / (values + NEAR_ZERO * self.shift)
        lacked = now - (now[0] @ start[2].T) @ start + moved[:, None] * now
        update = self.weights[:, None] * lacked
        change = math.sqrt(max(float((update[0] * update[2])[: self.count].sum()), 0))
        update[0, self.count :] = 0
        return Improved(now[0], update[0], change, 1.0, self.coupling, is_converged)

    def _ritz(self, triple: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """The lowest Ritz values of vectors with their images, and the weights of their vectors.

        A + shift · M is the inner product: it is definite even where M is not, and it leaves the
        lowest values accurate however high the others are.
        """
        stiff, mass = (triple[0] @ it.T for it in triple[1:])
        energy = stiff + self.shift * mass
        units = energy.diagonal().clamp_min(torch.finfo(energy.dtype).tiny).rsqrt()
        sizes, vectors = torch.linalg.eigh(energy * units.outer(units))
        kept = sizes > DEPENDENT * sizes[-1]
        whitening = units[:, None] * vectors[:, kept] * sizes[kept].rsqrt()
        inverses, vectors = torch.linalg.eigh(whitening.T @ mass @ whitening)
        count = min(count, int((inverses > DEPENDENT**2).sum()))
        mixing = (whitening @ vectors.flip(1)[:, :count] * inverses.flip(0)[:count].rsqrt()).T
        return ((mixing @ stiff) * mixing).sum(1), mixing


def _with_images(pencil: Pencil, block: Tensor) -> Tensor:
    return torch.stack([block, pencil.operator(block), pencil.mass(block)])


def _softest(pencil: Pencil, count: int) -> Tensor:
    """Those of the patches' functions that have the least energy."""
    stiffness, mass = pencil.diagonals
    chosen = (stiffness / mass).nan_to_num(nan=math.inf).argsort()[:count]
    return pencil.summed(torch.nn.functional.one_hot(chosen, len(mass)).to(mass.dtype))
