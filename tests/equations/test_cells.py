import math
from itertools import combinations, product

import numpy as np
import pytest
from dense import comb, points_in

from ndtnn.equations.cells import cut_into_cells, holders, neighbours


def as_tuples(boxes):
    return [tuple(map(tuple, box)) for box in boxes]


def scattered(random, count, dim):
    low = random.random((count, dim))
    return as_tuples(np.stack([low, low + 0.1 * random.random((count, dim))], 2).tolist())


def shared_volume(box, other):
    axes = zip(box, other, strict=True)
    return math.prod(max(0, min(a[1], b[1]) - max(a[0], b[0])) for a, b in axes)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_neighbours_are_the_boxes_whose_nearest_points_are_within_nine_sigmas(dim):
    random, sigmas = np.random.default_rng(dim), [0.01, 0.03, 0.02][:dim]
    boxes, others = scattered(random, 25, dim), scattered(random, 15, dim)

    def distance(box, other):
        ends = np.array(other)
        here = np.clip(ends[:, 0], *np.array(box).T)
        return np.linalg.norm((np.clip(here, *ends.T) - here) / sigmas)

    pairs = product(range(25), range(15))
    expected = [(i, j) for i, j in pairs if distance(boxes[i], others[j]) < 9]
    assert 0 < len(expected) < 25 * 15
    assert list(neighbours(boxes, others, sigmas)) == expected
    assert list(neighbours(boxes, [], sigmas)) == []


@pytest.mark.parametrize("sigma", [1e-3, 8e-3, 0.02, 0.1])
def test_cells_tile_the_boxes(sigma):
    boxes = as_tuples([[*box, [0, 0.3 + 0.1 * n]] for n, box in enumerate(comb(4))])
    cells = cut_into_cells(boxes, [sigma] * 3)
    assert not any(shared_volume(*pair) for pair in combinations(cells, 2))
    for box in boxes:
        assert sum(shared_volume(box, it) for it in cells) == pytest.approx(shared_volume(box, box))
    for cell, number in zip(cells, holders(cells, boxes), strict=True):
        x, (low, high) = points_in([cell], 20), np.array(boxes[number]).T
        assert ((low <= x) & (x <= high)).all()


def test_a_box_is_cut_where_its_neighbour_ends_unless_a_cell_would_be_short():
    boxes = [((0, 1), (0, 0.5)), ((0.05, 0.5), (0.5, 1))]
    cuts = {0.004: [0, 0.05, 0.5], 0.02: [0, 0.5], 0.1: [0]}
    for sigma, expected in cuts.items():
        *cells, last = cut_into_cells(boxes, [sigma, sigma])
        assert ([cell[0][0] for cell in cells], last) == (expected, boxes[1])


@pytest.mark.parametrize("teeth", [3, 100])
def test_no_cell_of_a_comb_has_more_neighbours_as_the_teeth_multiply(teeth):
    sigmas = [0.01 / teeth] * 2
    cells = cut_into_cells(as_tuples(comb(teeth)), sigmas)
    assert len(cells) == 3 * teeth - 1
    # A gap in the spine touches itself, and the spine and the tooth on either side.
    assert np.bincount([i for i, _ in neighbours(cells, cells, sigmas)]).max() == 5
