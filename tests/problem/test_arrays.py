"""`{cells: …}` in each of its forms."""

import io

import numpy as np
import pytest
import torch
from PIL import Image

import ndtnn
from ndtnn.problem import arrays
from ndtnn.problem.description import read_case
from ndtnn.problem.roles import Role

ARRAY = np.array([[0.0, 0.2], [0.4, 0.6], [0.8, 1.0]])  # Three cells along x, and two along y.
PICTURE = np.array([[0.2, 0.6, 1.0], [0.0, 0.4, 0.8]])  # The same as it looks.
CENTRES = torch.tensor([[x, y] for x in (1.5, 2.5, 3.5) for y in (-0.5, 0.5)], dtype=torch.float64)
BOX = {"domain": [[[1, 4], [-1, 1]]], "boundary": "dirichlet"}
ORIENTATION = 274  # The EXIF tag.


def read(source):
    datum = read_case(BOX | {"source": source}).source
    return datum(CENTRES, torch.zeros(6, dtype=torch.int64)).view(3, 2).numpy()


def grey(kind=np.uint8):
    return Image.fromarray((PICTURE * np.iinfo(kind).max).round().astype(kind))


@pytest.mark.parametrize("form", [np.array, np.ndarray.tolist, torch.tensor, np.asfortranarray])
def test_the_first_index_runs_along_x(form):
    assert read({"cells": form(ARRAY)}) == pytest.approx(ARRAY)


def test_files_are_found_beside_the_problem(tmp_path):
    np.save(tmp_path / "f.npy", ARRAY.astype(">f8"))
    grey().save(tmp_path / "Start.PNG")
    (tmp_path / "p.yaml").write_text(
        "dim: 2\nboundary: neumann\ntime: 1\nsource: {cells: f.npy}\ninitial: ./Start.PNG\n"
        "reaction: {cells: [[0, 1/5], [0.4, 6e-1], [0.8, 1]]}"
    )
    case = read_case(tmp_path / "p.yaml")
    for datum in (case.source, case.evolving.initial, case.materials[Role.REACTION]):
        assert datum.array == pytest.approx(ARRAY)


@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.pgm"])
@pytest.mark.parametrize("kind", [np.uint8, np.uint16])
def test_an_image_is_read_as_it_looks(tmp_path, name, kind):
    grey(kind).save(tmp_path / name)
    assert read({"cells": tmp_path / name}) == pytest.approx(ARRAY)


@pytest.mark.parametrize("mode", ["P", "LA", "RGB", "RGBA", "CMYK"])
def test_a_grey_is_the_same_in_any_mode(mode):
    assert read({"cells": grey().convert(mode)}) == pytest.approx(ARRAY)


def test_colours_count_by_brightness_on_a_white_page():
    top = [[255, 0, 0, 255], [0, 255, 0, 255], [0, 0, 255, 255]]
    bottom = [[0, 0, 0, 0], [0, 0, 0, 51], [0, 0, 0, 255]]
    found = read(Image.fromarray(np.array([top, bottom], dtype=np.uint8)))
    assert pytest.approx(np.array([[1, 0.8, 0], [0.299, 0.587, 0.114]])) == found.T


@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.tif"])
def test_a_photograph_is_turned_upright(tmp_path, name):
    exif = Image.Exif()
    exif[ORIENTATION] = 6  # To be shown turned clockwise.
    options = {"quality": 100} if name == "a.jpg" else {}
    grey().transpose(Image.Transpose.ROTATE_90).save(tmp_path / name, exif=exif, **options)
    assert read({"cells": tmp_path / name}) == pytest.approx(ARRAY, abs=0.01)


@pytest.mark.parametrize(
    "text",
    [
        "0,0.2\n0.4,0.6\n0.8,1\n",
        "# by savetxt\n0.0e+00 2.0e-01\n4.0e-01  6.0e-01\n8.0e-01 1.0e+00",
        "Heat map\r\n\r\n0;0,2;\r\n0,4;0,6;\r\n;;\r\n0,8;1;\r\n",
        "0 0,2\n0,4 0,6\n0,8 1",
        '"0","0,2"\n"0,4","0,6"\n"0,8","1"',
        ",0,1\n0,0,0.2\n1,0.4,0.6\n2,0.8,1",
        '"","V1","V2"\n"1",0,0.2\n"2",0.4,0.6\n"3",0.8,1',
        "Var1\tVar2\n0\t0.2\n0.4\t0.6\n0.8\t1",
        ",0,0.2\n,0.4,0.6\n,0.8,1",
    ],
)
def test_a_csv_file_holds_the_array_row_by_row(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    assert read({"cells": tmp_path / "a.csv"}) == pytest.approx(ARRAY)


def saved(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", b"x,y,T\n0,0,1\n1,1,2", "line 1 labels the columns.*samples"),
        ("a.csv", b",0.25,0.75\n0.25,1,2\n0.75,3,4", "line 1 labels the columns"),
        ("a.csv", b"0,1,2\n5,6,7", "may be column numbers"),
        ("a.csv", b"1,2,3\n4,5", "line 2 has 2 values"),
        ("a.csv", b"1,2,3\n4,,6", "line 2"),
        ("a.csv", b"1,2\n4,nan", r"not finite at .*3\.25, 0\.5"),
        ("a.csv", b"1,2\n#DIV/0!,4\n5,6", "line 2: '#DIV/0!'"),
        ("a.csv", b"", "no rows"),
        ("a.npy", saved(np.array([[{}]])), "no Python objects"),
        ("a.npy", saved(ARRAY)[:-8], "not one whole array"),
        ("a.npy", saved(ARRAY * 1j), "real numbers"),
        ("a.png", b"no picture", "not an image"),
        ("a.png", None, "cannot read"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, name, content, message):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(ndtnn.InputError, match=message):
        read({"cells": tmp_path / name})


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ({"source": ARRAY}, r"\{cells: array\}.*\{samples: array\}"),
        ({"initial": ARRAY, "time": 1}, r"\{cells: array\}"),
        ({"source": {"cells": [1, 2]}}, r"shape \(2,\).*length 1"),
        ({"source": {"cells": [[1, 2], [3]]}}, "differ in length"),
        ({"source": {"cells": np.broadcast_to(1.0, (10**5, 10**5))}}, "the limit is"),
        ({"conductivity": {"cells": ARRAY}}, r"is 0 at .*1\.5, -0\.5.*above 0"),
        ({"boundary": {"robin": {"cells": ARRAY - 0.1}}}, "is -0.1 at"),
        ({"exact": {"cells": ARRAY}}, "exact: an array.*formula"),
        (
            {"boundary": None, "operator": {"laplacian": 1}, "exterior": {"cells": ARRAY}},
            "exterior: an array.*bounding box",
        ),
    ],
)
def test_bad_cells_are_refused_with_the_fix(entries, message):
    with pytest.raises(ndtnn.InputError, match=message):
        ndtnn.solve(BOX | entries)


def test_files_keep_to_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(arrays, "MAX_CELLS", 5)
    grey().save(tmp_path / "a.png")
    np.save(tmp_path / "a.npy", ARRAY)
    np.savetxt(tmp_path / "a.csv", ARRAY)
    for path in tmp_path.iterdir():
        with pytest.raises(ndtnn.InputError, match="limit"):
            read({"cells": path})
