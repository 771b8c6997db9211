"""A solution on a uniform grid. Its function, and each of a family's, is on the nodes' `Line`."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor

from ndtnn.errors import InputError
from ndtnn.grids.choice import RECONSTRUCTIONS
from ndtnn.grids.discretisation import Reconstruction
from ndtnn.grids.function import Given, GridFunction, Zero
from ndtnn.grids.line import nodal_values
from ndtnn.grids.model import GridModel
from ndtnn.grids.shape import Shape
from ndtnn.problem.domain import Domain
from ndtnn.results.families import Family, ModeFamily
from ndtnn.results.solution import Metrics, Solution, stored_family
from ndtnn.tensors.piecewise import Piecewise


@dataclass(frozen=True, eq=False)
class Setting:
    """All that turns nodal values into a function, without the problem."""

    shape: Shape
    reconstruction: Reconstruction
    given: Given
    volume: float
    delta: float | None

    @classmethod
    def of(cls, model: GridModel, given: Given) -> "Setting":
        shape, volume = model.problem.shape, model.line.volume
        return cls(shape, model.grid.reconstruction, given, volume, model.delta)

    @classmethod
    def from_state(cls, state: Mapping[str, Any], device: torch.device) -> "Setting":
        state = apply_to_collection(state, Tensor, lambda tensor: tensor.to(device))
        kind = {own.kind: own for own in (*RECONSTRUCTIONS, Zero)}[state["kind"]]
        return cls(
            Shape.from_state(state["shape"], device),
            kind.from_state(state["reconstruction"], device),
            Given.from_state(state["given"], device),
            state["volume"],
            state["delta"],
        )

    def state(self) -> dict[str, Any]:
        return {
            "shape": self.shape.state(),
            "kind": self.reconstruction.kind,
            "reconstruction": self.reconstruction.state(),
            "given": self.given.state(),
            "volume": self.volume,
            "delta": self.delta,
        }


class GridSolution(Solution):
    """It has no equation: a lattice's coefficients are read from the problem, and not stored."""

    key = "grid"

    def __init__(
        self,
        setting: Setting,
        function: Piecewise | Family,
        metrics: Metrics,
        member: float | None = None,
    ) -> None:
        """Of a family it is one `member`: by default the last time, or the first mode."""
        self._setting, self._family, self._member = setting, None, None
        if not isinstance(function, Piecewise):
            self._family, self._member = function, function.default if member is None else member
            function = function.function(self._member)
        self._function, self.metrics, self._last = function, metrics, None
        family = self._family
        self._is_one_mode = isinstance(family, ModeFamily) and self._member != family.default

    @classmethod
    def _from_state(cls, state: Mapping[str, Any], device: torch.device) -> "GridSolution":
        function = stored_family(state) or Piecewise.from_state(state["function"])
        setting = Setting.from_state(state[cls.key], device)
        return cls(setting, function.to(device), state["metrics"], state["member"])

    @property
    def delta(self) -> float | None:
        return self._setting.delta

    def integral(self, t: float | None = None) -> float:
        return self._setting.volume * sum(self._at(t)._function.integrals())

    @property
    def _domain(self) -> Domain:
        return self._setting.shape.domain

    @property
    def _periodic(self) -> tuple[int, ...]:
        return self._setting.shape.periodic

    @cached_property
    def _reconstructed(self) -> GridFunction:
        setting = self._setting
        given = setting.given.at(self._member)
        return GridFunction(setting.reconstruction, nodal_values(self._function), given)

    def _located(self, points: Tensor, slack: Tensor) -> tuple[Tensor, Tensor]:
        is_finite = points.isfinite().all(1)
        inside = is_finite.clone()
        most = float(slack.nan_to_num().max()) if len(points) else 0.0
        inside[is_finite] = self._setting.shape.contains(points.detach()[is_finite], most)
        return points, inside

    def _values(self, points: Tensor) -> Tensor:
        return self._reconstructed(points)

    def _gradient(self, points: Tensor) -> Tensor:
        return self._reconstructed.gradient(points)

    @property
    def _smoothed(self) -> Any:
        raise InputError("'smoothed' is not served on a grid; evaluate the solution itself")

    @property
    def _residual(self) -> Any:
        raise InputError(
            "'residual' is not served on a grid, whose equation holds only at its nodes; "
            "see metrics['error_estimate'], or give probes"
        )

    def _state(self) -> dict[str, Any]:
        kept = self._family or self._function
        key = self._family.key if self._family else "function"
        state = {self.key: self._setting.state(), key: kept.state(), "member": self._member}
        return dict(apply_to_collection(state, Tensor, Tensor.cpu))

    def _sibling(self, member: float) -> "GridSolution":
        assert self._family
        return GridSolution(self._setting, self._family, self.metrics, member)

    def _to(self, device: torch.device) -> "GridSolution":
        if device == self._function.device:
            return self
        return self._from_state(self._state() | {"metrics": self.metrics}, device)


def reconstructed(solution: Solution, member: float | None = None) -> GridFunction:
    """A grid's solution at a time, or one of its modes, as a function that checks no points."""
    assert isinstance(solution, GridSolution)
    return (solution if member is None else solution._sibling(member))._reconstructed


def shape_of(solution: Solution) -> Shape | None:
    """None unless the solution is on a grid."""
    return solution._setting.shape if isinstance(solution, GridSolution) else None
