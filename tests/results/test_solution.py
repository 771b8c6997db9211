import json
import shutil

import numpy as np
import pytest
import torch
from dense import mixed_case, points_in, relative
from support import ROOT

import ndtnn
from ndtnn import InputError

FORMAT_1 = ROOT / "tests/data/format_1.pt"


def test_a_solution_stored_in_format_1_still_opens_whole():
    _, dense = mixed_case("lshape")
    u, x = ndtnn.load(FORMAT_1), points_in(dense.boxes)
    assert torch.load(FORMAT_1, weights_only=True)["format"] == 1
    assert relative(u(x), dense.solve()(x)) < 1e-4
    assert relative(u.residual(x), dense.residual(u, x)) < 1e-2
    assert relative(u.smoothed(x), dense.average(x, u(dense.nodes)) / dense.average(x, 1)) < 1e-6
    assert u.integral() == pytest.approx(dense.weights @ u(dense.nodes))
    assert u.metrics["energy"] == pytest.approx(dense.energy(u))


def test_kinds_of_points(lshape_3d):
    u, x = lshape_3d, np.array([[1.0, 0, 1], [0, 1, 0]])
    expected = u(x)
    assert isinstance(expected, np.ndarray)
    for points in (
        x.tolist(),
        x.astype(int),
        x.astype(np.float32),
        x[::-1][::-1],
        np.asfortranarray(x),
    ):
        assert np.array_equal(u(points), expected)
    assert torch.equal(u(torch.tensor(x).float()), torch.tensor(expected))
    assert (u(x[0]).shape, u.gradient(x[0]).shape, u(x[:0]).shape) == ((), (3,), (0,))


def test_points_on_faces_take_the_value_from_inside(lshape_3d):
    on, inside = (
        [[0.8, 0.5, 0.3], [0.5, 0.8, 0.3]],
        [[0.8, 0.5 - 1e-9, 0.3], [0.5 - 1e-9, 0.8, 0.3]],
    )
    assert lshape_3d(on) == pytest.approx(lshape_3d(inside))


def test_a_float32_point_on_a_face_is_inside():
    u = ndtnn.solve({"domain": [[[0, 0.1]]], "exact": "1 + x", "boundary": "dirichlet"}, 0.01)
    assert u(np.float32([0.05, 0.1])) == pytest.approx(u([[0.05], [0.1]]))


def test_gradients_agree_with_differences(lshape_3d):
    u, x = lshape_3d, np.array([0.3, 0.7, 0.4])
    for function, gradient in ((u, u.gradient), (u.smoothed, u.smoothed_gradient)):
        steps = 1e-6 * np.eye(3)
        assert gradient(x) == pytest.approx(
            (function(x + steps) - function(x - steps)) / 2e-6, rel=1e-5
        )


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ([[0.1, 0.2]], r"must have shape \(N, 3\) or \(3,\), not \(1, 2\)"),
        ([[0.1, 0.1, 0.1], [0.8, 0.8, 0.5]], r"point 2, \(0.8, 0.8, 0.5\), is outside the domain"),
        ([0.1, float("nan"), 0.1], "outside the domain"),
        ([[0.1, 0.1, 0.1], [0.1]], "same number of coordinates"),
        (["a", "b", "c"], "real numbers"),
    ],
)
def test_bad_points(lshape_3d, points, message):
    with pytest.raises(InputError, match=message):
        lshape_3d(points)


def test_many_points_need_no_array_that_grows_with_them():
    u, x = (
        ndtnn.load(FORMAT_1),
        torch.rand(10**6, 2, dtype=torch.float64, generator=torch.manual_seed(0)) / 2,
    )
    with torch.profiler.profile(profile_memory=True) as profile:
        values = u(x)
    assert max(event.self_cpu_memory_usage for event in profile.events()) < 64e6
    torch.testing.assert_close(values[-3:], u(x[-3:]))


def test_a_saved_solution_can_move(lshape_3d, tmp_path):
    lshape_3d.save(tmp_path / "run")
    moved = ndtnn.load(shutil.move(tmp_path / "run", tmp_path / "moved"))
    assert moved([0.1, 0.9, 0.5]) == lshape_3d([0.1, 0.9, 0.5])
    assert json.dumps(moved.metrics) == json.dumps(lshape_3d.metrics)


@pytest.mark.parametrize(
    "damage",
    [
        lambda b: b"",
        lambda b: b[: len(b) // 2],
        lambda b: b[: len(b) // 2] + b"changed!" + b[len(b) // 2 + 8 :],
    ],
)
def test_a_damaged_file_is_refused(tmp_path, damage):
    (tmp_path / "solution.pt").write_bytes(damage(FORMAT_1.read_bytes()))
    with pytest.raises(InputError, match=r"solution\.pt is damaged"):
        ndtnn.load(tmp_path)


@pytest.mark.parametrize(
    ("state", "message"),
    [
        ({"format": 99}, "has format 99.*upgrade ndtnn"),
        ({"format": 1}, "is damaged"),
        ([1], "is damaged"),
    ],
)
def test_a_newer_or_foreign_file_is_refused(tmp_path, state, message):
    torch.save(state, tmp_path / "solution.pt")
    with pytest.raises(InputError, match=message):
        ndtnn.load(tmp_path)


def test_a_failed_write_leaves_the_old_file(lshape_3d, tmp_path, monkeypatch):
    def disk_full(state, file):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    path = lshape_3d.save(tmp_path / "u.pt")
    before = path.read_bytes()
    monkeypatch.setattr(torch, "save", disk_full)
    with pytest.raises(InputError, match="No space left"):
        lshape_3d.save(path)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (before, [path])
