"""How far outside the domain an exterior that varies in space is felt.

That depends on the datum as well as on the kernel: under a Gaussian of width σ, exp(kx) acts from
around kσ² away. So the datum is sampled on rays that leave the bounding box along each axis, and
weighed by the rate of the jumps that land there.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import torch

from ndtnn.equations.jumps.radial_kernels import RadialSymbol
from ndtnn.equations.jumps.symbol_fit import GaussianSum
from ndtnn.errors import InputError
from ndtnn.problem.data import ENTRIES_AT_ONCE, Datum
from ndtnn.problem.domain import Box, Domain
from ndtnn.problem.operators import Gaussian, OperatorPart, Radial
from ndtnn.tensors.quadrature import Interval
from ndtnn.tensors.random import Random

RATIO = 1.08  # Between the distances of neighbouring samples on a ray.
RAYS = 32  # In all, but at least one from each face.
JUMPS = 2048  # Sampled ones.
LAST_DIGIT = 1e-17  # Of the whole effect: a smaller part of it is lost in float64.
STEEP = 100  # A datum that grows by this factor needs its digits relative to its local size.


@dataclass(frozen=True, eq=False)
class Surroundings:
    """The exterior `datum` as the jumps of some Gaussians and kernels feel it.

    `interval` is that of a run in time. Jumps from beyond `box` add at most a relative `tolerance`
    to a solution whose operator has about the lowest eigenvalue `stiffness`.
    """

    datum: Datum
    domain: Domain
    periodic: Sequence[int]
    parts: Sequence[OperatorPart]
    interval: Interval | None
    stiffness: float
    tolerance: float
    random: Random

    @cached_property
    def box(self) -> Box:
        reaches = (self._distances[self._reaches] * self._is_face).reshape(-1, 2).tolist()
        axes = zip(self.domain.bounds, reaches, strict=True)
        return tuple((low - below, high + above) for (low, high), (below, above) in axes)

    @cached_property
    def size(self) -> float:
        """The datum's mean size where the jumps that leave the domain land, on its largest side."""
        return self._landed_on(self._within_reach)

    @property
    def amplification(self) -> float:
        """How many times larger `size` is than the datum beside the domain."""
        return max(self._growth_aside, self.size / self._beside)

    @property
    def is_steep(self) -> bool:
        return bool(self._within_reach.max() > STEEP * self._beside)

    @property
    def left_out(self) -> float:
        """The relative error that comes from the jumps that land beyond `box`."""
        rows = np.arange(len(self._reaches))
        return float(self._effects[rows, self._reaches].sum()) / self.stiffness

    def difference(self, fit: GaussianSum, closer: GaussianSum) -> float:
        """The relative change in a solution between two fits of the kernels, from their tails.

        Jumps of length z act on a layer that is z deep, which resists with the symbol at 1/z.
        """
        tails = (_gaussian_tails(own.weights, own.times, self._distances) for own in (fit, closer))
        misfits = np.diff(np.subtract(*tails), append=0)
        growth = (np.maximum.accumulate(self._within_reach, 1) / self._beside - 1).clip(min=0)
        growth[self._is_beyond] = -1
        waves = self._distances.clip(min=self._distances[1]) ** -2
        changes = self._is_face[:, None] * growth @ (misfits / (self.stiffness + closer(waves)))
        return self._growth_aside * float(np.abs(changes).sum())

    @cached_property
    def _is_face(self) -> np.ndarray:
        """(2d,): the ends of a periodic axis are not."""
        return np.repeat(~np.isin(np.arange(self.domain.dim), self.periodic), 2)

    @cached_property
    def _distances(self) -> np.ndarray:
        """From a face: zero, and then from well below the usual jump to the longest."""
        shortest, longest = self._usual.min(), self._usual.max() * 1e9
        count = math.ceil(math.log(10 * longest / shortest, RATIO))
        distances = np.concatenate([[0], np.geomspace(shortest / 10, longest, count)])
        # The last distance is one that no jump passes: a narrow Gaussian's may end just before it.
        return distances[: self._rates_beyond(distances).any(0).sum() + 1]

    @cached_property
    def _landing(self) -> np.ndarray:
        """(2d, distances): the rate of the jumps from each face that end before the next one."""
        return -np.diff(self._rates_beyond(self._distances), append=0)

    def _landed_on(self, sizes: np.ndarray) -> float:
        """The mean of (2d, distances) sizes over a face's jumps, on the face that feels most."""
        return float((sizes * self._landing).sum(1).max() / self._landing.sum(1).max())

    @cached_property
    def _sizes(self) -> np.ndarray:
        """(2d, distances): the datum's largest size on each face's rays. It may not be finite."""
        dim, random = self.domain.dim, self.random
        bounds, starts = self._box[:dim], random.inside(self._box, max(1, RAYS // (2 * dim)))
        distances = bounds.new_tensor(self._distances)
        places = (bounds[..., None] + torch.stack([-distances, distances])).flatten(0, 1)
        at_once = max(1, ENTRIES_AT_ONCE // (starts.numel() * len(distances)))
        sizes = []
        for faces in torch.arange(2 * dim, device=random.device).split(at_once):
            points = starts.expand(len(faces), len(distances), -1, -1).clone()
            points[faces - faces[0], :, :, faces // 2] = places[faces, :, None]
            sizes.append(self._at(points.flatten(0, 2)).view(points.shape[:3]).amax(2))
        return np.array(torch.cat(sizes).tolist())

    @cached_property
    def _box(self) -> torch.Tensor:
        """The domain's bounds, and those of the time if the datum depends on it."""
        is_timed = self.interval is not None and self.datum.is_timed(self.domain.dim)
        bounds = [*self.domain.bounds, *[self.interval] * is_timed]
        return torch.tensor(bounds, dtype=torch.float64, device=self.random.device)

    def _at(self, points: torch.Tensor) -> torch.Tensor:
        dim = self.domain.dim
        points[:, :dim] = self.domain.wrapped(points[:, :dim], self.periodic)
        with np.errstate(all="ignore"):
            return self.datum.values(points, points.new_zeros(len(points), dtype=torch.int64)).abs()

    @cached_property
    def _growth_aside(self) -> float:
        """A jump moves along all the axes, and so meets more of a growing datum than a ray does."""
        dim, random = self.domain.dim, self.random.fork("jumps")
        points = random.inside(self._box, JUMPS)
        points[:, :dim] += points.new_tensor(self._usual.max(0)) * random.normal(JUMPS, dim)
        landed = float(self._at(points).nan_to_num(posinf=0).mean())
        return max(1.0, landed / self._beside) if dim > 1 else 1.0

    @cached_property
    def _beside(self) -> float:
        """The datum's size within a usual jump of the domain; if it is zero there, further out."""
        sizes = np.nan_to_num(self._sizes, posinf=0)
        near = sizes[:, self._distances <= self._usual.min()]
        return float(near.mean() or self._landed_on(sizes) or 1.0)

    @cached_property
    def _effects(self) -> np.ndarray:
        """(2d, distances): the load from each distance on, over the datum's size beside the domain.

        A ray may miss a peak, so the datum counts as at least that large everywhere.
        """
        sizes = np.where(self._is_known, self._sizes, 0).clip(min=self._beside) / self._beside
        return self._growth_aside * np.cumsum((sizes * self._landing)[:, ::-1], 1)[:, ::-1]

    @cached_property
    def _is_known(self) -> np.ndarray:
        return np.logical_and.accumulate(np.isfinite(self._sizes), 1)

    @cached_property
    def _reaches(self) -> np.ndarray:
        """For each face, the number of the distance from which on the datum is negligible."""
        effects, last = self._effects, self._is_known.sum(1) - 1
        allowed = self.tolerance * self.stiffness / len(effects)
        reaches = (effects > np.maximum(allowed, LAST_DIGIT * effects[:, :1])).sum(1).clip(min=1)
        # A datum that overflows, or outlasts the kernel, while its effect is still felt.
        is_growing = self._sizes[np.arange(len(last)), last] > STEEP * self._beside
        if (is_growing & (reaches >= last)).any():
            raise InputError(
                f"{self.datum.name} grows too fast away from the domain: the integral of the "
                "kernel times it is not finite, or hardly so; cut it off, as with min(..., 1000)"
            )
        return np.asarray(reaches.clip(max=len(self._distances) - 1))

    @property
    def _is_beyond(self) -> np.ndarray:
        return np.asarray(np.arange(len(self._distances)) >= self._reaches[:, None])

    @cached_property
    def _within_reach(self) -> np.ndarray:
        return np.where(self._is_beyond, 0, np.nan_to_num(self._sizes, posinf=0))

    @cached_property
    def _kernels(self) -> list[tuple[float, RadialSymbol]]:
        dim, extent = self.domain.dim, max(self.domain.extents)
        radial = (part for part in self.parts if isinstance(part, Radial))
        return [(part.weight, RadialSymbol(part.profile, dim, extent)) for part in radial]

    @property
    def _gaussians(self) -> list[Gaussian]:
        return [part for part in self.parts if isinstance(part, Gaussian)]

    @cached_property
    def _usual(self) -> np.ndarray:
        """(parts, d): the deviation of each part's usual jump along each axis."""
        radial = ([math.sqrt(2 * own.typical_time)] * self.domain.dim for _, own in self._kernels)
        return np.array([*(part.deviations for part in self._gaussians), *radial])

    def _rates_beyond(self, distances: np.ndarray) -> np.ndarray:
        """(2d, distances): the rate of the jumps to each face from beyond each distance."""
        rates = np.zeros((self.domain.dim, 2, len(distances)))
        for part in self._gaussians:
            tails = cache(
                lambda sigma, mean: _gaussian_tails([1], [sigma**2 / 2], distances - mean)
            )
            for own, sigma, shift in zip(rates, part.deviations, part.shift, strict=True):
                own += part.weight * np.array([tails(sigma, shift), tails(sigma, -shift)])
        rates += sum(weight * kernel.beyond(distances) for weight, kernel in self._kernels)
        return np.asarray(rates.reshape(-1, len(distances)) * self._is_face[:, None])


def _gaussian_tails(
    weights: Sequence[float], times: Sequence[float], distances: np.ndarray
) -> np.ndarray:
    scaled = np.divide.outer(distances, 2 * np.sqrt(np.array(times, dtype=float)))
    tails = np.vectorize(math.erfc, otypes=[float])(scaled) / 2
    return np.asarray(tails @ np.array(weights, dtype=float))
