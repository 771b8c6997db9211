import pytest
import torch
from support import prepared, seeded

import ndtnn
from ndtnn import InputError
from ndtnn.problem.description import read_case
from ndtnn.problem.roles import Role
from ndtnn.problem.text import LOOKALIKES

SQUARE = {"dim": 2, "boundary": "dirichlet"}
HELD_LEFT = {"where": "x = 0", "dirichlet": 1}
PLATE = """# Plaque chauffée
domain:
  - [[0, 4e-2], [0, 1/50]]
delta: 1e-3
source: 010 * x
boundary:
  - {where: x = 0.04, dirichlet: 300}
  - {neumann: 0}
"""


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"domain": [[[0, 1], [0, 1]], [[0.5, 2], [0, 1]]]}, "domain: boxes 1 and 2 overlap; cut"),
        ({"domain": [[[0, 1], [1, 1]]]}, "box 1 is empty along x2"),
        ({"domain": [[[0, 1], [0, 1]], [[1, 2]]]}, "box 2 has 1 axes but box 1 has 2"),
        ({"domain": [[0, 1], [0, 1]]}, r"box 1: expected one \[low, high\] per axis"),
        ({"domain": [[[0, float("inf")], [0, 1]]]}, "expected a finite number"),
        ({"domain": [[[i, i + 1], [0, 1]] for i in range(2001)]}, "2001 boxes; the limit is 2000"),
        ({"domain": [[[0, 1]]]}, "dim=2, but the boxes have 1 axes"),
        ({"dim": 1025}, "limit of 1024"),
        ({"boundary": [HELD_LEFT]}, "the face x1 = 1 has no rule; add one"),
        ({"boundary": None}, "has no rule"),
        (
            {"boundary": [{"where": "y = 2", "neumann": 0}]},
            "rule 1: 'y = 2' matches no face; .* 0, 1",
        ),
        ({"boundary": ["neumann", HELD_LEFT]}, "rule 2: earlier rules took all its faces"),
        ({"boundary": [{"dirichlet": 0, "neumann": 0}]}, "either 'dirichlet' or 'neumann'"),
        ({"boundary": [{"where": "left", "neumann": 0}]}, "expected a plane"),
        ({"boundary": "dirichlett"}, "did you mean 'dirichlet'"),
        ({"sorce": 1}, "unknown key 'sorce'; did you mean 'source'"),
        ({"source": "exp(t)"}, "source: in the formula 'exp.t.': 't' .* problem with 'time'"),
        ({"capacity": -1}, "capacity is -1; it must be above 0"),
        ({"source": 1, "boundary": "neumann"}, "nothing fixes the level.* do not balance"),
        (
            {
                "domain": [[[0, 1], [0, 1]], [[2, 3], [0, 1]]],
                "source": 1,
                "boundary": [HELD_LEFT, "neumann"],
            },
            r"holds \[2, 3\] × \[0, 1\], and its data do not balance",
        ),
        ({"source": "log(x - 0.5)"}, r"source is not finite at \("),
        ({"source": "1 / x"}, r"source is not finite at \(0, "),
        ({"source": "1 / (x + y - 0.77)"}, "source is not finite"),
        ({"source": "1 / ((x - 1/3)^2 + (y - 0.7)^2)"}, r"not finite at \(0.33333333, 0.7\)"),
        ({"boundary": {"dirichlet": "sqrt(x - 0.5)"}}, r"rule 1 \(dirichlet\) is not finite"),
        ({"source": lambda x: x}, "return one real number for each point"),
        ({"exact": lambda x: x[:, 0]}, "only from an 'exact' formula"),
        ({"source": {"samples": "absent.csv"}}, "cannot read absent.csv"),
        ({"delta": 1e-7}, "limit of 1000000; use delta=1e-06 or more$"),
        ({"delta": 1e3}, "far wider than the domain"),
    ],
)
def test_refusal(changes, message):
    with pytest.raises(InputError, match=message):
        prepared(SQUARE | changes)


@pytest.mark.parametrize(
    "settings",
    [
        {"model": {"features": "sine"}},
        {"model": {"width": 50}},
        {"optimizer": "adam_lbfgs"},
        {"quadrature": {"points": 8}},
    ],
)
def test_the_uniform_quadrature_has_a_lower_limit_and_names_the_way_past_it(settings):
    with pytest.raises(InputError, match=r"limit of 5000; use delta=0\.0002 or more, or ALS on"):
        prepared(SQUARE | {"delta": 1e-5}, **settings)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "holds 0 problems"),
        ("sorce: 1", "unknown key 'sorce'"),
        ("source: 1\nsource: 2", "line 2 repeats 'source'"),
        ("boundary:\n  - {dirichlet: x[1]}", "line 2 is not valid YAML"),
        ("boundary:\n  - {dirichlet: max(x,y)}", "quote a formula that has a comma"),
        ("domain: " + "[" * 5000 + "]" * 5000, "nested more than 8 deep"),
        ("domain: &a [*a, *a]", "passes the limit"),
        ("source: 1\n" + "#" * 2**20, "larger than the limit of 1 MB"),
        ("<<: 1", "merges 'key: value' entries"),
        ("&a {<<: *a}", "run in a circle"),
        ("source: !!python/object/apply:os.getcwd []", "an array may be read in two ways"),
    ],
    ids=range(11),
)
def test_refusal_of_a_file_names_it(tmp_path, text, message):
    (tmp_path / "bad.yaml").write_text(text)
    with pytest.raises(InputError, match=f"bad.yaml.*{message}"):
        read_case(tmp_path / "bad.yaml")


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_a_file_reads_the_same_however_it_is_saved(tmp_path, encoding, ending):
    text = PLATE.replace("  - ", "\t- ").replace("source", "Source").replace("\n", ending)
    (tmp_path / "plate.yaml").write_bytes(text.encode(encoding))
    case = read_case(tmp_path / "plate.yaml")
    assert case.delta == 0.001
    assert case.domain.boxes == (((0, 0.04), (0, 0.02)),)
    assert [str(face) for face in case.dirichlet_faces] == ["x1 = 0.04"]
    assert case.source(torch.ones(1, 2), torch.zeros(1)).item() == 10


@pytest.mark.parametrize("name", ["Ann’s.csv", "a\u00a0b − “c”.csv", "l’été d’Ann.csv"])
@pytest.mark.parametrize(
    "form",
    ["{{samples: {}}}", "{{samples: '{}', column: T}}", "{{samples: ‘{}’}}", "\n  samples: {} # T"],
)
def test_a_tables_name_is_taken_as_written(tmp_path, name, form):
    (tmp_path / name).write_text("x,T\n0.5,7\n")
    (tmp_path / name.translate(LOOKALIKES)).write_text("x,T\n0.5,8\n")
    text = f"dim:\u00a01\nsource: {form.format(name)}\nboundary: “dirichlet”\n"
    (tmp_path / "p.yaml").write_text(text, encoding="utf-8")
    assert read_case(tmp_path / "p.yaml").source.values.tolist() == [7]


def test_a_table_is_found_under_a_name_that_looks_the_same(tmp_path):
    (tmp_path / "Ann’s – e\u0301.csv").write_text("0.5,0.5,7\n")
    case = read_case(SQUARE | {"source": {"samples": tmp_path / "Ann's - é.csv"}})
    assert case.source.values.tolist() == [7]


def test_merged_keys_give_way_to_a_mappings_own(tmp_path):
    (tmp_path / "p.yaml").write_text(
        "<<: [{dim: 2, delta: 0.1}, {dim: 5, reaction: 3}]\nDelta: 0.2\nboundary:\n"
        "  - &held {where: x = 0, dirichlet: 1}\n  - {<<: *held, where: y = 1}\n  - neumann\n"
    )
    case = read_case(tmp_path / "p.yaml")
    assert (case.domain.dim, case.materials[Role.REACTION], case.delta) == (2, 3, 0.2)
    assert [str(face) for face in case.dirichlet_faces] == ["x1 = 0", "x2 = 1"]


def test_data_derived_from_the_exact_solution_are_the_papers():
    problem = read_case("neumann_nontensor", 6)
    x = seeded().uniform(12, 6)
    u = (x * x.roll(1, 1)).mean(1).exp()
    slopes = (x.roll(1, 1) + x.roll(-1, 1)) / 6
    torch.testing.assert_close(problem.source(x, torch.zeros(12)), u * (1 - slopes.square().sum(1)))
    flux = problem.conditions[0].data(x, torch.full((12,), -3))
    torch.testing.assert_close(flux, -u * slopes[:, 2])


def test_an_unknown_built_in_suggests_the_near_one():
    with pytest.raises(InputError, match="did you mean 'lshape_2d'"):
        ndtnn.solve("lshape2d")
