"""Shapes: their volumes, boundaries and distances against closed forms, and their refusals."""

import io
import math

import meshio
import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from PIL import Image

import ndtnn
from ndtnn import InputError
from ndtnn.cli.predict import main as predict
from ndtnn.grids import shape as shapes
from ndtnn.grids.cut_cells import cut_cells
from ndtnn.grids.lattice import Lattice
from ndtnn.grids.shape import Shape
from ndtnn.problem.description import read_case
from ndtnn.problem.formula.evaluate import evaluate
from ndtnn.problem.formula.intervals import bounds
from ndtnn.problem.formula.parser import parse
from ndtnn.tensors.random import Random

CPU, PI = torch.device("cpu"), math.pi
DISC, HOLE = "x^2 + y^2 < 1", "x^2 + y^2 > 0.25"
PIXELS = (np.arange(64) + 0.5) / 32 - 1


@pytest.fixture(autouse=True)
def _fewer_samples(monkeypatch):
    monkeypatch.setattr(shapes, "SAMPLED_CELLS", (128, 128, 12))


def shape_of(inside, wheres=(), dim=2, **entries):
    rules = [*({"where": where, "dirichlet": 0} for where in wheres), {"neumann": 0}]
    problem = {"dim": dim, "domain": [-1, 1], "inside": inside, "delta": 0, "boundary": rules}
    return Shape.of(read_case(problem | entries), CPU)


def cut(shape, cells):
    spacing = max(shape.domain.extents) / cells
    lattice = Lattice.covering(shape.domain.bounds, shape.periodic, spacing, 1, CPU)
    return lattice.points(), cut_cells(shape, lattice)


def uniform(count, dim=2):
    return 2.4 * Random(0, CPU).uniform(count, dim) - 1.2


def distance_in_the_ell(points):
    """[−1, 1]² without its upper right quarter."""
    corners = points.new_tensor([[-1, -1], [1, -1], [1, 0], [0, 0], [0, 1], [-1, 1]])
    sides, offsets = corners.roll(-1, 0) - corners, points[:, None] - corners
    shares = ((offsets * sides).sum(2) / sides.square().sum(1)).clamp(0, 1)
    distances = (offsets - shares[..., None] * sides).norm(dim=2).amin(1)
    return distances.where((points.abs().amax(1) < 1) & (points.amin(1) < 0), -distances)


@pytest.mark.parametrize(
    ("inside", "entries"),
    [
        ("not (x > 0 and y > 0)", {}),
        ("x < 0 or (0 < x < 1 and y < 0)", {}),
        ("min(x, y) < 0", {}),
        (lambda x: -x.min(1), {}),
        ({"cells": [[1, 1], [1, 0]]}, {}),
        (None, {"domain": [[[-1, 0], [-1, 1]], [[0, 1], [-1, 0]]]}),
    ],
)
def test_an_ell_is_exact_however_it_is_written(inside, entries):
    shape, points = shape_of(inside, **entries), uniform(500)
    assert torch.allclose(shape.distance(points), distance_in_the_ell(points), atol=1e-9)
    assert shape.contains(points.new_tensor([[0, -0.5], [0, 0], [0, 0.5], [1, -1]])).all()
    assert not shape.warnings(0.2)
    for count in (8, 9):
        nodes, cells = cut(shape, count)
        boundary = cells.boundary
        moments = cells.weights @ torch.stack([nodes[:, 0] ** 0, nodes[:, 0], nodes.prod(1)], 1)
        assert moments.tolist() == pytest.approx([3, -0.5, -0.25], abs=1e-6)
        assert boundary.weights.sum() == pytest.approx(8, abs=1e-5)
        outflow = boundary.weights @ (boundary.points * boundary.normals).sum(1)
        assert outflow == pytest.approx(6, abs=1e-5)


@pytest.mark.parametrize(
    ("inside", "dim", "error"),
    [
        (DISC, 2, 1e-6),
        ("1e-20 * (1 - x^2 - y^2)^3 > 0", 2, 1e-6),
        ("1 / (x^2 + y^2) > 1", 2, 1e-6),
        (lambda x: (x**2).sum(1) < 1, 2, 1e-5),
        ("sum(x[i]^2) < 1", 3, 1e-3),
        ("abs(x) < 1", 1, 1e-12),
    ],
)
def test_a_ball_has_its_distance_and_measures_whatever_the_scaling(inside, dim, error):
    shape, points = shape_of(inside, dim=dim), uniform(500, dim).requires_grad_()
    distances, radii = shape.distance(points, 0.1), points.detach().norm(dim=1)
    assert (distances - (1 - radii).clamp(-0.1, 0.1)).abs().max() < error
    directions, is_near = points.detach() / radii[:, None], (1 - radii).abs() < 0.09
    (slopes,) = torch.autograd.grad(distances.sum(), points)
    assert (slopes + directions)[is_near].abs().max() < 5 * error**0.5
    assert shape.contains(directions).all()
    assert not shape.contains(1.001 * directions).any()
    volume, (_, cells) = (2, PI, 4 * PI / 3)[dim - 1], cut(shape, 64 if dim < 3 else 16)
    assert cells.weights.sum() == pytest.approx(volume, rel=1e-4 if dim < 3 else 5e-3)
    assert cells.boundary.weights.sum() == pytest.approx(dim * volume, rel=2e-3)
    mean = shape.sample(4000, Random(0, CPU)).square().sum(1).mean()
    assert mean == pytest.approx(dim / (dim + 2), rel=0.05)


def test_a_cylinder_has_its_distance_beside_its_edges():
    points = uniform(2000, 3)
    gaps = torch.stack([points[:, :2].norm(dim=1) - 0.9, points[:, 2].abs() - 1], 1)
    known = -gaps.clamp_min(0).norm(dim=1) - gaps.amax(1).clamp_max(0)
    found = shape_of("x^2 + y^2 < 0.81", dim=3).distance(points, 0.15)
    assert (found - known.clamp(-0.15, 0.15)).abs().max() < 4e-3  # Its edges are polygons.


def test_cut_cells_are_of_second_order():
    shape = shape_of(DISC)
    coarse, fine = (PI - cut(shape, count)[1].weights.sum() for count in (50, 200))
    assert coarse / fine == pytest.approx(16, rel=0.2)


def test_a_periodic_axis_has_no_faces_and_measures_across_its_ends():
    shape = shape_of("(x - 0.7)^2 + y^2 > 0.2^2", periodic="x")
    _, cells = cut(shape, 50)
    assert cells.weights.sum() == pytest.approx(4 - 0.04 * PI, rel=1e-4)
    assert cells.boundary.weights.sum() == pytest.approx(4 + 0.4 * PI, rel=1e-4)
    points = torch.tensor([[-0.95, 0], [2.7, 0.1]], dtype=torch.float64)
    assert shape.distance(points, 0.2).tolist() == pytest.approx([0.15, -0.1], abs=3e-5)


@pytest.mark.parametrize(
    ("inside", "wheres", "lengths"),
    [
        (DISC, ["sqrt(x^2 + y^2) = 1 and y > 0.5", "x >= 0"], [2 * PI / 3] * 3),
        (HOLE, ["x = -1 or x = 1", "abs(y) = 1 and abs(x) < 0.3", "x^2 + y^2 < 0.3"], [4, 1.2, PI]),
        (lambda x: np.hypot(*x.T) - 0.5, ["x^2 + y^2 = 0.25 and y > 0", "x = 1"], [PI / 2, 2]),
        (PIXELS[:, None] ** 2 + PIXELS**2 > 0.25, ["x^2 + y^2 = 0.25", "y > 0"], [4, 4, 4]),
        (None, ["x < 0.5"], [5, 3]),
    ],
)
def test_rules_share_out_the_boundary_in_order(inside, wheres, lengths):
    boundary = cut(shape_of(inside, wheres), 37)[1].boundary
    found = torch.bincount(boundary.rules, boundary.weights).tolist()
    assert found[: len(lengths)] == pytest.approx(lengths, rel=1e-3)


@pytest.mark.parametrize(
    ("inside", "dim", "width"),
    [
        ("abs(y - 0.123) > 1e-5 or x < 0", 2, 2e-5),
        ("(y - 0.123)^2 > 1e-8 or x < 0", 2, 2e-4),
        ("exp(-((x - 0.31)^2 + (y - 0.2)^2) / 1e-8) < exp(-1)", 2, 2e-4),
        ("x < 0 or (x - 0.3)^2 + (y - 0.1)^2 < 1e-6", 2, 2e-3),
        ("(x < 0.002 and y < 0.002) or (x > 0 and y > 0)", 2, 0.002 * 2**0.5),
        ("x < 0 or abs(y - 0.1) < 0.02 * (0.9 - x)", 2, 3e-3),
        (lambda x: np.hypot(x[:, 0] - 0.3, x[:, 1] - 0.1) - 1e-4, 2, 2e-4),
        (np.arange(400)[:, None] != 123, 2, 5e-3),
        ("abs(x - 0.3) > 1e-4", 1, 2e-4),
        ("(x - 0.1)^2 + (y - 0.2)^2 + z^2 > 1e-6", 3, 2e-3),
    ],
)
def test_a_thin_feature_is_found_and_is_resolved_or_warned_of(inside, dim, width):
    shape = shape_of(inside, dim=dim)
    assert shape.spacing(0) == pytest.approx(width / 2, rel=0.15)
    assert "does not resolve" in shape.warnings(width)[0]
    assert not shape.warnings(width / 3)


def test_corners_and_stairs_are_not_thin_but_a_point_of_contact_is():
    for inside in ("abs(x) + abs(y) < 1", "y < sqrt(x)", PIXELS[:, None] ** 2 + PIXELS**2 < 0.9):
        assert not shape_of(inside).warnings(0.05)
    assert "touch at (0, 0)" in shape_of(np.eye(2)).warnings(1e-9)[0]
    assert "left out" in shape_of("(y - 0.123)^2 > 1e-18").warnings(1e-9)[0]


@pytest.mark.parametrize(
    "inside",
    [DISC, np.eye(3), lambda x: np.minimum(1 - (x**2).sum(1), 0.4 * x[:, 0] - abs(x[:, 1]))],
)
def test_a_stored_shape_has_the_same_points_and_distances(inside):
    shape, file, points = shape_of(inside), io.BytesIO(), uniform(5000)
    torch.save(shape.state(), file)
    loaded = Shape.from_state(torch.load(io.BytesIO(file.getvalue()), weights_only=True), CPU)
    nearest = shape.nearest(points, 0.05)
    assert torch.equal(loaded.contains(points), shape.contains(points))
    assert torch.equal(loaded.distance(points, 0.05), nearest.distances)
    assert loaded.contains(nearest.points[nearest.rules >= 0]).all()


def test_a_mask_is_read_as_it_looks(tmp_path):
    Image.fromarray(np.array([[255, 0], [129, 127]], np.uint8)).save(tmp_path / "mask.png")
    points = torch.tensor([[-0.5, 0.5], [0.5, 0.5], [-0.5, -0.5], [0.5, -0.5]], dtype=torch.float64)
    found = shape_of({"cells": str(tmp_path / "mask.png")}).contains(points)
    assert found.tolist() == [True, False, True, False]


@pytest.mark.parametrize(
    "text",
    ["sin(9*x) * cos(7*y)", "x^-2 - y^3", "tan(3*x) + cosh(y)", "x % 0.3 * abs(y)", "log(x + 1)"],
)
def test_interval_bounds_hold(text):
    node, low = parse(text, 2), uniform(2000)
    least, most = bounds(node, low, low + 0.2)
    values = evaluate(node, low + 0.2 * Random(1, CPU).uniform(2000, 2)).nan_to_num(-1)
    assert ((least <= values) & (values <= most)).all()
    assert (most - least).median() < 3


@pytest.mark.parametrize(
    ("inside", "entries", "message"),
    [
        (DISC, {"dim": 4}, "up to dimension 3.*list of boxes"),
        ("x > 2", {}, "holds nowhere.*widen 'domain'"),
        (np.zeros((2, 2)), {}, "white is inside"),
        ("x < t", {}, "cannot depend on 't'"),
        ("u > 0", {}, "cannot depend on 'u'"),
        ("1 - x^2", {}, "expected comparisons"),
        (["x > 0", "y > 0"], {}, "join its comparisons"),
        ("abs(y) > 0 or x < 0", {}, "slit of no width"),
        ("x > 0", {"periodic": "x"}, "two ends of the periodic axis x1"),
        (DISC, {"wheres": ["x = 1"]}, "rule 1: 'x = 1' matches no boundary"),
        (DISC, {"wheres": ["y > 0", "y > 0.5"]}, "rule 2: earlier rules took all"),
        (DISC, {"boundary": {"where": "y > 0", "dirichlet": 0}}, "has no rule"),
        (DISC, {"probes": [[0.6, 0.8], [0.9, 0.9]]}, r"probe 2: \(0.9, 0.9\) is outside"),
        (HOLE, {"probes": "centre"}, r"probe 1: \(0, 0\) is outside"),
        (None, {"radius": 1}, "where 'inside' holds"),
    ],
)
def test_refusal(inside, entries, message):
    with pytest.raises(InputError, match=message):
        shape_of(inside, **entries)


def test_pictures_and_files_have_the_true_outline(tmp_path):
    """u = x on a ring."""
    ring = {"dim": 2, "domain": [-1, 1], "inside": "0.25 < x^2 + y^2 < 1", "delta": 0}
    u = ndtnn.solve(ring | {"boundary": {"dirichlet": "x"}}, tolerance=1e-2)
    plane, line = Figure().subplots(2)
    u.plot(ax=plane)
    radii = np.hypot(*plane.patches[0].get_path().vertices.T)
    assert np.unique(radii.round(6)).tolist() == [0.5, 1]
    u.plot(axes="x", at={"y": 0.3}, ax=line)
    x, values = line.lines[0].get_data()
    assert abs(x[np.isfinite(values)]).min() == pytest.approx(0.4, abs=1e-3)
    assert np.nanmax(values) == pytest.approx(0.91**0.5, abs=1e-3)

    for name in ("u.vtu", "u.npz"):
        predict([str(u.save(tmp_path)), "--grid", "33", "-o", str(tmp_path / name)])
    mesh, grid = meshio.read(tmp_path / "u.vtu"), np.load(tmp_path / "u.npz")
    a, b, c, d = mesh.points[mesh.cells[0].data.T]
    assert np.cross(c - a, d - b)[:, 2].sum() / 2 == pytest.approx(0.75 * PI, rel=2e-3)
    assert mesh.point_data["u"] == pytest.approx(mesh.points[:, 0], abs=1e-3)
    squares = grid["x1"][:, None] ** 2 + grid["x2"] ** 2
    assert np.array_equal(np.isfinite(grid["u"]), (squares >= 0.25) & (squares <= 1))


def test_newtons_method_finds_most_feet_on_a_ball_also_far_from_it():
    points = uniform(500, 3)
    is_served, feet, _ = shape_of("sum(x[i]^2) < 1", dim=3)._projection(points)
    assert is_served.double().mean() > 0.5
    assert (feet - points / points.norm(dim=1, keepdim=True))[is_served].abs().max() < 1e-4
