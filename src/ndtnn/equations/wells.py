"""The wells of a potential: its local minima, and its profiles along the axes through each."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.cores import advance, as_train, flip
from ndtnn.tensors.random import Random
from ndtnn.tensors.separated import Separated

STARTS = 96  # A well that attracts a twentieth of them is missed once in a hundred times.
ROUGH_SWEEPS, FINE_SWEEPS = 3, 30
SAMPLES = 257  # Evenly along a line, beside the fit's nodes.
ZOOM, MOST_ZOOMS = 8, 10  # Each zoom samples so many times more closely around the minima.
MOST_MINIMA = 64  # On one line.
ALIKE = 1e-9  # Of the potential's range: a smaller difference is rounding.

# From an axis and lengths along it, the least rise of the potential that a mode could feel there.
Felt = Callable[[int, np.ndarray], np.ndarray]


class Profile(NamedTuple):
    """A potential along one axis, less its least value there, at rising places."""

    places: np.ndarray
    rises: np.ndarray


class Well(NamedTuple):
    point: list[float]
    floor: float
    profiles: list[Profile]


def wells_of(potential: Separated, felt: Felt, random: Random) -> list[Well]:
    """The deepest first. Wells that have the same profiles, as in a sum over the axes, are one."""
    points = random.inside(potential.cores[0].new_tensor(potential.box), STARTS)
    for _ in range(ROUGH_SWEEPS):
        for axis, functions in _lines_through(potential, points):
            points[:, axis] = functions.panels.nodes[functions.values.argmin(0)]
    points = points[potential(points).argsort()]
    shapes = torch.cat([functions.values for _, functions in _lines_through(potential, points)]).T
    noise, wells = ALIKE * float(shapes.abs().max()), []
    while len(points):
        wells.append(_descended(potential, points[:1].clone(), felt))
        is_other = (shapes - shapes[0]).abs().amax(1) > noise
        is_other &= _barriers(potential, points[0], points) > noise
        points, shapes = points[is_other], shapes[is_other]
    return wells


def _lines_through(u: Separated, points: Tensor) -> Iterator[tuple[int, AxisFunctions]]:
    """Axis by axis, u along the lines through (N, d) points, which may be moved along each."""
    cores, bases = as_train(u.cores), u.axis_functions
    after = [points.new_ones(len(points), 1)]
    for axis in range(len(cores) - 1, 0, -1):
        after.append(advance(after[-1], bases[axis](points[:, axis]), flip(cores[axis])))
    before = u.scale * after[0]
    for axis, (core, basis) in enumerate(zip(cores, bases, strict=True)):
        weights = torch.einsum("na,amb,nb->mn", before, core, after.pop())
        yield axis, AxisFunctions(basis.panels, basis.values @ weights)
        before = advance(before, basis(points[:, axis]), core)


def _barriers(u: Separated, lowest: Tensor, points: Tensor) -> Tensor:
    """By how much u rises again on the straight way from each of (N, d) points to the lowest."""
    shares = torch.linspace(0, 1, 4 * ZOOM + 1, dtype=points.dtype, device=points.device)
    values = u(torch.lerp(points[:, None], lowest, shares[:, None]).flatten(0, 1))
    values = values.view(len(points), -1)
    ends = values.cummin(1).values.maximum(values.flip(1).cummin(1).values.flip(1))
    return (values - ends).amax(1)


def _descended(u: Separated, point: Tensor, felt: Felt) -> Well:
    """Move a (1, d) point to the lowest place on each axis in turn, while that gains anything."""
    for _ in range(FINE_SWEEPS):
        profiles, is_settled = [], True
        for axis, line in _lines_through(u, point):
            places, values = _sampled(line, partial(felt, axis))
            best, floor = places[values.argmin()], values.min()
            gain, step = float(line(point[:, axis])) - floor, abs(best - float(point[0, axis]))
            is_settled &= bool(gain <= felt(axis, np.array(step)))
            profiles.append(Profile(places, values - floor))
            point[0, axis] = best
        if is_settled:
            break
    return Well(point[0].tolist(), float(floor), profiles)


def _sampled(
    line: AxisFunctions, felt: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Places and values, crowded towards each minimum until no mode could feel what is between."""
    low, high = line.interval
    places = np.union1d(np.linspace(low, high, SAMPLES), line.panels.nodes.tolist())
    offsets = np.geomspace(1 / ZOOM**2, 1, 3 * ZOOM) * ZOOM / 2
    offsets = np.concatenate([-offsets, offsets])
    for zoom in range(MOST_ZOOMS + 1):
        values = np.array(line(line.values.new_tensor(places))[:, 0].tolist())
        around, beside = np.pad(values, 1, "reflect"), np.pad(places, 1, "edge")
        widths, rises = beside[2:] - beside[:-2], np.maximum(around[2:], around[:-2]) - values
        is_minimum = values <= np.minimum(around[2:], around[:-2])
        sharp = np.flatnonzero(is_minimum & (rises > felt(widths)))
        sharp = sharp[values[sharp].argsort()[:MOST_MINIMA]]
        if zoom == MOST_ZOOMS or not sharp.size:
            break
        closer = places[sharp, None] + widths[sharp, None] * offsets
        places = np.union1d(places, closer.clip(low, high))
    return places, values
