"""From a source's values on a core's fibres, the index set of the next core, and its error."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from ndtnn.formats.train.cross.index_sets import SAMPLES, Extension, IndexSet
from ndtnn.formats.train.cross.nodes import Fibres
from ndtnn.formats.train.cross.regions import RegionAxis
from ndtnn.surrogates.left_indices import PENALTY, maxvol
from ndtnn.tensors.cores import kept_rank, left_singular
from ndtnn.tensors.precision import NOISE
from ndtnn.tensors.random import Random

TINY = torch.finfo(torch.float64).tiny
LARGEST = 1e140  # Sums of squares stay finite.
DEPENDENT = 1e-10  # On one box of a union, or on a face, a train's functions need not differ.


class FibreSurvey:
    """The unknown and then the integrands, each with the norm one, on fibres with their samples.

    In many dimensions a function's norm lies on a tiny share of the volume. So the samples are
    drawn with the density `mass`, the mean of these functions' squares, and are weighed by it.
    """

    def __init__(self, fibres: Fibres, functions: Sequence[Tensor]) -> None:
        self.fibres, self.counts = fibres, [len(own) for own in functions]
        left, right = fibres.left, fibres.right
        values = in_range(torch.cat(list(functions))).mul_(fibres.axis.roots[:, None])
        # Each side's pivots give way to its orthonormal functions, one side at a time.
        by_right = values[..., : right.count] @ right.inverse.T
        squares = _by_left(left, by_right).flatten(1).square().sum(1)
        self.norms = torch.stack([own.sum() for own in squares.split(self.counts)]).sqrt()
        scales = self._each(self.norms.reciprocal().nan_to_num(0, 0))
        self.values, self.by_right = values.mul_(scales), by_right.mul_(scales)
        self.present = max(int(self.norms.count_nonzero()), 1)

    @cached_property
    def mass(self) -> Tensor:
        """(left points, q): integrated over the later axes, and with the nodes' weights."""
        return self.by_right.square().sum((0, 3)) / self.present

    def columns(self, shares: Tensor) -> Tensor:
        """(n·q, j) columns with about the singular values of the integrands, times their shares.

        Half of their weight is on the right pivots, and half on the samples.
        """
        left, right, first = self.fibres.left, self.fibres.right, self.counts[0]
        sampled = _by_left(left, self.values[..., right.count :])
        mass = sampled.square().sum((0, 1, 2)) / self.present
        sampled = sampled[first:] / (SAMPLES * mass).clamp_min(TINY).sqrt()
        both = torch.cat([_by_left(left, self.by_right[first:]), sampled], 3)
        both *= self._each(shares / 2**0.5)[first:]
        return both.permute(1, 2, 0, 3).flatten(0, 1).flatten(1)

    def error(self, shares: Tensor) -> float:
        """What the left pivots miss of the integrands, times their shares, at the left samples."""
        left = self.fibres.left
        exact = self.by_right[:, left.count :]
        found = left.values[left.count :] @ _by_left(left, self.by_right).flatten(2)
        misses = ((found.view(exact.shape) - exact) * self._each(shares))[self.counts[0] :]
        mass = self.mass[left.count :].sum(1).clamp_min(TINY)
        return float((misses.square().sum((0, 2, 3)) / mass).mean().sqrt())

    def _each(self, numbers: Tensor) -> Tensor:
        """One number for each function -> one for each of its instants."""
        counts = torch.tensor(self.counts, device=numbers.device)
        return numbers.repeat_interleave(counts)[:, None, None, None]


def in_range(values: Tensor) -> Tensor:
    """Zero where a source has no value, or a huge one. Newton's method reports that itself."""
    return values.where(values.abs() < LARGEST, 0)


def in_time(count: int, random: Random) -> Tensor:
    """Takes so many instants to two: their mean, and a random sum of their deviations."""
    draws = random.normal(count)
    rows = torch.ones_like(draws) / count, (draws - draws.mean()) / count**0.5
    return torch.stack(rows)[:count]


def trains_frame(left: IndexSet, axis: RegionAxis, core: Tensor) -> Tensor:
    """(n·q, j) orthonormal columns that span the train's functions up to this axis.

    With them in its frame, the cross is exact for a source that is linear in u, however stiff.
    """
    functions = (left.inverse @ left.trial[: left.count]) @ (axis.trial @ core).flatten(1)
    functions = functions.view(left.count, -1, core.shape[2]) * axis.roots[:, None]
    vectors, values = left_singular(functions.flatten(0, 1))
    return vectors[:, : kept_rank(values, DEPENDENT)]


def completed(frame: Tensor, columns: Tensor, allowed: float, most: int, random: Random) -> Tensor:
    """An orthonormal frame with up to `most` more columns, to leave `allowed` of the `columns`."""
    if not (count := min(most, len(frame) - frame.shape[1])):
        return frame
    if count + SAMPLES < columns.shape[1]:
        columns = (
            columns @ random.normal(columns.shape[1], count + SAMPLES) / (count + SAMPLES) ** 0.5
        )
    least = max(allowed, NOISE * float(columns.norm()))
    vectors, values = left_singular(columns.addmm(frame, frame.T @ columns, alpha=-1))
    count = min(count, int((values.square().flip(0).cumsum(0) > least**2).sum()))
    return torch.linalg.qr(torch.cat([frame, vectors[:, :count]], 1)).Q if count else frame


def extension(
    left: IndexSet, axis: RegionAxis, frame: Tensor, mass: Tensor | None, random: Random
) -> Extension:
    """Pivots for an (n·q, n′) frame by maxvol, and samples by any `FibreSurvey.mass`."""
    frame, count = frame.unflatten(0, (left.count, -1)), left.count
    parents = left.values / left.values.norm(dim=1, keepdim=True).clamp_min(TINY)
    rows = (parents @ frame.flatten(1)).unflatten(1, frame.shape[1:])
    lengths = rows.square().sum(2)
    mass = lengths if mass is None else mass / left.values.square().sum(1, keepdim=True)
    # The best pivots are extreme ones. Over many axes they would stray to where u has no digits.
    typical = (mass / lengths).nan_to_num(0, 0)[:count].clamp_min(NOISE) ** (PENALTY / 2)
    chosen = maxvol((rows[:count] * typical[..., None]).flatten(0, 1))
    sums = (mass[count:].nan_to_num(0, 0) + TINY * axis.roots.square()).cumsum(1)
    drawn = (sums < random.uniform(SAMPLES, 1) * sums[:, -1:]).sum(1)
    samples, nodes = torch.arange(count, count + SAMPLES, device=chosen.device), len(axis.roots)
    places = torch.cat([chosen % nodes, drawn])
    return Extension(frame / axis.roots[:, None], torch.cat([chosen // nodes, samples]), places)


def _by_left(left: IndexSet, values: Tensor) -> Tensor:
    """(k, left points, …) -> (k, n, …) coefficients."""
    return (left.inverse @ values[:, : left.count].flatten(2)).unflatten(2, values.shape[2:])
