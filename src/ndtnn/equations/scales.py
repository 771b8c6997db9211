"""The numbers that solvers tune by, as a model estimates them before any solve."""

from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor

from ndtnn.tensors.algebra import norm
from ndtnn.tensors.precision import NOISE
from ndtnn.tensors.separated import Separated

ROUNDING = 1e-15  # Of the operator's entries in the axes' eigenbases, whose largest are about one.
LEAST_ERROR = NOISE  # No solution is claimed to be better than this.
USUAL_RANGE = 100  # Iterations have margins for a lowest eigenvalue so far below the usual one.
# A bounded symbol cannot be inverted where it levels off, so `dispersion` gives its parabola, up to
# this many times the bound.
SATURATED = 4
WAVES = np.concatenate([[0], np.geomspace(0.5, 1e9, 54)])  # Along a unit axis.


class Scales(ABC):
    """Rates and eigenvalues are those of the terms, so in units of the equation's stiffness.

    Each is computed when it is first read: `softest` takes a dense solve over all the boxes, which
    a stored solution never needs.
    """

    @property
    @abstractmethod
    def gap(self) -> float:
        """About the distance between the lowest eigenvalues."""

    @property
    @abstractmethod
    def smoothing(self) -> float:
        """About the least rate at which fine details decay."""

    @property
    @abstractmethod
    def softest(self) -> float:
        """About the lowest eigenvalue, plus the model's pace. It errs on the low side."""

    @property
    @abstractmethod
    def usual_softest(self) -> float:
        """What `softest` would be on the bounding box, with walls and uniform coefficients."""

    @property
    def lowest_eigenvalue(self) -> float | None:
        """The lowest eigenvalue of the symmetric terms against M, if it has a closed form."""
        return 0.0 if self.is_conservative else None

    @property
    def weakness(self) -> float:
        """How many times more closely than usual a nearly singular system must be iterated.

        An error in the softest mode leaves a residual that is smaller by this factor.
        """
        return max(1.0, self.usual_softest / (USUAL_RANGE * max(self.softest, ROUNDING)))

    @property
    def is_slow(self) -> bool:
        """Whether the preconditioner of a train's local solves suits the terms poorly."""
        return False

    @property
    @abstractmethod
    def rounding_error(self) -> float:
        """The relative error that float64 leaves in any solution: the softest mode magnifies it."""

    @property
    def cancellation(self) -> float:
        """The size of the weights that cancel each other in the operator's entries."""
        return 0.0

    @property
    @abstractmethod
    def fit_error(self) -> float:
        """The relative error that the fits of a kernel and of coefficients leave in a solution."""

    def fit_error_beside_a_lift(self, share: float) -> float:
        """`fit_error`, if the unknown's norm is this share of the solution's."""
        return self.fit_error

    @property
    def is_steep_at_walls(self) -> bool:
        """Whether a solution leaves the boundary with an infinite gradient."""
        return False

    @property
    def is_smooth_at_calm_walls(self) -> bool:
        """Whether elements need no grading towards a wall that has no data near it, and no layer.

        That holds for a density under a Laplacian, and it halves the number of functions.
        """
        return False

    def fit_error_beside_walls(self, distances: Tensor) -> Tensor:
        """`fit_error` for u less the offset, at (N,) distances from such a boundary."""
        return torch.zeros_like(distances)

    @property
    @abstractmethod
    def potentials(self) -> list[Separated]:
        """The reaction on each box if it varies, and else nothing."""

    @abstractmethod
    def dispersion(self, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """Rising wave numbers along a unit axis from zero, and what each adds to an eigenvalue."""

    @property
    @abstractmethod
    def is_conservative(self) -> bool:
        """Whether A takes constants to zero."""

    @property
    def keeps_mass(self) -> bool:
        """Whether A u has no integral for any u. A need not take constants to zero."""
        return False

    @property
    @abstractmethod
    def zero_modes(self) -> int:
        """The number of groups of boxes that nothing drains. Each has the eigenvalue zero."""

    @property
    def reacting_boxes(self) -> set[int]:
        """The numbers of the boxes in which a reaction that varies is not zero."""
        sizes = [norm(potential) for potential in self.potentials]
        return {box for box, size in enumerate(sizes) if size > LEAST_ERROR * max(sizes)}


def parabola(curvature: float, bound: float) -> tuple[np.ndarray, np.ndarray]:
    """The `dispersion` of a symbol that starts as curvature · ξ² and levels off at a bound."""
    energies = curvature * WAVES**2
    kept = max(3, int((energies < SATURATED * bound).sum()))
    return WAVES[:kept], energies[:kept]
