"""Functions of one variable, as piecewise polynomials."""

from dataclasses import dataclass, replace

from torch import Tensor

from ndtnn.tensors.quadrature import Interval, Panels


@dataclass(frozen=True, eq=False)
class Lines:
    """m functions, by their (n, m) values at the nodes of `panels`.

    Integrals of them are exact, unless they are `sampled`: then the panels are a quadrature that
    somebody chose, and every integral is its sum.
    """

    panels: Panels
    values: Tensor
    sampled: bool = False

    def __call__(self, x: Tensor) -> Tensor:
        """(N,) -> (N, m)."""
        return self.panels.interpolate(self.values, x)

    def on(self, panels: Panels) -> Tensor:
        """The values at the nodes of other panels."""
        return self.panels.resample(self.values, panels)

    def within(self, interval: Interval) -> "Lines":
        """The functions on an interval whose ends are edges."""
        if interval == self.panels.interval:
            return self
        rows, order = self.panels.span(interval), self.panels.order
        edges = self.panels.edges[rows.start // order : rows.stop // order + 1]
        return replace(self, panels=Panels(edges, order), values=self.values[rows])

    @property
    def interval(self) -> Interval:
        return self.panels.interval
