import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from spellings import SPELLINGS

from ndtnn import InputError
from ndtnn.problem.columns import Wanted
from ndtnn.problem.tables import array_table, read_table

ROWS = np.array([[0, 0.5, -1.25], [0.125, 1, 1234.5], [1, 0.25, 3e-7]])


def read(tmp_path, data, dim=2, with_values=True, column=None):
    (tmp_path / "t.csv").write_bytes(data.encode() if isinstance(data, str) else data)
    table = read_table(tmp_path / "t.csv", dim, with_values=with_values, column=column)
    return np.c_[table.points, table.values] if with_values else table.points


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spelling(tmp_path, spelling):
    assert np.array_equal(read(tmp_path, SPELLINGS[spelling](ROWS)), ROWS)


@given(
    rows=st.lists(
        st.tuples(*[st.floats(-1e9, 1e9).map(lambda x: x + 0.0625)] * 3), min_size=1, max_size=4
    ),
    spelling=st.sampled_from(sorted(SPELLINGS)),
)
def test_any_numbers_come_back(tmp_path_factory, rows, spelling):
    table = np.array([*rows, (0.5, 0.5, 0.5)])
    assert np.array_equal(read(tmp_path_factory.mktemp("t"), SPELLINGS[spelling](table)), table)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("f,y,x\n3,2,1\n", [[1, 2, 3]]),
        ("T [K];Y (m);X (m)\n3;2;1\n", [[1, 2, 3]]),
        ("x [m] y [m] T [K]\n1 2 3\n", [[1, 2, 3]]),
        ("T,y,x\nK,m,m\n3,2,1\n", [[1, 2, 3]]),
        (",x,y,f\n0,1,2,3\n", [[1, 2, 3]]),
        ("0,5;1;1.234,5\n", [[0.5, 1, 1234.5]]),
        ('0.5,1,"1,234"\n', [[0.5, 1, 1234]]),
        ("1.0D-1 2 −3\n", [[0.1, 2, -3]]),
    ],
)
def test_columns_and_numbers(tmp_path, text, expected):
    assert read(tmp_path, text).tolist() == expected


def test_points_may_have_further_named_columns(tmp_path):
    assert read(tmp_path, "x1,x2,u\n1,2,3\n", with_values=False).tolist() == [[1, 2]]
    assert read(tmp_path, "x\n0,5\n0,25\n", dim=1, with_values=False).tolist() == [[0.5], [0.25]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "x,y,f\n0,0,1\n\n0,1,nan\n",
            "line 4: 'nan' is not a finite number; fix or remove the row",
        ),
        ("0,0,oops\n0,1,2\n1,1,2\n", "line 1: 'oops'"),
        ("0,0,1\n0,,2\n1,1,2\n", "line 2: '' is not a finite number"),
        ("0,0\n0,1,2\n1,1,2\n1,0,2\n", "line 1 has 2 values, not 3"),
        ("0,0,1,2\n0,1,2\n1,1,2\n1,0,2\n", "line 1 has 4 values, not 3"),
        ("1,2\n3,4\n", "2 columns, not 3; give the 2 coordinate"),
        ("x,y,p,T [K]\n1,2,3,4\n", "4 columns, not 3; .* 'column: T'"),
        ("1;2;1,234\n", "may mark decimals or thousands"),
        ("0.5;1;2\n0,5;1;2\n", "line 1 has a decimal point and line 2 a decimal comma"),
        ("0,1,2\n0.5,0.5,1\n", "may be column numbers or data"),
        ("x,y,f\n", "no rows of numbers"),
        ("PK\3\4\0\0\0\1" + "x" * 200, "not a text file"),
    ],
)
def test_refusal(tmp_path, text, message):
    with pytest.raises(InputError, match=f"t.csv.*{message}"):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("x,y,T,p\n1,2,3,4\n", "T"),
        ("p;Temp (°C);Y;X\n4,5;3,0;2,0;1,0\n", "temp"),
        ("x,y,t [s],T [K]\n1,2,4,3\n", "T"),
        ("x,y,T [C],T [K]\n1,2,4,3\n", "t[k]"),
        ("% x y p (Pa) T (K)\n1 2 4 3\n", "T"),
        ("a,b,heat flux / W,heat\n1,2,3,4\n", "Heat Flux"),
        ("x,y,site,who,day,note,T\n1,2,a,b,c,d,3\n", "T"),
        ("x,y,T,p\nm,m,K,Pa\n1,2,3,\n", "T"),
        ("x,y,2020,2021\n1,2,nan,3\n", "2021"),
        ("1,2,4,3\n", "4"),
    ],
)
def test_a_chosen_column(tmp_path, text, column):
    assert read(tmp_path, text, column=column).tolist() == [[1, 2, 3]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y,p,q\n1,2,3,4\n", "no column 'T'; choose from 'x', 'y', 'p', 'q'"),
        ("1,2,3,4\n", "no column 'T'; add a header"),
        ("x,y,T [C],T [K]\n1,2,3,4\n", r"may be 'T \[C\]' \(number 3\) or"),
        ("T,a,b,c\n1,2,3,4\n", "holds the coordinate x1"),
        ("x,y,p,T\n1,2,3,4\n1,2,3,\n", "line 3 has 3 values, not 4"),
    ],
)
def test_refusal_of_a_column(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text, column="T")


@pytest.mark.parametrize(
    "array", [ROWS, ROWS.tolist(), torch.tensor(ROWS, requires_grad=True), list(ROWS)]
)
def test_an_array_is_a_table(array):
    table = array_table(array, Wanted(2, True))
    assert np.array_equal(np.c_[table.points, table.values], ROWS)
    assert not np.shares_memory(table.points, ROWS)
    assert not np.shares_memory(table.values, ROWS)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (ROWS[0], r"an \(N, 3\) array"),
        (ROWS * 1j, "real numbers"),
        (ROWS[:, :2], "2 columns, not 3"),
        (np.c_[ROWS, ROWS], "'column: 6'"),
        ([[1, 2, 3], [1, 2]], "differ in length"),
        ([[1, 2, "a"]], "more than numbers"),
        ([[1, 2, 3], [1, 2, np.inf]], "index 1 holds inf"),
        (np.ma.masked_greater(ROWS, 1000), "index 1 holds nan"),
    ],
)
def test_refusal_of_an_array(array, message):
    with pytest.raises(InputError, match=message):
        array_table(array, Wanted(2, True))


def test_row_limit(tmp_path, monkeypatch):
    monkeypatch.setattr("ndtnn.problem.tables.MAX_ROWS", 2)
    with pytest.raises(InputError, match="3 rows; the limit is 2"):
        read(tmp_path, "1,2,3\n" * 3)
