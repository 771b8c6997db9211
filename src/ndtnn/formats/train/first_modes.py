"""The trains that a search for modes starts from: the lowest products in every basin.

A pass changes one axis at a time, so it cannot reach a well or a box that lies apart from the
block along several axes. Each of those needs a start of its own.
"""

import heapq
import math
from collections.abc import Callable, Iterator, Sequence
from itertools import islice

import torch
from torch import Tensor

from ndtnn.clock import Deadline
from ndtnn.equations.equation import Continuity
from ndtnn.formats.train.spaces import Spaces
from ndtnn.problem.domain import Box
from ndtnn.spaces.landscape import Basin, Landscape
from ndtnn.spaces.products import Products, overlap, self_consistent
from ndtnn.spaces.space import Space
from ndtnn.tensors.cores import kept_rank

SAME_BASIN = 0.7  # Two lowest products with a larger overlap lead to the same mode.
SPARE_WEIGHT = 1e-3  # Of the frames' spare directions, which give way first if rank is short.
DEPENDENT = 1e-9  # Products share most of their factors, and so leave singular values of zero.

Train = list[Tensor]
Sum = dict[int, Train]  # A function, as its trains on some of a space's parts.


def first_modes(
    spaces: Spaces,
    patches: Sequence[Box],
    landscape: Landscape,
    count: int,
    relaxed: Callable[[Sum], Sum],
    deadline: Deadline,
) -> list[Sum]:
    """The `count` lowest products. With several basins, each one's lowest comes `relaxed` too.

    A product suits some basins far better than others, so products alone would rank them wrongly.
    """
    found: list[tuple[int, Products]] = []
    for part, start in _starts(spaces, patches, landscape):
        known = [products.lowest for own, products in found if own == part]
        if found and (deadline.passed or any(overlap(start, own) > SAME_BASIN for own in known)):
            continue
        products = self_consistent(*spaces.operators(part), start, landscape.equation.gap)
        if all(overlap(products.lowest, own) <= SAME_BASIN for own in known):
            found.append((part, products))
    merged = heapq.merge(*(_rising(*basin) for basin in found), key=lambda pair: pair[0])
    functions = [function for _, function in islice(merged, count)]
    for basin in found if len(found) > 1 else ():
        functions += [] if deadline.passed else [relaxed(next(_rising(*basin))[1])]
    return functions


def as_block(functions: Sequence[Train | None], spare: Train, most: float) -> Train:
    """One train whose first core, (k, 1, m, r), counts the functions. None stands for zero.

    Its other cores are orthonormal, of rank up to `most`, and also span those of a `spare` train.
    """
    trains = [spare, *(train for train in functions if train)]
    tails, cores = [spare[0].new_ones(1, 1)] * len(trains), list[Tensor]()
    for axis in range(len(spare) - 1, 0, -1):
        rows = [(train[axis] @ tail).flatten(1) for train, tail in zip(trains, tails, strict=True)]
        _, sizes, frame = torch.linalg.svd(
            torch.cat([SPARE_WEIGHT * rows[0], *rows[1:]]), full_matrices=False
        )
        frame = frame[: int(min(kept_rank(sizes, DEPENDENT), most))]
        cores.insert(0, frame.unflatten(1, (spare[axis].shape[1], -1)))
        tails = [own @ frame.T for own in rows]
    firsts = iter([train[0] @ tail for train, tail in zip(trains, tails, strict=True)])
    zero = torch.zeros_like(next(firsts))
    return [torch.stack([next(firsts) if train else zero for train in functions]), *cores]


def _rising(part: int, products: Products) -> Iterator[tuple[float, Sum]]:
    for value, factors in products.rising():
        yield value, {part: [factor[None, :, None] for factor in factors]}


def _starts(
    spaces: Spaces, patches: Sequence[Box], landscape: Landscape
) -> Iterator[tuple[int, list[Tensor]]]:
    """For each basin and each part of the space that holds it, a product that lies in the basin."""
    is_held = landscape.equation.continuity is Continuity.EVERYWHERE
    for basin in sorted(landscape.basins, key=lambda basin: basin.floor):
        if not patches:
            yield 0, _bump(spaces.parts[0], basin, basin.box, is_held)
        point = basin.point or [(low + high) / 2 for low, high in basin.box]
        for part, patch in enumerate(patches):
            if all(low <= x <= high for x, (low, high) in zip(point, patch, strict=True)):
                yield part, _bump(spaces.parts[part], basin, patch, is_held)


def _bump(space: Space, basin: Basin, box: Box, is_held: bool) -> list[Tensor]:
    """The factors of a smooth function on a box: a Gaussian in the basin's well, if it has one."""
    factors = []
    for axis, (modes, (low, high)) in enumerate(zip(space.axes, box, strict=True)):
        x = modes.basis.panels.nodes
        logs = modes.basis.panels.mask((low, high)).log()
        if basin.point:
            logs -= ((x - basin.point[axis]) / basin.oscillators[axis].width).square() / 2
        window = (math.pi * (x - low) / (high - low)).sin() if is_held else 1
        factors.append(modes.dual @ (window * (logs - logs.max()).exp()))
    return factors
