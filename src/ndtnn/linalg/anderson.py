"""Anderson's acceleration of a fixed-point iteration x ← g(x). On a linear map it is GMRES."""

import numpy as np
from torch import Tensor

RIDGE = 1e-12  # Of the residuals' cosines, which may be dependent to rounding.


class Anderson:
    """Remembers the last `depth` images, for vectors like this one."""

    def __init__(self, like: Tensor, depth: int) -> None:
        self._images, self._residuals = like.new_empty(2, depth, like.numel())
        self._gram, self._count = np.zeros((depth, depth)), 0

    def mixed(self, image: Tensor, residual: Tensor) -> Tensor:
        """The next x, from g(x) and g(x) − x ≠ 0: the images' mixture with the least residual."""
        row, self._count = self._count % len(self._gram), self._count + 1
        self._images[row], self._residuals[row] = image.flatten(), residual.flatten()
        overlaps = (self._residuals[: self._count] @ residual.flatten()).tolist()
        gram = self._gram[: self._count, : self._count]
        gram[row], gram[:, row] = overlaps, overlaps
        scales = gram.diagonal() ** -0.5
        cosines = scales * gram * scales[:, None] + RIDGE * np.eye(len(gram))
        weights = scales * np.linalg.solve(cosines, scales)
        mixture = image.new_tensor(weights / weights.sum()) @ self._images[: self._count]
        return mixture.view(image.shape)
