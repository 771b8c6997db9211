import io

import meshio
import numpy as np
import pytest

from ndtnn.cli.predict import main


@pytest.fixture
def predict(lshape_3d, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lshape_3d.save("run")
    return lambda command: main(command.split())


def test_points_to_csv(predict, lshape_3d, tmp_path, capsys):
    (tmp_path / "p.csv").write_text("z;y;x\n0,3;0,2;0,1\n1;0;1\n", encoding="utf-16")
    predict("run p.csv --gradient --smoothed")
    text, x = capsys.readouterr().out, [[0.1, 0.2, 0.3], [1, 0, 1]]
    assert text.startswith("x1,x2,x3,u,gradient_x1,gradient_x2,gradient_x3,smoothed\n")
    expected = np.column_stack([x, lshape_3d(x), lshape_3d.gradient(x), lshape_3d.smoothed(x)])
    assert np.array_equal(np.loadtxt(io.StringIO(text), delimiter=",", skiprows=1), expected)


@pytest.mark.parametrize("name", ["u.vtu", "u.vtk"])
def test_an_l_shape_reads_back_with_its_cells_and_values(predict, lshape_3d, name):
    predict(f"run --grid 6 --gradient -o {name}")
    mesh = meshio.read(name)
    corners = mesh.points[mesh.cells_dict["hexahedron"]]
    edges = corners[:, [1, 3, 4]] - corners[:, :1]
    assert np.linalg.det(edges).min() > 0
    assert np.linalg.det(edges).sum() == pytest.approx(0.75)
    assert np.allclose(corners[:, 6], corners[:, 0] + edges.sum(1))
    assert not (corners.mean(1)[:, :2] > 0.5).all(1).any()
    assert np.allclose(mesh.point_data["u"].ravel(), lshape_3d(mesh.points), rtol=1e-13)
    assert np.allclose(mesh.point_data["gradient"], lshape_3d.gradient(mesh.points))


def test_a_slice_as_npz(predict, lshape_3d):
    predict("run --grid 5 --at z=0.25 -o u.npz")
    grid = np.load("u.npz")
    assert set(grid) == {"x1", "x2", "x3", "inside", "u"}
    assert (grid["u"].shape, grid["x3"], grid["inside"].sum()) == ((5, 5), 0.25, 21)
    assert np.array_equal(np.isnan(grid["u"]), ~grid["inside"])
    assert grid["u"][4, 1] == pytest.approx(lshape_3d([1, 0.25, 0.25]))


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("absent p.csv", "there is no absent/solution.pt"),
        ("run p.csv", "p.csv: point 1, (0.9, 0.9, 0.5), is outside the domain"),
        ("run p.csv -o p.csv", "is the table of points"),
        ("run", "give a table of points"),
        ("run --at x=0.9 y=0.9", "misses the domain"),
        ("run --axes x x", "different axes"),
        ("run --axes x7", "no coordinate in dimension 3"),
        ("run --grid 10000", "passes the limit"),
        ("run -o u.png", "cannot write u.png"),
    ],
)
def test_refusal(predict, tmp_path, capsys, command, message):
    (tmp_path / "p.csv").write_text("0.9,0.9,0.5\n")
    with pytest.raises(SystemExit, match="2"):
        predict(command)
    assert message in capsys.readouterr().err
