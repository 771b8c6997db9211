"""A sweep's results against its swept keys."""

import itertools

import pytest

from ndtnn.results import report
from ndtnn.results.multirun import JobRecord, Multirun


@pytest.fixture
def drawn(monkeypatch):
    """The page of a sweep over some settings, and the axes of its pictures."""
    pictures, image = [], report._image
    monkeypatch.setattr(report, "_image", lambda axes: pictures.append(axes) or image(axes))

    def draw(keys, settings, metrics):
        jobs = [
            JobRecord(dict(zip(keys, values, strict=True)), "finished", metrics=metrics(*values))
            for values in settings
        ]
        return report.report_page(Multirun("sweep", jobs, keys)), pictures

    return draw


def test_each_quantity_is_drawn_against_the_key_with_the_most_numbers(drawn):
    def metrics(k, dim):
        flux = None if k == "10" else -float(k) * int(dim)
        return {"flux_1": flux, "probe_1": 1.0, "probe_1_error": 0.1, "eigenvalue_1": float(k)}

    page, pictures = drawn(["k", "dim"], itertools.product(["100", "2", "10"], "12"), metrics)
    fluxes, probes, eigenvalues = pictures
    assert (fluxes.get_xlabel(), fluxes.get_xscale(), len(probes.lines)) == ("k", "log", 2)
    assert {line.get_label(): line.get_xydata().tolist() for line in fluxes.lines} == {
        "flux 1, dim=1": [[2, -2], [100, -100]],
        "flux 1, dim=2": [[2, -4], [100, -200]],
    }
    assert eigenvalues.lines[0].get_xydata().tolist() == [[2, 2], [10, 10], [100, 100]]
    assert "<th>flux 1</th>" in page


def test_names_stay_text(drawn):
    names = ["$\\nothing$.yaml", '"><script>' + "x" * 300]
    page, (axes,) = drawn(["$\\no$<b>"], zip(names), lambda name: {"flux_1": float(len(name))})
    assert "<script>" not in page and "<b>" not in page
    assert axes.get_xticklabels()[1].get_text() == names[0]
    assert list(axes.lines[0].get_ydata()) == [310, 15]


def test_a_search_is_shown_as_points_against_each_key(drawn):
    trials = [("0.1", "7"), ("0.3", "5"), ("0.2", "6")]
    _, pictures = drawn(["a", "b"], trials, lambda a, b: {"probe_1": float(a) * float(b)})
    assert [axes.get_xlabel() for axes in pictures] == ["a", "b"]
    (points,) = pictures[1].lines
    assert points.get_linestyle() == "None"
    assert points.get_ydata() == pytest.approx([1.5, 1.2, 0.7])
