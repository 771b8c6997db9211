"""A solution on a lattice, as a function on the problem's domain."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ndtnn.grids.discretisation import Reconstruction
from ndtnn.grids.lattice import Lattice
from ndtnn.linalg.pencil import Map
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.quadrature import Panels


class Given(NamedTuple):
    """`NodalData.given`: the sum of (q, m) profiles, each times its course on the problem's clock.

    Without courses there is one profile, which serves every time and every mode.
    """

    profiles: Tensor
    courses: AxisFunctions | None = None

    @classmethod
    def from_state(cls, state: Mapping[str, Any], device: torch.device) -> "Given":
        if not state["courses"]:
            return cls(state["profiles"].to(device))
        edges, order, values = state["courses"]
        courses = AxisFunctions(Panels(edges.to(device), order), values.to(device))
        return cls(state["profiles"].to(device), courses)

    def state(self) -> dict[str, Any]:
        own = self.courses
        courses = own and [own.panels.edges, own.panels.order, own.values]
        return {"profiles": self.profiles, "courses": courses}

    def at(self, time: float | None) -> Tensor:
        if not self.courses:
            return self.profiles[0]
        return self.courses(self.profiles.new_tensor([time]))[0] @ self.profiles


@dataclass
class Zero(Reconstruction):
    """It stands in where `max_seconds` has left no time for a first lattice."""

    kind = "zero"
    lattice: Lattice

    def __call__(self, values: Tensor, given: Tensor, points: Tensor) -> Tensor:
        return 0 * points[:, 0]

    def state(self) -> dict[str, Any]:
        return self.lattice.state()

    @classmethod
    def from_state(cls, state: Mapping[str, Any], device: torch.device) -> Self:
        return cls(Lattice.from_state(state, device))


@dataclass(frozen=True, eq=False)
class GridFunction:
    """It takes (P, d) points of the domain, in the problem's own coordinates."""

    reconstruction: Reconstruction
    values: Tensor
    given: Tensor

    def __call__(self, points: Tensor) -> Tensor:
        return self.reconstruction(self.values, self.given, points) if len(points) else points[:, 0]

    def gradient(self, points: Tensor) -> Tensor:
        return gradient_of(self, points)


def gradient_of(function: Map, points: Tensor) -> Tensor:
    """(P, d). It can be differentiated again if the points ask for that."""
    is_tracked = points.requires_grad and torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad():
        x = points if is_tracked else points.detach().clone().requires_grad_()
        return torch.autograd.grad(function(x).sum(), x, create_graph=is_tracked)[0]
