"""Operators on periodic axes, against the Fourier transform."""

import numpy as np
import pytest

import ndtnn

TAU = 2 * np.pi
MIXED = [
    {"fractional": 0.7, "weight": 0.2},
    {"advection": [1, -0.5]},
    {"gaussian": [0.05, 2], "shift": [1.3, -0.4], "weight": 3},
    {"laplacian": 0.01},
]


def mixed_symbol(xi, eta):
    square, turn = xi**2 + eta**2, 1.3 * xi - 0.4 * eta
    arriving = np.exp(-((0.05 * xi) ** 2 + (2 * eta) ** 2) / 2 - 1j * turn)
    return 0.2 * square**0.7 + 1j * (xi - eta / 2) + 3 * (1 - arriving) + 0.01 * square


def assert_within_estimate(u, found, expected):
    error = np.linalg.norm(found - expected) / np.linalg.norm(expected)
    assert error < 3 * u.metrics["error_estimate"] < 3e-5


def test_a_sum_of_parts_on_a_torus_multiplies_by_its_symbol(tmp_path):
    problem = {"domain": [[[0, 1], [-2, 2]]], "periodic": "all", "operator": MIXED, "reaction": 2}
    problem |= {"source": "exp(cos(2*pi*x) + sin(2*pi*(x + y/4)))", "probes": [[-3, 6]]}
    u = ndtnn.solve(problem, tolerance=1e-5)
    x, y = np.meshgrid(np.arange(32) / 32, np.arange(32) / 8 - 2, indexing="ij")
    xi, eta = np.meshgrid(*(TAU * np.fft.fftfreq(32, h) for h in (1 / 32, 1 / 8)), indexing="ij")
    source = np.exp(np.cos(TAU * x) + np.sin(TAU * (x + y / 4)))
    expected = np.fft.ifft2(np.fft.fft2(source) / (2 + mixed_symbol(xi, eta))).real
    points = np.stack([x, y], -1)
    assert_within_estimate(u, u(points), expected)
    assert u.probes[0] == pytest.approx(expected[0, 0], rel=2e-5)

    u.save(tmp_path / "u.pt")
    loaded = ndtnn.load(tmp_path / "u.pt")
    assert loaded(points + np.array([5, -8])) == pytest.approx(u(points), abs=1e-10)
    assert np.abs(loaded.residual(points[::5, ::5] + 0.013)).max() < 0.02


@pytest.mark.parametrize("time", [None, 0.05])
def test_a_sawtooth_need_not_match_at_the_seam(time):
    """Without a reaction the steady solution is the one of mean zero."""
    problem = {"dim": 1, "periodic": "all", "operator": {"fractional": 0.6, "tempering": 2}}
    data = {"initial": "x - 0.5", "time": time} if time else {"source": "x - 0.5"}
    u = ndtnn.solve(problem | data, tolerance=1e-5)
    x, waves = (np.arange(200) + 0.5) / 200, TAU * np.arange(1, 5000)
    rates = (4 + waves**2) ** 0.6 - 4**0.6
    gains = np.exp(-rates * time) if time else 1 / rates
    assert_within_estimate(u, u(x), np.sin(np.outer(x, waves)) @ (-2 * gains / waves))


def test_the_modes_of_a_torus_are_its_waves():
    problem = {"domain": [[[0, 1], [0, 1.5]]], "periodic": "all", "operator": {"fractional": 0.4}}
    u = ndtnn.solve(problem | {"modes": 5}, tolerance=1e-4)
    expected = (TAU * np.array([0, 1 / 1.5, 1 / 1.5, 1, 1])) ** 0.8
    assert u.eigenvalues == pytest.approx(expected, rel=1e-4, abs=1e-6)


def test_a_wave_along_two_strips_tempers_the_operator_across_them():
    across, given = [[[0, 0.4]], [[0.5, 1]]], {"exterior": 0}
    tempered = {"operator": {"fractional": 0.8, "tempering": TAU}, "reaction": TAU**1.6}
    line = ndtnn.solve(given | tempered | {"domain": across, "source": 1}, tolerance=1e-4)
    strips = {"domain": [[[0, 1], *box] for box in across], "periodic": "x"}
    strips |= {"operator": {"fractional": 0.8}, "source": "cos(2*pi*x)"}
    u = ndtnn.solve(given | strips, tolerance=1e-3)
    x, y = np.linspace(-1, 2, 8), np.array([0.01, 0.1, 0.2, 0.39, 0.55, 0.7, 0.9, 0.99])
    expected = line(y) * np.cos(TAU * x)
    assert u(np.stack([x, y], 1)) == pytest.approx(expected, abs=3e-3 * expected.max())
    with pytest.raises(ndtnn.InputError, match="outside the domain"):
        u([0.5, 1.2])


def test_the_exterior_of_a_channel_is_read_within_one_period():
    arriving = np.exp(-((0.05 * TAU) ** 2) / 2 - 1.2j * TAU + 0.3**2 / 2 - 0.1)
    problem = {
        "dim": 2,
        "periodic": "x",
        "operator": {"gaussian": [0.05, 0.3], "shift": [1.2, 0.1]},
        "exterior": "exp(y) * cos(2*pi*x) + 9 * (x > 1.01)",
        "source": f"exp(y) * ({1 - arriving.real}*cos(2*pi*x) + {arriving.imag}*sin(2*pi*x))",
    }
    u, x = ndtnn.solve(problem, tolerance=1e-5), np.random.default_rng(0).random((500, 2))
    assert_within_estimate(u, u(x), np.exp(x[:, 1]) * np.cos(TAU * x[:, 0]))


def test_wide_jumps_mix_a_torus_of_many_dimensions():
    problem = {"dim": 20, "periodic": "all", "operator": {"gaussian": 0.5}}
    u = ndtnn.solve(problem | {"source": "cos(2*pi*x) * sin(2*pi*x20)"}, tolerance=1e-5)
    x = np.random.default_rng(0).random((200, 20))
    expected = np.cos(TAU * x[:, 0]) * np.sin(TAU * x[:, -1]) / -np.expm1(-(TAU**2) / 4)
    assert_within_estimate(u, u(x), expected)
