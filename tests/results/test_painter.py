import numpy as np
import psutil
import pytest

from ndtnn.results.painter import Panel, Picture, paint, start_painter, stop_painter

PANEL = Panel("", [np.arange(3.0)], np.arange(3.0))
LINE = Picture("fields", {"title": "u", "names": ["x"], "panels": [PANEL]})


@pytest.fixture
def painter():
    before = set(psutil.Process().children())
    start_painter()
    (process,) = set(psutil.Process().children()) - before
    yield process
    stop_painter()
    assert not process.is_running()


def test_the_painter_draws_and_its_death_loses_no_picture(painter, monkeypatch):
    with monkeypatch.context() as patch:
        patch.delattr("ndtnn.results.figures.image")
        image = paint(LINE)
    assert image.startswith(b"\x89PNG")
    painter.kill()
    assert paint(LINE) == image


def test_a_failure_in_the_painter_is_raised_here(painter):
    with pytest.raises(KeyError, match="no such kind"):
        paint(Picture("no such kind", {}))
