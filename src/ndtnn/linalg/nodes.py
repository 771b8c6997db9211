"""Quadrature nodes, at which a source that depends on u meets a pencil's space."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from torch import Tensor

from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.separated import Separated


class Nodes(ABC):
    """Q points of the domain, or of one rule's faces. The space has n coefficients.

    Points, widths and integrals are in the problem's own units.
    """

    slack: Tensor | float = 0.0  # As `Instants.slack`, for the errors of the space at each node.

    @abstractmethod
    def points(self) -> Tensor:
        """(Q, d). Only a source that depends on x asks for them."""

    @abstractmethod
    def values(self, block: Tensor) -> Tensor:
        """(k, n) -> (k, Q)."""

    @abstractmethod
    def values_of(self, function: Piecewise) -> Tensor:
        """(Q,): those of any function on the equation's cells, such as a lift."""

    @abstractmethod
    def load(self, values: Tensor) -> Tensor:
        """(k, Q) -> (k, n): what such a source or Neumann value adds to b, over the stiffness."""

    @abstractmethod
    def tested(self, values: Tensor, v: Separated) -> Tensor:
        """(k, Q) -> (k,): the integrals of their loads against a train v, which need not be in the
        space. Its box is the bounding box, or any box if the equation smooths its data."""

    @abstractmethod
    def integral(self, values: Tensor) -> Tensor:
        """(k, Q) -> (k,)."""

    @abstractmethod
    def smoothed(self, values: Tensor, width: float, target: "Nodes") -> Tensor:
        """(k, Q) -> (k, Q′): ∫ γ_width(x − y) values(y) dy, for the target's points x.

        Only the domain's nodes are asked for this. The Gaussian wraps around periodic axes.
        """


NodesOf = Callable[[int | None], Nodes]  # A rule's number, or None for the domain -> its nodes.
