"""Where a datum lives: in a box, or on some of that box's faces."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.problem.domain import Box, Face
from ndtnn.tensors.random import Random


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
    """The faces of `box` with the given normals; the box itself if the only normal is 0."""

    box: Box
    normals: tuple[int, ...] = (0,)

    @classmethod
    def of_faces(cls, faces: Sequence[Face]) -> list["Region"]:
        """The faces, grouped by the box that they bound."""
        groups: dict[Box, list[int]] = {}
        for face in faces:
            groups.setdefault(face.host, []).append(face.side * (face.axis + 1))
        return [cls(box, tuple(normals)) for box, normals in groups.items()]

    @property
    def dim(self) -> int:
        return len(self.box)

    @property
    def is_volume(self) -> bool:
        return self.normals == (0,)

    def each_face(self) -> list["Region"]:
        return [Region(self.box, (normal,)) for normal in self.normals]

    def ends(self, axis: int) -> list[int]:
        """The normals of the region's faces across one axis."""
        return [normal for normal in self.normals if abs(normal) == axis + 1]

    def position(self, normal: int) -> float:
        return self.box[abs(normal) - 1][normal > 0]

    def varies(self, axis: int) -> bool:
        """Whether any part of the region extends along the axis."""
        return len(self.ends(axis)) < len(self.normals)

    def bounds(self, device: torch.device) -> Tensor:
        """(d, 2) bounds; a single face is flat."""
        bounds = torch.tensor(self.box, dtype=torch.float64, device=device)
        if len(self.normals) == 1 and not self.is_volume:
            bounds[abs(self.normals[0]) - 1] = self.position(self.normals[0])
        return bounds

    def place(self, points: Tensor, normals: Tensor) -> Sites:
        """Move each point of the box onto the face that its normal names."""
        bounds = points.new_tensor(self.box)
        signed = normals[:, None] / torch.arange(1, self.dim + 1, device=points.device)
        points = torch.where(signed == 1, bounds[:, 1], points)
        return Sites(torch.where(signed == -1, bounds[:, 0], points), normals)

    def spread(self, points: Tensor) -> Sites:
        """Deal the points out over the faces in turn."""
        normals = torch.tensor(self.normals, device=points.device)
        return self.place(
            points, normals.repeat(math.ceil(len(points) / len(normals)))[: len(points)]
        )

    def sample(self, count: int, random: Random) -> Sites:
        return self.spread(random.inside(self.bounds(random.device), count))

    def __str__(self) -> str:
        if self.is_volume:
            return "the volume"
        if len(self.normals) > 1:
            return f"{len(self.normals)} faces"
        return f"x{abs(self.normals[0])} = {self.position(self.normals[0]):g}"
