"""A table of the centres of even cells, which is read as cells if no smooth function fits it."""

import math

import numpy as np
import torch

from ndtnn.problem.cells import Cells
from ndtnn.problem.data import Samples
from ndtnn.problem.domain import Domain
from ndtnn.surrogates.region import Region
from ndtnn.surrogates.samples import table_rows
from ndtnn.surrogates.steps import fit_cells
from ndtnn.surrogates.surrogate import Fit
from ndtnn.tensors.quadrature import Interval

OFF_CENTRE = 0.05  # Of a cell. Tables round their coordinates.
SAME_COORDINATE = 1e-6  # Of the axis, for coordinates that were computed in float32.
HOLES = 100  # A union's rows fill at least one in so many cells of its bounding box.
ORDER = 4  # Differences of this order fall below the first ones from six cells a wave on.
NOTABLE = 1e-2  # Of the values' spread. Smaller differences of that order are rounded digits.
# A fit that misses unseen rows by this share of the step between neighbours knows little more of
# them than the neighbours do.
NO_BETTER = 0.1


def as_cells(table: Samples, region: Region, domain: Domain) -> Cells | None:
    """The table as cells, if it has one row at the centre of each that meets a box or a face.

    The cells are those of an even grid over the bounding box, or over the region. Those without a
    row are NaN.
    """
    rows = table_rows(table, region, domain, torch.device("cpu"))[0]
    points, values = rows.points.numpy(), rows.values.numpy()
    free = [axis for axis in range(region.dim) if region.varies(axis)]
    for bounds in (domain.bounds, region.box):
        low, high = np.array(bounds).T
        own = ((low < points) & (points < high))[:, free].all(1)
        numbers, shape = np.zeros_like(points[own], dtype=np.int64), [1] * region.dim
        for axis in free:
            numbers[:, axis], shape[axis] = _numbered(points[own, axis], bounds[axis])
        if not 1 < math.prod(shape) <= HOLES * len(numbers):
            continue
        cells = Cells(table.name, np.full(shape, math.nan), bounds)
        cells.array[tuple(numbers.T)] = values[own]
        is_consistent = (cells.array[tuple(numbers.T)] == values[own]).all()
        if is_consistent and np.isfinite(cells.array[cells.covering(region.box)]).all():
            return cells
    return None


def is_rough(cells: Cells) -> bool:
    """Whether the values jump or scatter from cell to cell, as no resolved function's do."""
    least = max(_differences(cells, 1), NOTABLE * np.nanstd(cells.array / _peak(cells)))
    return _differences(cells, ORDER) > least


def is_no_better(fit: Fit, cells: Cells) -> bool:
    return fit.error * fit.size / _peak(cells) > NO_BETTER * _differences(cells, 1)


def fit_as_cells(cells: Cells, region: Region, device: torch.device) -> Fit:
    counts = (count for axis, count in enumerate(cells.array.shape) if region.varies(axis))
    return fit_cells(cells, region, device)._replace(
        caveat=f"fits no smooth function, so each row is taken as exact on one of "
        f"{' × '.join(map(str, counts))} cells; write {{cells: array}} if that is meant, or else "
        "smooth the values or give more rows"
    )


def _numbered(coordinates: np.ndarray, interval: Interval) -> tuple[np.ndarray | int, int]:
    """Each coordinate's cell, and the number of cells; or no cells, if these are not centres."""
    unit = (coordinates - interval[0]) / (interval[1] - interval[0])
    gaps = np.diff(np.unique(unit))
    if not len(gaps := gaps[gaps > SAME_COORDINATE]):
        return 0, 0
    count = round(1 / gaps[gaps < 1.5 * gaps.min()].mean())  # Wider gaps lie between boxes.
    numbers = np.floor(unit * count).clip(max=count - 1)
    return (numbers, count) if np.abs(unit * count - numbers - 0.5).max() < OFF_CENTRE else (0, 0)


def _peak(cells: Cells) -> float:
    return float(np.nanmax(np.abs(cells.array))) or 1.0


def _differences(cells: Cells, order: int) -> float:
    """The largest RMS difference of an order along any axis, over the largest value."""
    scaled = cells.array / _peak(cells)
    along = (np.diff(scaled, order, axis) for axis in range(scaled.ndim))
    known = (steps[np.isfinite(steps)] for steps in along)
    return max((math.sqrt(np.mean(steps**2)) for steps in known if steps.size), default=0.0)
