"""What a matrix with errors in its columns determines, and what it leaves open."""

import math

import torch
from torch import Tensor

SIGNIFICANT = 3  # Times an error: what is smaller than that may be the error alone.
ROUNDING = 1e-12  # No column is known more closely, relative to its norm.


class InexactMatrix:
    """An (N, P) matrix J with N ≥ P, without the directions that its errors could account for.

    `errors` has the norm of each column's error. The singular value decomposition is that of J in
    units of them, so the rank does not depend on the units of the columns.
    """

    def __init__(self, matrix: Tensor, errors: Tensor) -> None:
        errors = errors.maximum(ROUNDING * matrix.norm(dim=0))
        self.errors = errors.where(errors > 0, 1.0)
        left, values, right = torch.linalg.svd(matrix / self.errors, full_matrices=False)
        self.sharpness = float(values[-1])  # The least singular value, over its error.
        self.rank = rank = int((values > SIGNIFICANT).sum())
        self.truncated = (left[:, :rank] * values[:rank]) @ right[:rank] * self.errors
        self.pseudo_inverse = (right[:rank].T / values[:rank]) @ left[:, :rank].T
        self.null_space = right[rank:].T  # (P, P − rank), orthonormal in units of the errors.
        # The errors tilt the null space by so much towards each axis. Some axis is nearer than the
        # limit to any direction.
        tilts = SIGNIFICANT * self.pseudo_inverse.norm(dim=1)
        limit = 0.5 / math.sqrt(len(errors))
        self.is_open = self.null_space.norm(dim=1) > tilts.clamp(ROUNDING, limit)
        self.pseudo_inverse /= self.errors[:, None]

    @property
    def is_idle(self) -> Tensor:
        """Which columns may be nothing but their errors."""
        return self.truncated.norm(dim=0) <= SIGNIFICANT * self.errors

    @property
    def deviations(self) -> Tensor:
        """√diag (JᵀJ)⁻¹, which is infinite for an unknown that J leaves open."""
        return self.pseudo_inverse.norm(dim=1).masked_fill(self.is_open, math.inf)
