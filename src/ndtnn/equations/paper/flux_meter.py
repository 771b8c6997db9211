"""The fluxes over each step in time, as polynomials: each rule's pull on u, less its data's push.

A wall magnifies any gap between u and its datum by a/δ. So u is read before it is rounded for
storage, and the data are the step's own polynomials, which are what u follows.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ndtnn.equations.cells import constant_on_cells
from ndtnn.equations.fluxes import StepLoads, StepSources, pushes
from ndtnn.equations.paper.fluxes import Share, shares_of
from ndtnn.equations.paper.model import PaperModel
from ndtnn.equations.right_hand_side import Load
from ndtnn.tensors.algebra import inner
from ndtnn.tensors.cores import as_train, transfer
from ndtnn.tensors.quadrature import Panels, legendre
from ndtnn.tensors.separated import Separated


class SmoothedFluxes:
    """The `FluxMeter` of the paper's model, for so many `rules`."""

    def __init__(self, model: PaperModel, loads: Sequence[Load], rules: int) -> None:
        pulling = [share for share in shares_of(model, loads) if share.pulls]
        self.rules, self._pulls = rules, [*_images(model, pulling)]
        boxes = constant_on_cells(model.domain.unit_boxes, loads[0].fit.surrogate.cores[0].device)
        self._ones = [replace(one, cores=as_train(one.cores)) for one in boxes.parts]

    def __call__(
        self,
        polynomials: Sequence[Separated],
        loads: StepLoads,
        inertia: Tensor,
        sources: StepSources = (),
    ) -> Tensor:
        pulled = inertia.new_zeros(self.rules, len(inertia))
        for pull in self._pulls:
            pulled[pull.rule] += pull.inner(polynomials[pull.cell])
        for rule, nodes, values in sources:
            if rule is not None:
                pulled[rule] -= sum(nodes.tested(values, one) for one in self._ones)
        return pulled - pushes(loads)


def inflows(model: PaperModel, loads: Sequence[Load], rules: int) -> tuple[float, ...]:
    """The push of each rule's data, in the problem's own units."""
    pushed = [0.0] * rules
    for push in _images(model, [share for share in shares_of(model, loads) if not share.pulls]):
        pushed[push.rule] += inner(push.function, Separated.one(push.function.grid))
    return tuple(pushed)


@dataclass(frozen=True, eq=False)
class _Image:
    """A share's convolution with K, on one cell."""

    cell: int
    rule: int
    function: Separated
    _moments: dict[int, tuple[Panels, Tensor]] = field(default_factory=dict)

    def inner(self, u: Separated) -> Tensor:
        """The (j,) integrals against u's functions. What depends on u's mesh alone is kept."""
        overlap = u.cores[0].new_ones(1, 1)
        for axis, (panels, core) in enumerate(zip(u.grid, self.function.cores, strict=True)):
            known = self._moments.get(axis)
            if not (
                known and known[0].order == panels.order and known[0].edges.equal(panels.edges)
            ):
                known = self._moments[axis] = panels, self._against_nodes(axis, panels)
            overlap = transfer(overlap, core, known[1] @ u.bases[axis] @ u.cores[axis])
        return overlap[0] * (self.function.scale * u.scale)

    def _against_nodes(self, axis: int, panels: Panels) -> Tensor:
        """(m, n): an axis's m functions, integrated against each node's Lagrange polynomial."""
        own = self.function.axis_functions[axis]
        fine = own.panels.merged(panels, panels.interval)
        values, owners = own.on(fine) * fine.weights[:, None], panels.find(fine.nodes)
        low, high = panels.edges[owners], panels.edges[owners + 1]
        polynomials = legendre(2 * (fine.nodes - low) / (high - low) - 1, panels.order)
        moments = values.new_zeros(len(panels.edges) - 1, values.shape[1], panels.order)
        moments.index_add_(0, owners, values[:, :, None] * polynomials[:, None])
        return torch.einsum("pmk,kn->mpn", moments, panels.rule.transform).flatten(1)


def _images(model: PaperModel, shares: Sequence[Share]) -> Iterator[_Image]:
    smoother, rules = model.smoother, {id(share.density): share.rule for share in shares}
    densities = [share.density for share in shares]
    for cell, near in smoother.near(model.cells, densities).items() if shares else ():
        for density in near:
            image = smoother.convolved(density, smoother.grid(model.cells[cell], [density]))
            scale = math.prod(model.domain.extents, start=image.scale * model.stiffness)
            function = Separated(image.grid, image.bases, as_train(image.cores), scale)
            yield _Image(cell, rules[id(density)], function)
