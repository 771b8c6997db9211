from collections import Counter
from itertools import product

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import seeded

from ndtnn.problem.domain import Domain, volume


def unit_cells(box):
    return product(*(range(int(low), max(int(high), int(low) + 1)) for low, high in box))


@given(
    st.integers(1, 3).flatmap(
        lambda d: st.lists(st.tuples(*[st.integers(0, 2)] * d), min_size=1, unique=True)
    )
)
def test_faces_of_a_union_of_cells_are_those_with_no_neighbour(cells):
    domain = Domain.from_boxes([tuple((float(i), i + 1.0) for i in cell) for cell in cells])
    expected = Counter()
    for cell, axis, side in product(cells, range(domain.dim), (-1, 1)):
        if tuple(i + side * (k == axis) for k, i in enumerate(cell)) not in cells:
            expected[
                tuple(i + (side > 0 and k == axis) for k, i in enumerate(cell)), axis, side
            ] += 1
    found = Counter(
        (cell, face.axis, face.side) for face in domain.faces for cell in unit_cells(face.box)
    )
    assert found == expected
    assert sum(map(volume, domain.boxes)) == len(cells)


def test_ends_that_differ_by_rounding_meet():
    domain = Domain.from_boxes([((0, 0.1 + 0.2),), ((0.3, 1),)])
    assert domain.boxes == (((0, 1),),)


@pytest.mark.parametrize(("second", "count"), [(((1, 2), (0.5, 2)), 1), (((1, 2), (1, 2)), 2)])
def test_boxes_connect_through_faces_and_not_corners(second, count):
    assert len(Domain.from_boxes([((0, 1), (0, 1)), second]).components()) == count


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 3)), min_size=1, unique=True))
def test_points_are_located_in_the_cells_that_hold_them(cells):
    domain = Domain.from_boxes([tuple((float(i), i + 1.0) for i in cell) for cell in cells])
    points = 5 * seeded().uniform(200, 2) - 0.5
    expected = [tuple(corner) in cells for corner in points.floor().long().tolist()]
    assert domain.locate(points)[1].tolist() == expected
