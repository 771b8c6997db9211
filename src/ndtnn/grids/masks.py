"""Masks of a lattice's nodes and cells, in its shape. Cell j lies between the nodes j and j + 1."""

import torch
from torch import Tensor

from ndtnn.grids.convolution import Convolution, crossed
from ndtnn.grids.lattice import Lattice
from ndtnn.linalg.sparse import components


def shifted(lattice: Lattice, values: Tensor, axis: int, step: int, fill: float = 0) -> Tensor:
    """Each node's neighbour at a `step` of ±1, which is `fill` past a closed end."""
    values = values.roll(-step, axis)
    if axis not in lattice.periodic:
        values.select(axis, -1 if step > 0 else 0).fill_(fill)
    return values


def dilated(lattice: Lattice, nodes: Tensor) -> Tensor:
    """The nodes that share a cell with one of these."""
    for axis in range(lattice.dim):
        nodes = nodes | shifted(lattice, nodes, axis, 1) | shifted(lattice, nodes, axis, -1)
    return nodes


def within(lattice: Lattice, nodes: Tensor, distance: float) -> Tensor:
    """The nodes within a distance of these, in the same shape as they are given."""
    counts = [
        min(int(distance / h), n) for h, n in zip(lattice.spacings, lattice.sizes, strict=True)
    ]
    squares = [
        (h * torch.arange(-count, count + 1, device=nodes.device).double()).square()
        for h, count in zip(lattice.spacings, counts, strict=True)
    ]
    ball = torch.stack(torch.broadcast_tensors(*crossed(squares))).sum(0) <= distance**2
    return Convolution.of_stencil(lattice, ball.double())(nodes.double()) > 0.5


def corner_counts(lattice: Lattice, nodes: Tensor) -> Tensor:
    """For each cell, how many of its corners are among the nodes."""
    counts = nodes.to(torch.int8)
    for axis, size in enumerate(lattice.sizes):
        counts = counts + counts.roll(-1, axis)
        counts = counts if axis in lattice.periodic else counts.narrow(axis, 0, size - 1)
    return counts


def cell_counts(lattice: Lattice, cells: Tensor) -> Tensor:
    """For each node, how many of the cells around it are among these."""
    counts = cells.to(torch.int8)
    for axis in range(lattice.dim):
        if axis not in lattice.periodic:
            counts = torch.cat([counts, torch.zeros_like(counts.narrow(axis, 0, 1))], axis)
        counts = counts + counts.roll(1, axis)
    return counts


def strides(lattice: Lattice) -> Tensor:
    """(d,): what a step along each axis adds to a node's number."""
    sizes = torch.tensor(lattice.sizes, device=lattice.device)
    return sizes.prod() // sizes.cumprod(0)


def indices(lattice: Lattice, numbers: Tensor) -> Tensor:
    """(…,) numbers of nodes -> their (…, d) indices along the axes."""
    return numbers[..., None] // strides(lattice) % numbers.new_tensor(lattice.sizes)


def positions(lattice: Lattice, steps: Tensor) -> Tensor:
    """(…, d) indices, whole or not -> points."""
    origin, spacings = (
        torch.tensor(own, dtype=torch.float64, device=steps.device)
        for own in (lattice.origin, lattice.spacings)
    )
    return origin + steps * spacings


def neighbours(lattice: Lattice, numbers: Tensor, steps: Tensor) -> Tensor:
    """(B,) nodes and (S, d) steps -> the (B, S) nodes there, or −1 past a closed end."""
    found, is_off = numbers.new_zeros(()), numbers.new_zeros((), dtype=torch.bool)
    for axis, own in enumerate(indices(lattice, numbers).T):
        moved, size = own[:, None] + steps[:, axis], lattice.sizes[axis]
        if axis not in lattice.periodic:
            is_off = is_off | (moved < 0) | (moved >= size)
        found = found * size + moved % size
    return found.masked_fill(is_off, -1)


def pieces(lattice: Lattice, nodes: Tensor) -> Tensor:
    """(N,) labels from 0 up, the same for nodes that a path along the axes joins; −1 for others."""
    numbers = torch.arange(nodes.numel(), device=nodes.device).view(lattice.sizes)
    nodes = nodes.view(lattice.sizes)
    edges = []
    for axis in range(lattice.dim):
        is_joined = nodes & shifted(lattice, nodes, axis, 1)
        edges.append(torch.stack([numbers[is_joined], numbers.roll(-1, axis)[is_joined]]))
    first, second = torch.cat(edges, 1)
    roots = components(first, second, nodes.numel())
    labels = torch.full_like(roots, -1)
    labels[nodes.flatten()] = roots[nodes.flatten()].unique(return_inverse=True)[1]
    return labels
