"""The trains that sweeps start from: a guess from the load, or the lowest products for modes.

A sweep changes one axis at a time, so it cannot reach a well or a box that lies apart from the
block along several axes. In a search for modes, each of those needs a start of its own.
"""

import copy
import heapq
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ndtnn.adaptivity.budget import LOAD, Budget
from ndtnn.clock import Deadline
from ndtnn.equations.cells import constant_on_cells
from ndtnn.equations.scales import LEAST_ERROR
from ndtnn.formats.train.enrichment import with_rank
from ndtnn.problem.domain import Box
from ndtnn.spaces.landscape import Basin, Landscape
from ndtnn.spaces.products import Products, overlap, self_consistent
from ndtnn.spaces.space import Space
from ndtnn.systems.base import System
from ndtnn.tensors.algebra import add, normalised
from ndtnn.tensors.cores import as_train, kept_rank
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.quadrature import common_grid
from ndtnn.tensors.separated import Separated

if TYPE_CHECKING:
    from ndtnn.formats.train.train import Train

FIRST_RANK = 8  # Half as much goes beside the products of modes, for what couples their axes.
RELAXING_SWEEPS = 8
SAME_BASIN = 0.7  # Two lowest products with a larger overlap lead to the same mode.
SPARE_WEIGHT = 1e-3  # Of the frames' spare directions, which give way first if rank is short.
DEPENDENT = 1e-9  # Products share most of their factors, and so leave singular values of zero.

Cores = list[Tensor]
Sum = dict[int, Cores]  # A function, as its trains in some of the summands' spaces.


def first_guess(train: "Train", rank: int) -> list[Cores]:
    """For each summand, the mesher's guess, with random directions up to a rank."""
    rank, guesses = min(rank, train.max_rank or rank), []
    for space in train.space.summands:
        if train.guide_is_guess:  # Without an energy, random directions could spoil it.
            guesses.append(with_rank(space, space.project(train.guide.whole), 1, train.random))
            continue
        cores = train.mesher.guess(space)
        if train.equation.scales.weakness > 1 and len(train.equation.cells) > 1:
            cores = space.project(_with_steps(train, space.function(cores)))
        guesses.append(with_rank(space, cores, rank, train.random))
    return guesses


def warm_start(train: "Train", start: Piecewise, guesses: list[Cores]) -> list[Cores]:
    """For each summand, its share of a function. Zero has no frames, and takes the guesses'.

    A function that does not vanish on the walls has frames of so much energy that a source in u may
    have no state but zero in them. So they also span the function smoothed, and the lowest product.
    """
    if not start.norm():
        return [[0 * first, *rest] for first, *rest in guesses]
    left, starts = Piecewise([start.joined(LOAD * train.tolerance)]), []
    for space, spare in zip(train.space.summands, guesses, strict=True):
        own = space.project(replace(left.parts[0], cores=as_train(left.parts[0].cores)))
        gains = [(axis.softness / axis.softness.max())[:, None] for axis in space.axes]
        smoothed = [gain**2 * core for gain, core in zip(gains, own, strict=True)]
        lowest = [(gain == 1).to(gain.dtype)[None] for gain in gains]
        functions = [with_rank(space, cores, 1, train.random) for cores in (own, smoothed, lowest)]
        block, *frames = as_block(functions, spare, train.max_rank or math.inf)
        starts.append([block[0], *frames])
        if train.patches:
            left = left.minus(Piecewise([space.function(own)]), train.tolerance)
    return starts


def _with_steps(train: "Train", guess: Separated) -> Separated:
    """A box that is barely held needs a constant of its own, which no residual would lead to."""
    ones, guess = constant_on_cells(train.equation.cells, guess.device).parts, normalised(guess)
    heights = (1 + train.random.fork("levels").uniform(len(ones))).tolist()
    steps = Piecewise(list(map(Separated.times, ones, heights))).joined(LEAST_ERROR)
    grid = common_grid(guess.grid, steps.grid)
    return add(guess.on(grid), steps.on(grid).times(guess.scale))


def lowest_start(
    train: "Train", one_mode: System, budget: Budget, deadline: Deadline
) -> list[Cores]:
    """For each summand, a block of the lowest products in all basins."""
    spares = first_guess(train, FIRST_RANK // 2)

    def blocks(functions: list[Sum]) -> list[Cores]:
        return [
            as_block([own.get(number) for own in functions], spare, train.max_rank or math.inf)
            for number, spare in enumerate(spares)
        ]

    def relaxed(function: Sum) -> Sum:
        single = copy.copy(train)
        single.count = 1
        single.assign(blocks([function]))
        for _ in range(RELAXING_SWEEPS):
            if not (half := single.half_sweep(one_mode, budget, False, deadline, finish=False)):
                return function
            if half.change < budget.truncation and not single.turned:
                break
        return {number: [own[0][0], *own[1:]] for number, own in enumerate(single.summands())}

    return blocks(_lowest_products(train, relaxed, deadline))


def _lowest_products(
    train: "Train", relaxed: Callable[[Sum], Sum], deadline: Deadline
) -> list[Sum]:
    """The lowest products. With several basins, each one's lowest comes `relaxed` too.

    A product suits some basins far better than others, so products alone would rank them wrongly.
    """
    assert train.landscape
    found: list[tuple[int, Products]] = []
    for part, start in _starts(train.space.summands, train.patches, train.landscape):
        known = [products.lowest for own, products in found if own == part]
        if found and (deadline.passed or any(overlap(start, own) > SAME_BASIN for own in known)):
            continue
        stiff, mass = train.space.summand_operators(part)
        products = self_consistent(stiff, mass, start, train.equation.scales.gap)
        if all(overlap(products.lowest, own) <= SAME_BASIN for own in known):
            found.append((part, products))
    merged = heapq.merge(*(_rising(*basin) for basin in found), key=lambda pair: pair[0])
    functions = [function for _, function in islice(merged, train.count)]
    for basin in found if len(found) > 1 else ():
        functions += [] if deadline.passed else [relaxed(next(_rising(*basin))[1])]
    return functions


def as_block(functions: Sequence[Cores | None], spare: Cores, most: float) -> Cores:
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
    spaces: Sequence[Space], patches: Sequence[Box], landscape: Landscape
) -> Iterator[tuple[int, list[Tensor]]]:
    """For each basin and each part of the space that holds it, a product that lies in the basin."""
    is_held = landscape.equation.boundary.is_enclosed
    for basin in sorted(landscape.basins, key=lambda basin: basin.floor):
        if not patches:
            yield 0, _bump(spaces[0], basin, basin.box, is_held)
        point = basin.point or [(low + high) / 2 for low, high in basin.box]
        for part, patch in enumerate(patches):
            if all(low <= x <= high for x, (low, high) in zip(point, patch, strict=True)):
                yield part, _bump(spaces[part], basin, patch, is_held)


def _bump(space: Space, basin: Basin, box: Box, is_held: bool) -> list[Tensor]:
    """The factors of a smooth function on a box: a Gaussian in the basin's well, if it has one."""
    factors = []
    for axis, (eigenbasis, (low, high)) in enumerate(zip(space.axes, box, strict=True)):
        x = eigenbasis.basis.panels.nodes
        logs = eigenbasis.basis.panels.mask((low, high)).log()
        if basin.point:
            logs -= ((x - basin.point[axis]) / basin.oscillators[axis].width).square() / 2
        window = (math.pi * (x - low) / (high - low)).sin() if is_held else 1
        factors.append(eigenbasis.dual @ (window * (logs - logs.max()).exp()))
    return factors
