"""`u.plot()` and the run's pictures, read back from the figures."""

import io
import itertools
import pickle
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure

import ndtnn
from ndtnn.results.figures import draw
from ndtnn.results.numerals import numerals
from ndtnn.results.painter import Panel

pytestmark = pytest.mark.usefixtures("closed_figures")
LAPLACIAN = {"operator": {"laplacian": 1}, "exterior": 0}


@pytest.fixture
def closed_figures():
    yield
    plt.close("all")


def solved(**problem):
    return ndtnn.solve(LAPLACIAN | problem, tolerance=1e-3)


@pytest.fixture(scope="module")
def cube():
    return solved(dim=3, source="6 * pi^2 * sin(pi*x) * sin(2*pi*y) * sin(pi*z)")


@pytest.fixture(scope="module")
def rod():
    return solved(dim=1, initial="sin(pi*x)", time=0.1)


@pytest.fixture(scope="module")
def plate():
    return solved(dim=2, initial="sin(pi*x) * sin(pi*y)", time=1)


@pytest.fixture(scope="module")
def oscillator():
    """Its modes are Hermite functions of width 0.2 around (1, −2, 2), in a box of side 8."""
    well = "625 * ((x - 1)^2 + (y + 2)^2 + (z - 2)^2)"
    return solved(domain=[[[-4, 4]] * 3], reaction=well, modes=1)


def meshes(figure):
    return [axes.collections[0] for axes in figure.axes if axes.get_xlabel()]


def cells(mesh):
    corners = mesh.get_coordinates()
    return *np.moveaxis((corners[1:, 1:] + corners[:-1, :-1]) / 2, 2, 0), mesh.get_array()


def test_a_slice_shows_the_closed_form_along_the_chosen_axes(cube, tmp_path):
    figure = cube.plot(axes=["z", "x1"], at={"y": 0.125})
    z, x, values = cells(*meshes(figure))
    assert abs(values - np.sin(np.pi * x) * np.sin(np.pi * z) / 2**0.5).max() < 2e-3
    assert (figure.axes[0].get_xlabel(), figure.axes[0].get_ylabel()) == ("x₃", "x₁")
    assert figure.get_suptitle().endswith("x₂ = 0.125")
    figure.savefig(tmp_path / "u.pdf")
    assert plt.gcf() is figure

    y, values = cube.plot(axes="y").axes[0].lines[0].get_data()
    assert values == pytest.approx(np.sin(2 * np.pi * y), abs=2e-3)


def test_times_on_a_line_are_overlaid(rod):
    (axes,) = rod.plot().axes
    assert len(axes.lines) == 5
    for line in axes.lines:
        t, (x, values) = float(line.get_label().removeprefix("t = ")), line.get_data()
        assert values == pytest.approx(np.exp(-(np.pi**2) * t) * np.sin(np.pi * x), abs=2e-3)
    (axes,) = rod.plot(t=np.linspace(0, 0.1, 50)).axes
    named = [text.get_text() for text in axes.get_legend().get_texts()]
    assert (len(axes.lines), len(named), named[-1]) == (50, 12, "t = 0.1")


def test_the_times_shown_begin_where_the_span_does():
    (axes,) = solved(dim=1, initial="sin(pi*x)", time=[1000, 1000.1]).plot().axes
    labels = [line.get_label() for line in axes.lines]
    assert labels == [f"t = {t}" for t in (1000, 1000.003, 1000.015, 1000.045, 1000.1)]


def test_a_long_domain_has_its_points_along_its_length():
    u = solved(domain=[[[0, 50], [0, 1]]], source=1)
    across, along = meshes(u.plot())[0].get_array().shape
    assert along > 5 * across > 250


def test_a_strip_shares_its_scale_unless_that_hides_the_later_times(plate):
    shared = [mesh.get_clim()[1] for mesh in meshes(plate.plot(t=[0, 0.02, 0.05]))]
    assert shared == pytest.approx([1, 1, 1], abs=2e-3)
    figure = plate.plot(t=[0, 0.2, 0.25])
    own = [mesh.get_clim()[1] for mesh in meshes(figure)]
    assert own == pytest.approx(np.exp(-2 * np.pi**2 * np.array([0, 0.2, 0.25])), rel=0.05)
    assert "own scale" in figure.get_suptitle()


def test_a_given_ax_is_the_only_one_drawn_into(rod, plate):
    figure, (left, right) = plt.subplots(1, 2)
    assert rod.plot(t=0, ax=left) is rod.plot(t=0.1, ax=left) is plate.plot(ax=right) is figure
    assert (len(left.lines), len(right.collections), len(plt.get_fignums())) == (2, 1, 1)
    assert right.get_title() == "Solution u at t = 1"


def test_a_localised_mode_is_shown_close_up_and_through_its_peak(oscillator):
    x, y, values = cells(*meshes(oscillator.plot()))
    assert 1 < np.ptp(x) < 2 and 1 < np.ptp(y) < 2
    exact = (25 / np.pi) ** 0.75 * np.exp(-12.5 * ((x - 1) ** 2 + (y + 2) ** 2))
    assert abs(values - exact).max() < 0.03 * exact.max()
    assert oscillator.plot(at={"z": 1.5}).get_suptitle().endswith("close up, x₃ = 1.5")


def test_modes_that_fill_the_domain_are_shown_whole():
    u = solved(dim=1, modes=3)
    assert [len(u.plot(**choice).axes) for choice in ({}, {"mode": [1, 3]})] == [3, 2]
    for k, mode in itertools.product(
        (1, 2), (u.mode, lambda k: pickle.loads(pickle.dumps(u.mode(k))))
    ):
        (axes,) = mode(k).plot().axes
        x, values = axes.lines[0].get_data()
        assert (x[0], x[-1]) == (0, 1)
        assert abs(values) == pytest.approx(abs(2**0.5 * np.sin(k * np.pi * x)), abs=3e-3)


@pytest.mark.parametrize(("backend", "stays_open"), [("inline", False), ("qtagg", True)])
def test_a_notebook_that_shows_the_result_finds_no_open_figure(
    rod, monkeypatch, backend, stays_open
):
    figure = rod.plot()
    monkeypatch.setattr(plt, "get_backend", lambda: backend)
    assert figure._repr_mimebundle_(include=None, exclude=None) == {}
    assert bool(plt.get_fignums()) == stays_open
    figure.savefig(io.BytesIO())


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ({"t": 2}, "outside the span"),
        ({"t": []}, "a list of 1 to 200"),
        ({"t": "late"}, "give one number"),
        ({"mode": 1}, "has no modes"),
        ({"axes": [0, 1]}, "0 is no axis"),
        ({"axes": ["x", "x1"]}, "different axes"),
        ({"at": {"z": 0.5}}, "no coordinate in dimension 2"),
        ({"at": {"y": 3}}, "misses the domain"),
        ({"at": {"x": 0.5, "y": 0.5}}, "does not fix"),
        ({"at": 0.5}, "give axes and numbers"),
        ({"ax": "left"}, "one matplotlib Axes"),
        ({"ax": Figure().add_subplot(), "t": [0, 1]}, "one ax holds one plane"),
    ],
)
def test_a_bad_choice_is_refused_and_leaves_no_figure(plate, choice, message):
    with pytest.raises(ndtnn.InputError, match=message):
        plate.plot(**choice)
    assert not plt.get_fignums()


@pytest.mark.parametrize(
    ("box", "values", "count", "shared"),
    [
        ([(0, 1), (0, 1)], (-1.234e-9, 3e-9), 1, False),
        ([(0, 3e-6), (0, 1e-8)], (300, 300.004), 2, False),
        ([(1e6, 1e6 + 1), (-500, 500)], (-4e12, 0), 3, True),
        ([(-1e-5, 1e-5), (0, 1e-4)], (-1.0001e-7, -1e-7), 2, False),
        ([(0, 1e5)], (-300.004, -300), 2, False),
        ([(0, 1)], (0, 1e-20), 3, True),
    ],
)
def test_no_label_meets_another_or_a_frame_or_the_edge(box, values, count, shared):
    lines = [np.linspace(*interval, 3) for interval in box]
    field = np.linspace(*values, 4).reshape(2, 2) if len(box) == 2 else np.linspace(*values, 3)
    figure = plt.figure()
    panels = [Panel("Mode 10: λ = 1.23457e+06, close up", lines, field)] * count
    draw(figure, "A title\nin two lines", ["x₁", "x₂"][: len(box)], panels, shared=shared)
    figure.draw_without_rendering()
    parts = [*figure.texts]
    for axes in figure.axes:
        texts = [axes.title, axes.xaxis.label, axes.yaxis.label]
        for axis in (axes.xaxis, axes.yaxis):
            low, high = axis.get_view_interval()
            shown = zip(axis.get_ticklocs(), axis.get_ticklabels(), strict=True)
            texts += [label for place, label in shown if low <= place <= high]
        parts += [axes.patch, *filter(None, [axes.get_legend()])]
        parts += [text for text in texts if text.get_text()]
    extents = {part: part.get_window_extent().padded(-1) for part in parts}
    pairs = itertools.combinations(parts, 2)
    assert [(a, b) for a, b in pairs if extents[a].overlaps(extents[b])] == []
    assert all(
        figure.bbox.contains(*corner) for box in extents.values() for corner in box.corners()
    )


def test_only_plotting_imports_matplotlib(rod, tmp_path):
    code = (
        "import ndtnn, sys; u = ndtnn.load('.'); u(0.5); assert 'matplotlib' not in sys.modules; "
        "u.plot().savefig('u.png')"
    )
    rod.save(tmp_path)
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    assert (tmp_path / "u.png").read_bytes().startswith(b"\x89PNG")


def test_numerals_are_short_and_tell_the_values_apart():
    assert numerals([-0.2, 5e-17, 0.2 + 1e-16]) == ["-0.2", "0", "0.2"]
    assert numerals([0, 5e-8, 1e-7]) == ["0", "5e-8", "1e-7"]
    assert numerals([1e6, 1e6 + 0.03]) == ["1000000", "1000000.03"]
    assert numerals([0.0012344, 100]) == ["0.001234", "100"]
