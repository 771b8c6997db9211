"""Where a datum lives: in a box, or on some of that box's faces."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ndtnn.problem.domain import Box, Face
from ndtnn.tensors.measure import Density
from ndtnn.tensors.quadrature import Panels
from ndtnn.tensors.random import Random

BINS = 512  # On each axis, for drawing from a density.


class Sites(NamedTuple):
    """(N, d) points with their (N,) normals: ±(axis + 1) on a face, 0 in the volume."""

    points: Tensor
    normals: Tensor

    def take(self, index: Tensor | slice) -> "Sites":
        return Sites(self.points[index], self.normals[index])

    def joined(self, *others: "Sites") -> "Sites":
        return Sites(*(torch.cat(parts) for parts in zip(self, *others, strict=True)))


@dataclass(frozen=True)
class Region:
    """The faces of `box` with the given normals; the box itself if the only normal is 0.

    `is_timed` says that the box's last axis is t. `is_steep` says that the datum spans many orders
    of magnitude in the region, and must be accurate where it is small too. The solution
    feels a datum with `slack` so many times less than usual. Under a `density`, points are drawn
    from it, and a fit is accurate in its norm.
    """

    box: Box
    normals: tuple[int, ...] = (0,)
    is_timed: bool = field(default=False, repr=False, compare=False)
    is_steep: bool = field(default=False, repr=False, compare=False)
    slack: float = field(default=1.0, repr=False, compare=False)
    density: Density | None = field(default=None, repr=False, compare=False)

    @classmethod
    def of_faces(cls, faces: Sequence[Face]) -> list["Region"]:
        """The faces, grouped by the box that they bound."""
        groups: dict[Box, list[int]] = {}
        # Hashing a box costs O(d), and its 2d faces come in a row.
        for _, run in groupby(faces, lambda face: id(face.host)):
            alike = list(run)
            groups.setdefault(alike[0].host, []).extend(f.side * (f.axis + 1) for f in alike)
        return [cls(box, tuple(normals)) for box, normals in groups.items()]

    @property
    def dim(self) -> int:
        return len(self.box)

    @property
    def is_volume(self) -> bool:
        return self.normals == (0,)

    @property
    def in_space(self) -> "Region":
        return Region(self.box[:-1], self.normals) if self.is_timed else self

    def is_time(self, axis: int) -> bool:
        return self.is_timed and axis + 1 == self.dim

    def each_face(self) -> list["Region"]:
        return [replace(self, normals=(normal,)) for normal in self.normals]

    def ends(self, axis: int) -> list[int]:
        """The normals of the region's faces across one axis."""
        return list(self._ends.get(axis, ()))

    @cached_property
    def _ends(self) -> dict[int, list[int]]:
        ends: dict[int, list[int]] = {}
        for normal in self.normals:
            ends.setdefault(abs(normal) - 1, []).append(normal)
        return ends

    @cached_property
    def _corners(self) -> np.ndarray:
        return np.array(self.box, dtype=np.float64)

    def sides(self, axis: int) -> tuple[int, ...]:
        """`ends`, as −1 for the low face and +1 for the high one."""
        return tuple(1 if normal > 0 else -1 for normal in self.ends(axis))

    def position(self, normal: int) -> float:
        return self.box[abs(normal) - 1][normal > 0]

    def varies(self, axis: int) -> bool:
        """Whether any part of the region extends along the axis."""
        return len(self.ends(axis)) < len(self.normals)

    def bounds(self, device: torch.device) -> Tensor:
        """(d, 2) bounds; a single face is flat."""
        bounds = torch.tensor(self._corners, device=device)
        if len(self.normals) == 1 and not self.is_volume:
            bounds[abs(self.normals[0]) - 1] = self.position(self.normals[0])
        return bounds

    def place(self, points: Tensor, normals: Tensor) -> Sites:
        """Move each point of the box onto the face that its normal names."""
        if self.is_volume:
            return Sites(points, normals)
        axes = (normals.abs() - 1).clamp_min(0)
        ends = points.new_tensor(self._corners)[axes, (normals > 0).long()]
        moved = torch.where(normals[:, None] == 0, points.gather(1, axes[:, None]), ends[:, None])
        return Sites(points.scatter(1, axes[:, None], moved), normals)

    def spread(self, points: Tensor) -> Sites:
        """Deal the points out over the faces in turn."""
        normals = torch.tensor(self.normals, device=points.device)
        normals = normals.repeat(math.ceil(len(points) / len(normals)))
        return self.place(points, normals[: len(points)])

    def sample(self, count: int, random: Random) -> Sites:
        return self.spread(self.draw(self.bounds(random.device), count, random))

    def draw(self, bounds: Tensor, count: int, random: Random) -> Tensor:
        """(count, d) random points within (d, 2) bounds."""
        if not self.density:
            return random.inside(bounds, count)
        steps = torch.linspace(0, 1, BINS + 1, dtype=bounds.dtype, device=bounds.device)
        corners = bounds.new_tensor(self._corners)
        edges = torch.lerp(corners[:, :1], corners[:, 1:], steps)
        heights = [self.density(axis, Panels(own, 1)) for axis, own in enumerate(edges)]
        masses = torch.stack(heights).cumsum(1)
        bins = torch.searchsorted(masses / masses[:, -1:], random.uniform(self.dim, count))
        return torch.lerp(
            bounds[:, 0], bounds[:, 1], (bins.T + random.uniform(count, self.dim)) / BINS
        )

    def roots(self, axis: int, panels: Panels) -> Tensor:
        """(n, 1): the square root of an axis's density at the nodes."""
        heights = self.density(axis, panels) if self.density else torch.ones_like(panels.nodes)
        return heights.sqrt()[:, None]

    def __str__(self) -> str:
        if self.is_volume:
            return "the volume"
        if len(self.normals) > 1:
            return f"{len(self.normals)} faces"
        return f"x{abs(self.normals[0])} = {self.position(self.normals[0]):g}"
