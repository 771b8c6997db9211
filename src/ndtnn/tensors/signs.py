"""Whether a function has one sign, as far as a cheap test can tell."""

import torch

from ndtnn.tensors.cores import as_train
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.random import Random
from ndtnn.tensors.separated import Separated

POINTS = 256
FAINT = 1e-2  # Of the function. So much may have the other sign, as the ripples of a fit do.


def has_one_sign(u: Piecewise) -> bool:
    """Random points show it in few dimensions. In many they miss a peak, but marginals do not."""
    total, random = sum(u.integrals()), Random(0, u.device)
    if not total:
        return False
    for part in u.parts:
        values = part(random.inside(part.cores[0].new_tensor(part.box), POINTS))
        if (values * total).min() < -FAINT * abs(total) * max(u.norm(), float(values.abs().max())):
            return False
    return sum(map(_largest_marginal, u.parts)) <= (1 + FAINT) * abs(total)


def _largest_marginal(u: Separated) -> float:
    """The largest ∫ |∫ u over all other axes| of any axis."""
    cores = as_train(u.cores)
    means = [p.weights @ b @ core for p, b, core in zip(u.grid, u.bases, cores, strict=True)]
    after = [cores[0].new_ones(1)]
    for mean in means[:0:-1]:
        after.append(mean @ after[-1])
    before, sizes = u.scale * after[0], []
    for panels, basis, core, mean in zip(u.grid, u.bases, cores, means, strict=True):
        sizes.append(panels.weights @ (basis @ (before @ (core @ after.pop()))).abs())
        before = before @ mean
    return float(torch.stack(sizes).max())
