"""Anderson's acceleration of a fixed-point iteration x ← g(x). On a linear map it is GMRES."""

import math

import numpy as np
import torch
from torch import Tensor

RIDGE = 1e-12  # It is added to the residuals' cosines, since the residuals may be dependent.


class Anderson:
    """Remembers the last `depth` images g(x), which have the shape of `like`."""

    def __init__(self, like: Tensor, depth: int) -> None:
        self._images, self._residuals = like.new_empty(2, depth, like.numel())
        self._gram, self._count, self._shape = np.zeros((depth, depth)), 0, like.shape

    def add(self, x: Tensor, image: Tensor) -> float:
        """Returns the length of the residual g(x) − x."""
        row, self._count = self._count % len(self._gram), self._count + 1
        self._images[row] = image.flatten()
        residual = torch.sub(image.flatten(), x.flatten(), out=self._residuals[row])
        overlaps = (self._residuals[: self._count] @ residual).tolist()
        self._gram[row, : self._count] = self._gram[: self._count, row] = overlaps
        return math.sqrt(overlaps[row])

    def mixed(self) -> Tensor:
        """The next x: the mixture of images with the least residual. No residual may be zero."""
        gram = self._gram[: self._count, : self._count]
        scales = gram.diagonal() ** -0.5
        cosines = scales * gram * scales[:, None] + RIDGE * np.eye(len(gram))
        weights = scales * np.linalg.solve(cosines, scales)
        shares = self._images.new_tensor(weights / weights.sum())
        return (shares @ self._images[: self._count]).view(self._shape)
