"""The data of a problem, as functions that the solver may sample and nothing more."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from ndtnn.clock import check_time
from ndtnn.errors import InputError
from ndtnn.problem.domain import Box, describe_point
from ndtnn.problem.formula import factor_trains
from ndtnn.problem.formula.cuts import Cuts
from ndtnn.problem.formula.evaluate import evaluate
from ndtnn.problem.formula.factor_trains import FactorCore
from ndtnn.problem.formula.jets import Jet, differentiate
from ndtnn.problem.formula.landmarks import Landmarks, find_landmarks
from ndtnn.problem.formula.places import Places, find_places, has_many_places, one_variable_parts
from ndtnn.problem.formula.products import expand
from ndtnn.problem.formula.tree import Node, number
from ndtnn.tensors.quadrature import Interval

POINTS_AT_ONCE = 16384
ENTRIES_AT_ONCE = 2**22  # Points times axes.


@dataclass(frozen=True, eq=False)
class Datum(ABC):
    """A source or a boundary value. `name` says where the user wrote it.

    A *normal* is ±(axis + 1) on the face whose outward normal is ±e_axis, and 0 in the volume.
    A datum that depends on time takes it as one more coordinate, after those of the domain.
    """

    guides_the_mesh: ClassVar[bool] = True  # Elements are graded as the panels of its fit are.

    name: str

    def __call__(self, points: Tensor, normals: Tensor) -> Tensor:
        """(N, d) points and their (N,) normals -> (N,) finite values."""
        check_time()
        count = min(POINTS_AT_ONCE, ENTRIES_AT_ONCE // points.shape[1])
        chunks = zip(points.split(count), normals.split(count), strict=True)
        values = torch.cat([self.values(*chunk) for chunk in chunks])
        if not values.isfinite().all():
            raise self.not_finite(points[~values.isfinite()][0])
        return values

    @property
    def is_constant(self) -> bool:
        return False

    def is_timed(self, dim: int) -> bool:
        """Whether it depends on time, in a domain with so many axes."""
        return False

    def varies_in_space(self, dim: int) -> bool:
        return True

    def at_time(self, time: float, dim: int) -> "Datum":
        """A datum as the user wrote it, as a function of the domain's coordinates alone."""
        return self

    def not_finite(self, point: Tensor) -> InputError:
        return InputError(
            f"{self.name} is not finite at {describe_point(point)}; "
            "change it, or leave that point out of the domain"
        )

    @abstractmethod
    def values(self, points: Tensor, normals: Tensor) -> Tensor: ...

    def products(self, normals: Sequence[int], dim: int) -> list[FactorCore] | None:
        """The datum on some faces, or in the volume, as a sum of products, if it is one."""
        return None

    def landmarks(self, box: Box, device: torch.device) -> Landmarks:
        """Points of a box, maybe flat, where the datum may have features too narrow to sample."""
        return Landmarks.none(len(box), device)

    def on_product(self, parts: Sequence[Tensor]) -> Callable[[tuple[Tensor, ...]], "Datum"]:
        """For an index of a product set, a datum that has this one's values at those points.

        The `parts` broadcast together. They are the (axes, …) coordinates before one axis, on it,
        and after it. A datum may share work among such points.
        """
        return lambda _: self

    def places(self, axis: int, interval: Interval, device: torch.device, *, every: bool) -> Places:
        """Its jumps and peaks across an axis: `every` one, or none if the landmarks serve."""
        return Places.none(device)


@dataclass(frozen=True, eq=False)
class Formula(Datum):
    """A formula, or in a subclass something made of its derivatives up to `order`."""

    order: ClassVar[int] = 0

    node: Node
    _found: dict[tuple[Box, torch.device], Landmarks] = field(
        default_factory=dict, init=False, repr=False
    )

    @property
    def is_constant(self) -> bool:
        return not self.node.axes

    def is_timed(self, dim: int) -> bool:
        return dim in self.node.axes

    def varies_in_space(self, dim: int) -> bool:
        return bool(self.node.axes - {dim})

    def at_time(self, time: float, dim: int) -> Datum:
        return Formula(self.name, self.node.fixed(dim, time)) if self.is_timed(dim) else self

    @cached_property
    def train(self) -> factor_trains.FactorTrain | None:
        return expand(self.node)

    def values(self, points: Tensor, normals: Tensor) -> Tensor:
        return evaluate(self.node, points)

    def of_jet(self, jet: Jet) -> Tensor:
        """The datum, from the formula's derivatives: on a face, those along its normal."""
        return jet.value

    def cuts(self, dim: int) -> Cuts | None:
        return Cuts.of(self.node, dim, self.order)

    def products(self, normals: Sequence[int], dim: int) -> list[FactorCore] | None:
        return self.train and self._derived(self.train.spanning(0, dim), normals)

    def landmarks(self, box: Box, device: torch.device) -> Landmarks:
        if (box, device) not in self._found:
            self._found[box, device] = find_landmarks(self.node, box, device)
        return self._found[box, device]

    def places(self, axis: int, interval: Interval, device: torch.device, *, every: bool) -> Places:
        part = one_variable_parts(self.node).get(axis)
        if part and (every or has_many_places(part)):
            return find_places(part, interval, device)
        return Places.none(device)

    def _derived(self, cores: list[FactorCore], normals: Sequence[int]) -> list[FactorCore]:
        return factor_trains.on_faces(cores, normals, self.order) if any(normals) else cores


@dataclass(frozen=True, eq=False)
class DerivedSource(Formula):
    """−Δu + κu for the formula u."""

    order: ClassVar[int] = 2

    reaction: float

    def values(self, points: Tensor, normals: Tensor) -> Tensor:
        return self.of_jet(differentiate(self.node, points, order=2))

    def of_jet(self, jet: Jet) -> Tensor:
        source = self.reaction * jet.value
        size = source.abs()
        for entry in jet.second.values():
            source, size = source - entry, size + entry.abs()
        # A harmonic u leaves only rounding noise, which no surrogate could fit.
        return source.masked_fill(source.abs() < 1e-13 * size, 0)

    def _derived(self, cores: list[FactorCore], normals: Sequence[int]) -> list[FactorCore]:
        return factor_trains.screened_laplacian(cores, self.reaction)


@dataclass(frozen=True, eq=False)
class DerivedHeating(DerivedSource):
    """The same plus capacity · ∂u/∂t, for a formula that depends on time."""

    capacity: float

    def values(self, points: Tensor, normals: Tensor) -> Tensor:
        jet, clock = differentiate(self.node, points, order=2), points.shape[1] - 1
        second = jet.second | {clock: -self.capacity * jet.first[clock]}
        return self.of_jet(jet._replace(second=second))

    def cuts(self, dim: int) -> None:
        return None

    def _derived(self, cores: list[FactorCore], normals: Sequence[int]) -> list[FactorCore]:
        return factor_trains.heat_operator(cores, self.reaction, self.capacity)


@dataclass(frozen=True, eq=False)
class DerivedFlux(Formula):
    """∂u/∂n for the formula u."""

    order: ClassVar[int] = 1

    def values(self, points: Tensor, normals: Tensor) -> Tensor:
        gradient = points.new_zeros(points.shape[::-1])
        for axis, slope in differentiate(self.node, points, order=1).first.items():
            gradient[axis] = slope
        return normals.sign() * gradient.gather(0, normals.abs()[None] - 1)[0]

    def of_jet(self, jet: Jet) -> Tensor:
        return sum(jet.first.values(), torch.zeros_like(jet.value))


@dataclass(frozen=True, eq=False)
class PythonFunction(Datum):
    """A user's function of an (N, d) NumPy array."""

    function: Callable[[Any], Any]

    def values(self, points: Tensor, normals: Tensor) -> Tensor:
        if not len(points):
            return points[:, 0]
        values = as_array(self.function(points.cpu().numpy().copy()))
        if (
            values.shape not in ((), (len(points),), (len(points), 1))
            or values.dtype.kind not in "biuf"
        ):
            raise InputError(
                f"{self.name} returned {values.dtype} values of shape {values.shape} for points of "
                f"shape {tuple(points.shape)}; return one real number for each point"
            )
        return points.new_tensor(values.astype(np.float64).ravel()).expand(len(points))


@dataclass(frozen=True, eq=False)
class TensorFunction(Datum):
    """One of the package's own functions of an (N, d) tensor."""

    function: Callable[[Tensor], Tensor]

    def values(self, points: Tensor, normals: Tensor) -> Tensor:
        return self.function(points)


@dataclass(frozen=True, eq=False)
class Samples:
    """Measured values. Unlike a `Datum`, they exist only at their own points."""

    name: str
    points: np.ndarray
    values: np.ndarray


Coefficient = float | Datum | Samples


def is_written_zero(datum: object) -> bool:
    """Whether it is the number 0, or a formula that reduces to it."""
    return datum == 0 or (isinstance(datum, Formula) and datum.node == number(0))


def as_array(result: Any) -> np.ndarray:
    """What a user's function has returned, which may be a tensor on any device."""
    return np.asarray(result.detach().cpu() if isinstance(result, Tensor) else result)
