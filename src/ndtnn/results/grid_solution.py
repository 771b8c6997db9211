"""A solution on a uniform grid. Its function, and each of a family's, is on the nodes' `Line`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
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
from ndtnn.grids.smoothing import SmoothedOnGrid
from ndtnn.problem.domain import Domain
from ndtnn.results.families import Family, ModeFamily
from ndtnn.results.solution import NOT_SMOOTHED, Differentiable, Metrics, Solution
from ndtnn.results.stored_parts import stored_family
from ndtnn.tensors.piecewise import Piecewise


@dataclass(frozen=True, eq=False)
class Setting:
    """All that turns nodal values into a function, without the problem."""

    shape: Shape
    reconstruction: Reconstruction
    given: Given
    volume: float
    delta: float | None
    sigma: float | None = None  # Of the paper's kernel.
    # What the lattice's equations leave at the nodes, for each volume: by time, mode, or None.
    residuals: Mapping[float | None, Tensor] = field(default_factory=dict)

    @classmethod
    def of(cls, model: GridModel, given: Given) -> "Setting":
        shape, kernel = model.problem.stated_shape, model.problem.kernel
        numbers = model.line.volume, model.delta, kernel.sigma if kernel else None
        return cls(shape, model.grid.reconstruction, given, *numbers)

    @classmethod
    def from_state(cls, state: Mapping[str, Any], device: torch.device) -> "Setting":
        state = apply_to_collection(state, Tensor, lambda tensor: tensor.to(device))
        kinds: list[type[Reconstruction]] = [*RECONSTRUCTIONS, Zero]
        kind = {own.kind: own for own in kinds}[state["kind"]]
        return cls(
            Shape.from_state(state["shape"], device),
            kind.from_state(state["reconstruction"], device),
            Given.from_state(state["given"], device),
            state["volume"],
            state["delta"],
            state["sigma"],
            state["residuals"],
        )

    @cached_property
    def on(self) -> Callable[[torch.device], "Setting"]:
        """Each device's copy is made once, since a shape is surveyed anew there."""
        return cache(partial(Setting.from_state, self.state()))

    def state(self) -> dict[str, Any]:
        return {
            "shape": self.shape.state(),
            "kind": self.reconstruction.kind,
            "reconstruction": self.reconstruction.state(),
            "given": self.given.state(),
            "volume": self.volume,
            "delta": self.delta,
            "sigma": self.sigma,
            "residuals": dict(self.residuals),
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

    def _integral(self) -> float:
        u = self._evaluated
        found = u.reconstruction.integral(u.values, u.given)
        return self._setting.volume * sum(self._function.integrals()) if found is None else found

    @property
    def _domain(self) -> Domain:
        return self._setting.shape.domain

    @property
    def _periodic(self) -> tuple[int, ...]:
        return self._setting.shape.periodic

    @cached_property
    def _evaluated(self) -> GridFunction:
        setting = self._setting
        given = setting.given.at(self._member)
        reconstruction = setting.reconstruction
        if isinstance(self._family, ModeFamily) and self._member:
            reconstruction = reconstruction.for_mode(self._family.values[int(self._member) - 1])
        return GridFunction(reconstruction, nodal_values(self._function), given)

    def _located(self, points: Tensor, slack: Tensor) -> tuple[Tensor, Tensor]:
        """A point far beyond the boxes must not lend its slack to the others."""
        inside = self._domain.locate(points, slack)[1]
        if len(rows := inside.nonzero()[:, 0]):
            most = float(slack[rows].norm(dim=1).max())
            inside[rows] = self._setting.shape.contains(points[rows], most)
        return points, inside

    def _per_length(self, gradient: Tensor) -> Tensor:
        return gradient

    @cached_property
    def _smoothed(self) -> Differentiable:
        if not (sigma := self._setting.sigma):
            raise InputError(NOT_SMOOTHED)
        return SmoothedOnGrid(self._evaluated, self._setting.shape, sigma)

    @property
    def _residual(self) -> Any:
        if (nodal := self._setting.residuals.get(self._member)) is None:
            raise InputError("on a grid, 'residual' is kept only for the final time; leave t out")
        u = self._evaluated
        return lambda _, points: replace(u, values=nodal, given=0 * u.given)(points)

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
        kept = (self._family or self._function).to(device)
        return GridSolution(self._setting.on(device), kept, self.metrics, self._member)


def keep_residuals(solution: GridSolution, integrals: Mapping[float | None, Tensor]) -> None:
    """From their integrals against the nodes' hats. The first gives `residual_mean`."""
    setting, first = solution._setting, next(iter(integrals.values()))
    cell = setting.reconstruction.lattice.cell_volume
    residuals = {member: own / cell for member, own in integrals.items()}
    solution._setting = replace(setting, residuals=residuals)
    solution.metrics["residual_mean"] = float(first.abs().sum()) / setting.volume


def reconstructed(solution: Solution, member: float | None = None) -> GridFunction:
    """A grid's solution at a time, or one of its modes, as a function that checks no points."""
    assert isinstance(solution, GridSolution)
    return (solution if member is None else solution._sibling(member))._evaluated


def shape_of(solution: Solution) -> Shape | None:
    """None unless the solution is on a grid."""
    return solution._setting.shape if isinstance(solution, GridSolution) else None
