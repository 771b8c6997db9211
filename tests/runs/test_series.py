"""Series in time as data, against sums of modes that are integrated exactly between the rows."""

import numpy as np
import pytest

import ndtnn
from ndtnn import InputError
from ndtnn.cli.predict import main as predict
from ndtnn.problem.description import read_case

ROD = {"dim": 1, "operator": {"laplacian": 1}, "exterior": 0, "initial": 0, "time": 1}
X = (np.arange(200)[:, None] + 0.5) / 200
TIMES, VALUES = np.array([0, 0.3, 0.5, 1.2]), np.array([1, 3, -0.5, 2.0])


def series(**columns):
    return {"samples": columns}


def response(rates, times, values, t):
    """a(t), where a′ + rates · a = the rows joined by lines, and a = 0 at the first row."""
    ends = np.append(times[times < t], t)
    heights, a = np.interp(ends, times, values), 0 * rates
    for length, first, last in zip(np.diff(ends), heights[:-1], heights[1:], strict=True):
        gained = -np.expm1(-rates * length) / rates
        a = a + (first - rates * a) * gained + (last - first) / length * (length - gained) / rates
    return a


def relative_error(found, known):
    return np.linalg.norm(found - known) / np.linalg.norm(known)


def test_a_noisy_wall_takes_few_steps_and_knows_its_error(tmp_path):
    hours = np.arange(21)
    air = np.round(3 + np.sin(hours / 4) + np.random.default_rng(0).normal(size=21) / 2, 1)
    dates = np.datetime64("2024-02-28T00:00") + hours * np.timedelta64(1, "h")
    rows = [f"{value};{date}" for date, value in zip(dates, air, strict=True)]
    (tmp_path / "air.csv").write_text("\n".join(["T [°C];Date", *rows[::-1], rows[7]]), "utf-8")
    wall = {"operator": {"laplacian": 1e-5}, "initial": air[0], "time": 20 * 3600}
    u = ndtnn.solve(ROD | wall | {"exterior": {"samples": tmp_path / "air.csv"}}, tolerance=1e-3)

    waves = np.pi * np.arange(1, 400, 2)
    rates, modes = 1e-5 * waves**2, 4 / waves * np.sin(waves * X)
    errors = []
    for t in np.r_[u.times[3:-1] + 1, u.times[3:-1] + 900]:
        lag = rates * response(rates, 3600 * hours, air - air[0], t)
        outside = np.interp(t, 3600 * hours, air)
        errors.append(relative_error(u(X, t), outside + modes @ (lag - outside + air[0])))
    assert (
        u.metrics["error_estimate"] / 5 < max(errors) < 1.5 * u.metrics["error_estimate"] < 1.5e-3
    )
    assert len(u.times) < 1.5 * len(hours)


def test_steps_span_the_rows_whose_noise_is_damped():
    times = np.linspace(0, 1, 2001)
    values = np.round(2 + np.sin(6 * times), 2)
    body = {"exterior": "insulated", "reaction": 3, "initial": 1}
    u = ndtnn.solve(ROD | body | {"source": series(t=times, f=values)}, tolerance=1e-3)
    for t in (0.123, 0.5, 1):
        known = np.exp(-3 * t) + response(3, times, values, t)
        assert u([0.5], t) == pytest.approx(known, rel=u.metrics["error_estimate"])
    assert len(u.times) < 30


def test_a_uniform_source_keeps_the_problems_own_times():
    body = {"dim": 2, "exterior": "insulated", "reaction": 2, "time": [10, 11]}
    source = series(f=[9, 1, *VALUES], t=[5, 9, *(10 + TIMES)])
    u = ndtnn.solve(ROD | body | {"source": source})
    for t in (0.4, 1):
        assert u([0.3, 0.6], 10 + t) == pytest.approx(response(2, TIMES, VALUES, t), rel=3e-5)


def test_a_source_with_coordinates():
    x, t = (grid.ravel() for grid in np.meshgrid(np.linspace(0, 1, 41), TIMES))
    f = np.interp(t, TIMES, VALUES) * np.sin(np.pi * x) + t * np.sin(2 * np.pi * x)
    u = ndtnn.solve(ROD | {"source": series(f=f, time=t, x=x)}, tolerance=1e-3)
    for time in (0.4, 1):
        first = response(np.pi**2, TIMES, VALUES, time) * np.sin(np.pi * X[:, 0])
        second = response(4 * np.pi**2, TIMES, TIMES, time) * np.sin(2 * np.pi * X[:, 0])
        assert relative_error(u(X, time), first + second) < 1e-3


def test_each_face_has_its_own_rows():
    """An insulated body's heat is the integral of what flows in."""
    flows = series(x=[0, 0, 0, 0, 1, 1], t=[*TIMES, 0, 1], q=[*VALUES, 0, 4])
    problem = {"dim": 1, "boundary": {"neumann": flows}, "initial": 0, "time": 1, "delta": 1e-4}
    u = ndtnn.solve(problem, tolerance=1e-3)
    left = 0.3 * 2 + 0.2 * 1.25 + 0.5 * (-0.5 + 2.5 / 0.7 * 0.25)
    assert u.integral() == pytest.approx(left + 2, rel=1e-3)


def test_an_exterior_on_a_grid():
    """Symmetric jumps leave a linear function alone, so u = x·g(t) needs the source x·g′."""
    exterior = series(x=[-2, 3] * 3, t=[0, 0, 0.5, 0.5, 1, 1], g=[-2, 3, -6, 9, -4, 6])
    rod = {"operator": {"gaussian": 0.1}, "initial": "x", "source": "x * (4 - 6 * (t > 0.5))"}
    u = ndtnn.solve(ROD | rod | {"exterior": exterior}, tolerance=1e-4)
    assert relative_error(u(X, 0.75), 2.5 * X[:, 0]) < 1e-4


def test_noise_in_space_is_warned_of():
    x, t = (grid.ravel() for grid in np.meshgrid(np.linspace(0, 1, 30), [0, 1]))
    f = 1 + t * np.random.default_rng(0).normal(size=len(t)) / 5
    with pytest.warns(ndtnn.AccuracyWarning):
        u = ndtnn.solve(ROD | {"source": series(x=x, t=t, f=f)}, tolerance=1e-2)
    assert u.metrics["error_estimate"] > 0.05


def test_paraviews_export_as_samples_and_as_points(tmp_path, capsys):
    rows = [f"{6 * x},{x},0,0" for x in np.linspace(0, 1, 21)]
    table = tmp_path / "q.csv"
    table.write_text("\n".join(['"Q","Points:0","Points:1","Points:2"', *rows]))
    rod = {"dim": 1, "operator": {"laplacian": 1}, "exterior": 0, "source": {"samples": table}}
    ndtnn.solve(rod, tolerance=1e-4).save(tmp_path / "u.pt")
    predict([str(tmp_path / "u.pt"), str(table)])
    x, u = np.loadtxt(capsys.readouterr().out.splitlines()[1:], delimiter=",").T
    assert len(x) == 21
    assert u == pytest.approx(x - x**3, abs=1e-4)


LINE = series(t=[0, 1], f=[1, 2])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"source": LINE, "time": 2}, "covers t from 0 to 1, but values are needed from 0 to 2"),
        ({"source": series(t=[0.5, 1], f=[1, 2])}, "covers t from 0.5"),
        ({"source": series(t=[0], f=[1])}, "covers t from 0 to 0"),
        ({"source": series(t=[0, 0.5, 0.5, 1], f=[1, 2, 3, 4])}, "two values for t = 0.5, 2 and 3"),
        ({"source": series(x=[0, 0, 1], t=[0, 1, 0], f=[1, 2, 3])}, r"series at \(1\) covers"),
        ({"source": LINE, "time": None, "initial": None}, "source: the table is a series in time"),
        ({"reaction": LINE}, "reaction: the table is a series in time"),
        ({"initial": LINE}, "initial: the table is a series in time"),
        ({"exact": LINE}, "a table cannot be an exact solution"),
        ({"source": {"samples": [[0, 1], [60, 2], [120, 3]]}}, "if it holds times, title it t"),
        ({"exterior": series(x=[0, 0, 0.5, 0.5], t=[0, 1] * 2, g=[1] * 4)}, "on both sides"),
        (
            {
                "source": series(t=["2024-01-01", "2024-01-09"], f=[1, 2]),
                "exterior": series(t=["2024-01-02", "2024-01-09"], f=[1, 2]),
            },
            "begin at the same date",
        ),
    ],
)
def test_refusal(change, message):
    with pytest.raises(InputError, match=message):
        read_case(ROD | change)
