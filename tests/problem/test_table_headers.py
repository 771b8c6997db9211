"""Headers as ParaView, COMSOL and loggers write them."""

import numpy as np
import pytest

from ndtnn import InputError
from ndtnn.problem.columns import Wanted
from ndtnn.problem.tables import array_table, read_table

COMSOL = """% Model:   plate.mph
% Dimension:   2
% Nodes:   2
% x            y            Q (W/m^3) @ t=0 Q (W/m^3) @ t=0.5   k (W/(m*K)) @ t=0
1   2   3   4   9
5   6   7   8   9
"""


def read(tmp_path, text, dim=2, **options):
    (tmp_path / "t.csv").write_text(text)
    return read_table(tmp_path / "t.csv", dim, **{"with_values": True} | options)


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ('"Q","Points:0","Points:1","Points:2"\n3,1,2,0\n', None),
        ("Points_1,Points_2,Q,Point ID,Points_0,Points_Magnitude\n2,0,3,7,1,9\n", None),
        ("Block Name,V:0,V:1,Points:0,Points:1,Points:2\nwall,9,3,1,2,0\n", "V:1"),
        ("Q,vtkValidPointMask,arc_length,Points:0,Points:1\nnan,0,0,9,9\n3,1,0,1,2\n", None),
        ("% Dimension,2\n% Nodes,1\n% Y,X,T (K)\n2,1,3\n", None),
        ("% k (W/(m*K))   y (mm)   x (mm)\n3 2 1\n", None),
        ("Heat source   y   x\n3 2 1\n", None),
        ("% x y heat source\n1 2 3\n", None),
        ("f,x1,x0\n3,2,1\n", None),
        ("T,y-coordinate,x-coordinate\n3,2,1\n", None),
        ("z,y,x\n3,2,1\n", None),
        ("r,z,T\n1,2,3\n", None),
        ("x,depth,z\n1,2,3\n", None),
    ],
)
def test_named_columns(tmp_path, text, column):
    table = read(tmp_path, text, column=column)
    assert (table.points.tolist(), table.values.tolist(), table.times) == ([[1, 2]], [3], None)


@pytest.mark.parametrize("column", ["Q (W/m^3) @ t=0.5", "Q @ t=0.5", "4"])
def test_one_of_comsols_times(tmp_path, column):
    table = read(tmp_path, COMSOL, column=column)
    assert (table.values.tolist(), table.times) == ([4, 8], None)


def test_all_of_comsols_times(tmp_path):
    table = read(tmp_path, COMSOL, column="Q")
    rows = np.c_[table.points, table.times, table.values].tolist()
    assert rows == [[1, 2, 0, 3], [1, 2, 0.5, 4], [5, 6, 0, 7], [5, 6, 0.5, 8]]


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("t,T\n0,1.5\n3600,2.5\n", None),
        ("T [°C];Time [s]\n1,5;0\n2,5;3600\n", None),
        ("t [°c],T [S],remarks\n1.5,0,door open\n2.5,3600,\n", None),
        ("time,t\n0,1.5\n3600,2.5\n", None),
        ("# time_s y\n0 1,5\n3600 2,5\n", None),
        ("Logger 7, site 2\nsite,who,note,T,time\na,b,c,1.5,0\na,b,c,2.5,3600\n", "T"),
        ("when,T\n2024-02-28T23:30,1.5\n2024-02-29T00:30,2.5\n", None),
        ("2024-02-28 23:30:00 1.5\n2024-02-29 0:30:00 2.5\n", None),
        ("Date,Time,T\n2024-02-28,23:30,1.5\n2024-02-29,00:30,2.5\n", None),
        ("time,T\n2024-03-31T01:30+01:00,1.5\n2024-03-31T03:30+02:00,2.5\n", None),
    ],
)
def test_a_series(tmp_path, text, column, dim):
    table = read(tmp_path, text, dim, column=column)
    assert table.points.shape == (2, 0)
    assert (table.times.tolist(), table.values.tolist()) == ([0, 3600], [1.5, 2.5])


def test_named_columns_from_python():
    dates = np.array(["2024-01-01", "2024-01-02"], dtype="datetime64[ns]")
    table = array_table({"T": [1, 2], "time": dates, "x": [3, 4]}, Wanted(1, True))
    assert np.c_[table.points, table.times, table.values].tolist() == [[3, 0, 1], [4, 86400, 2]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("T,x,depth\n1,2,3\n", "'T' would be the coordinate x1"),
        ("y,a,f\n1,2,3\n", "'y' would be the coordinate x1"),
        ("a,b,Points:0\n1,2,3\n", "'Points:0' would be no coordinate"),
        ("hour,a,f\n1,2,3\n", "'hour' would be the coordinate x1; .* a time t"),
        ("x,t,T\n1,2,3\n", "'T' would be the coordinate x2"),
        ("x,t,f\n1,2,3\n", "does not name all 2 coordinate"),
        ("x,y,t\n1,2,3\n", "no column of values"),
        ("Points:0,Points:1,Points:2\n1,2,3\n", "names no column of values"),
        ("Q,Points:0,Points:1,Points:2\n1,0,0,0\n1,1,1,1\n", "'Points:2' varies"),
        ("heat source x y\n1 2 3\n", "4 titles for 3 columns"),
        ("t,T\n1,2,3\n", "2 titles for 3 columns"),
        ("t,in,out\n1,2,3\n", "'column: out'"),
        ("Time,time,T\n1,2,3\n", "both hold times"),
        ("time,T\n01/02/2024 13:00,3\n", "line 2: .* not an ISO date"),
        ("time,T\n2024-01-01T00:00Z,3\n2024-01-01T01:00,3\n", "line 3: only some dates"),
        (COMSOL, "5 columns, not 3"),
    ],
)
def test_a_header_is_never_ignored(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


def test_exports_as_points(tmp_path):
    text = "a,b,c,d,Time,Points:1,Points:0,Points:2\nk,l,m,n,7,2,1,0\n"
    table = read(tmp_path, text, with_values=False, timed=True)
    assert (table.points.tolist(), table.times.tolist()) == ([[1, 2]], [7])
    table = read(tmp_path, COMSOL, with_values=False, timed=True)
    assert (table.points.tolist(), table.times) == ([[1, 2], [5, 6]], None)
