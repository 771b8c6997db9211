"""A well-conditioned basis of what one axis's features span, or of its continuous part."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.clock import check_time
from ndtnn.problem.boundary import End, Ends
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.quadrature import SAME_EDGE, Interval, legendre

INDEPENDENT = 1e-10  # Sine features are nearly dependent; weaker directions are dropped.


class Frame(NamedTuple):
    basis: AxisFunctions
    dual: Tensor  # (m, n): node values -> the coefficients of their L² projection
    output: Tensor  # (features, m): coefficients -> those of the features
    pieces: list[slice]  # Runs of functions that overlap no others.


def frame_of(features: AxisFunctions, pieces: Sequence[Interval], ends: Ends | None) -> Frame:
    """Each feature is zero outside one piece. For continuity, they are polynomials on panels."""
    if not ends:
        return _orthonormal(features, pieces)
    used = features.values.unflatten(0, (-1, features.panels.order)).any(1).sum(1).tolist()
    basis = local_basis(features, [count - 1 for count in used], ends)
    return Frame(
        basis,
        dual_of(basis),
        dual_of(features) @ basis.values,
        [slice(0, basis.values.shape[1])],
    )


def local_basis(like: AxisFunctions, degrees: Sequence[int], ends: Ends) -> AxisFunctions:
    """Hats and integrated Legendre polynomials, in the order of their places along the axis.

    A panel of degree −1 is a gap. The functions of a short panel stay apart from the others, so
    that no rounding error of their large energy reaches a smooth function.
    """
    panels, columns = like.panels, []
    x = panels.rule.nodes
    sizes = (2 * torch.arange(panels.order, dtype=x.dtype, device=x.device) + 1).sqrt()
    polynomials = legendre(x, panels.order) / sizes

    def column(*parts: tuple[int, Tensor]) -> Tensor:
        check_time()
        values = x.new_zeros(len(degrees), panels.order)
        for panel, shape in parts:
            values[panel] += shape
        return values.flatten()

    # On a periodic axis the last panel is also the one before the first.
    neighbours = [degrees[-1], *degrees] if End.PERIODIC in ends else [-1, *degrees, -1]
    for panel, (before, own) in enumerate(pairwise(neighbours)):
        hat = [(panel - 1, (1 + x) / 2)] * (before >= 0) + [(panel, (1 - x) / 2)] * (own >= 0)
        if len(hat) == 2 or (hat and ends[before >= 0] is End.FREE):
            columns.append(column(*hat))
        bubbles = (polynomials[:, n] - polynomials[:, n - 2] for n in range(2, own + 1))
        columns += [column((panel, bubble)) for bubble in bubbles]
    return AxisFunctions(panels, torch.stack(columns, 1))


def vanishing_outside(basis: AxisFunctions, interval: Interval, is_periodic: bool) -> Tensor:
    """The numbers of a local basis's functions that are zero outside an open interval.

    The interval is as those of `between_walls` are.
    """
    (low, high), panels = interval, basis.panels
    inside = panels.mask(interval) + panels.mask((low - 1, high - 1)) * is_periodic
    is_left_out = basis.values[inside == 0].any(0)
    if not is_periodic:
        is_left_out |= is_hat_at(basis, low) | is_hat_at(basis, high)
    return (~is_left_out).nonzero()[:, 0]


def is_hat_at(basis: AxisFunctions, x: float) -> Tensor:
    """(m,): which of a local basis's functions are not zero at x, if that is an edge."""
    is_there = (basis.panels.edges - x).abs() <= SAME_EDGE
    lows, highs = basis.at_edges()
    return (torch.cat([lows[is_there[:-1]], highs[is_there[1:]]]) > 0.5).any(0)


def dual_of(functions: AxisFunctions) -> Tensor:
    check_time(5 * functions.values.numel() * functions.values.shape[1])
    weighted = functions.values.T * functions.panels.weights
    gram = weighted @ functions.values
    gram += (gram.diagonal() == 0).diag()  # A network pads its smaller axes with zero features.
    return torch.cholesky_solve(weighted, torch.linalg.cholesky(gram))


def _orthonormal(features: AxisFunctions, pieces: Sequence[Interval]) -> Frame:
    bases, outputs = [], []
    values, root = features.values, features.panels.weights.sqrt()[:, None]
    for piece in pieces:
        rows = features.panels.span(piece)
        columns = values[rows].any(0).nonzero()[:, 0]
        check_time(20 * (rows.stop - rows.start) * len(columns) ** 2)
        left, sizes, right = torch.linalg.svd(
            values[rows][:, columns] * root[rows], full_matrices=False
        )
        count = int((sizes > INDEPENDENT * sizes[0]).sum())
        bases.append(values.new_zeros(len(values), count))
        bases[-1][rows] = left[:, :count] / root[rows]
        outputs.append(values.new_zeros(values.shape[1], count))
        outputs[-1][columns] = right[:count].T / sizes[:count]
    ends = [0, *accumulate(basis.shape[1] for basis in bases)]
    basis = replace(features, values=torch.cat(bases, 1))
    dual = basis.values.T * features.panels.weights
    return Frame(basis, dual, torch.cat(outputs, 1), [slice(*pair) for pair in pairwise(ends)])
