"""The data of a problem, as functions that the solver may sample and nothing more."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ndtnn.errors import InputError
from ndtnn.problem.domain import describe_point
from ndtnn.problem.formula.evaluate import differentiate, evaluate
from ndtnn.problem.formula.landmarks import Landmarks, find_landmarks
from ndtnn.problem.formula.products import Term, expand
from ndtnn.problem.formula.tree import Node, number
from ndtnn.tensors.random import Random

POINTS_AT_ONCE = 16384


class Univariate(NamedTuple):
    """weight · (the `order`-th derivative of a formula in one variable)."""

    node: Node = number(1)
    order: int = 0
    weight: float = 1.0

    def __call__(self, x: Tensor) -> Tensor:
        dim = 1 + max(self.node.axes, default=0)
        jet = differentiate(self.node, x[:, None].expand(-1, dim), self.order)
        parts = [[jet.value], jet.first.values(), jet.second.values()][self.order]
        return self.weight * sum(parts, torch.zeros_like(x))


Product = list[Univariate]


@dataclass(frozen=True, eq=False)
class Datum(ABC):
    """A source or a boundary value. `name` says where the user wrote it.

    A *normal* is ±(axis + 1) on the face whose outward normal is ±e_axis, and 0 in the volume.
    """

    name: str

    def __call__(self, points: Tensor, normals: Tensor) -> Tensor:
        """(N, d) points and their (N,) normals -> (N,) finite values."""
        chunks = zip(points.split(POINTS_AT_ONCE), normals.split(POINTS_AT_ONCE), strict=True)
        values = torch.cat([self.values(*chunk) for chunk in chunks])
        if not values.isfinite().all():
            raise self.not_finite(points[~values.isfinite()][0])
        return values

    def not_finite(self, point: Tensor) -> InputError:
        return InputError(
            f"{self.name} is not finite at {describe_point(point)}; "
            "change it, or leave that point out of the domain"
        )

    @abstractmethod
    def values(self, points: Tensor, normals: Tensor) -> Tensor: ...

    def products(self, normal: int, dim: int) -> list[Product] | None:
        """The datum on one face, or in the volume, as a sum of products, if it is one."""
        return None

    def landmarks(self, bounds: Tensor, random: Random) -> Landmarks:
        """Points of the box at which the datum may have features too narrow to be sampled."""
        return find_landmarks(number(0), bounds, random)


@dataclass(frozen=True, eq=False)
class Formula(Datum):
    node: Node

    def values(self, points: Tensor, normals: Tensor) -> Tensor:
        return evaluate(self.node, points)

    def products(self, normal: int, dim: int) -> list[Product] | None:
        terms = expand(self.node)
        if terms is None:
            return None
        return [product for term in terms for product in self._products(term, normal, dim)]

    def landmarks(self, bounds: Tensor, random: Random) -> Landmarks:
        return find_landmarks(self.node, bounds, random)

    def _products(self, term: Term, normal: int, dim: int) -> list[Product]:
        return [_product(term, dim)]


@dataclass(frozen=True, eq=False)
class DerivedSource(Formula):
    """−Δu + κu for the formula u."""

    reaction: float

    def values(self, points: Tensor, normals: Tensor) -> Tensor:
        jet = differentiate(self.node, points, order=2)
        parts = [self.reaction * jet.value, *(-entry for entry in jet.second.values())]
        zero = torch.zeros_like(jet.value)
        source, size = sum(parts, zero), sum((part.abs() for part in parts), zero)
        # A harmonic u leaves only rounding noise, which no surrogate could fit.
        return torch.where(source.abs() < 1e-13 * size, zero, source)

    def _products(self, term: Term, normal: int, dim: int) -> list[Product]:
        curvatures = [_product(term, dim, axis, order=2, weight=-1) for axis in term.factors]
        return [*curvatures, _product(term, dim, weight=self.reaction)]


@dataclass(frozen=True, eq=False)
class DerivedFlux(Formula):
    """∂u/∂n for the formula u."""

    def values(self, points: Tensor, normals: Tensor) -> Tensor:
        gradient = points.new_zeros(points.shape[::-1])
        for axis, slope in differentiate(self.node, points, order=1).first.items():
            gradient[axis] = slope
        return normals.sign() * gradient.gather(0, normals.abs()[None] - 1)[0]

    def _products(self, term: Term, normal: int, dim: int) -> list[Product]:
        axis, side = abs(normal) - 1, math.copysign(1, normal)
        return [_product(term, dim, axis, order=1, weight=side)] if axis in term.factors else []


@dataclass(frozen=True, eq=False)
class PythonFunction(Datum):
    """A user's function of an (N, d) NumPy array."""

    function: Callable[[Any], Any]

    def values(self, points: Tensor, normals: Tensor) -> Tensor:
        if not len(points):
            return points[:, 0]
        result = self.function(points.cpu().numpy().copy())
        values = np.asarray(result.detach().cpu() if isinstance(result, Tensor) else result)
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


def _product(term: Term, dim: int, axis: int = 0, order: int = 0, weight: float = 1) -> Product:
    """The term, with its factor on one axis differentiated and weighted."""
    product = [Univariate()] * dim
    for index, node in term.factors.items():
        product[index] = Univariate(node)
    product[axis] = Univariate(product[axis].node, order, weight)
    product[0] = product[0]._replace(weight=product[0].weight * term.coefficient)
    return product
