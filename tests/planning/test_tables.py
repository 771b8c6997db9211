"""The planner's tables: the manual has the same rows, and each row decides some run."""

import re
from dataclasses import replace

import numpy as np
import pytest
from support import ROOT

from ndtnn import InputError
from ndtnn.planning.combinations import REFUSALS, check_combinations
from ndtnn.planning.formats import FORMATS
from ndtnn.planning.plan import Plan
from ndtnn.planning.settings import Settings, read_settings
from ndtnn.planning.tolerances import PROBE_TOLERANCES, TOLERANCES
from ndtnn.problem.description import read_case
from ndtnn.problem.questions import NOT_WITH_MODES
from ndtnn.runs.loads import DataSeparator

PAPER = {"boundary": "dirichlet"}
FRACTIONAL = {"operator": {"fractional": 0.5}, "exterior": 0}
LAPLACIAN = {"operator": {"laplacian": 1}, "exterior": 0}
GAUSSIAN = {"operator": {"gaussian": 0.1}, "exterior": 0}
INSULATED = {"exterior": "insulated", "reaction": 1}
TIME = {"time": 1, "initial": 0}
MODES = {"modes": 2}
TORUS = {"periodic": "all", "source": "u - u^3"}
CURVED = FRACTIONAL | {"inside": "x + y < 1"}


def rows_of(page, first_heading, number=0):
    """The cells of a page's table that has this heading on its first column."""
    text = (ROOT / f"docs/reference/{page}.md").read_text(encoding="utf-8")
    table = re.findall(rf"^\| {first_heading} \|.*\n.*\n((?:\|.*\n)+)", text, re.MULTILINE)[number]
    return [[cell.strip() for cell in row.strip("|").split("|")] for row in table.splitlines()]


def plan_of(problem, dim, boxes=1, **settings):
    """The boxes stand in a row, and are short and tall by turns."""
    domain = [[[k, k + 1]] + [[0, 1 + k % 2]] * (dim - 1) for k in range(boxes)]
    return Plan(read_case(problem | {"domain": domain}), read_settings(settings, Settings))


def plan_with_corners(dim):
    plan = plan_of(LAPLACIAN | {"conductivity": "1 + step(x - 0.5) * step(y - 0.5)"}, dim)
    return plan.with_loads([*map(DataSeparator(plan).load, plan.data)])


def deciding_row(table, plan):
    return next(number for number, rule in enumerate(table) if rule.applies(plan))


def test_the_manual_has_the_table_of_formats():
    assert rows_of("formats", "When") == [[rule.when, f"`{rule.outcome}`"] for rule in FORMATS]
    explained = {row[0].strip("`") for row in rows_of("formats", "Format")}
    assert explained == {rule.outcome for rule in FORMATS}


@pytest.mark.parametrize(("number", "table"), [(0, TOLERANCES), (1, PROBE_TOLERANCES)])
def test_the_manual_has_the_tables_of_tolerances(number, table):
    for (when, written), rule in zip(rows_of("tolerances", "When", number), table, strict=True):
        assert when == rule.when
        for d in (4, 20, 100):
            value = rule.outcome(d) if callable(rule.outcome) else rule.outcome
            assert eval(written.strip("`").replace("^", "**"), {"d": d}) == value


def test_the_manual_has_the_table_of_refusals():
    def plain(text):
        return re.sub("[`']", "", text).lower()

    def names(features):
        return "; ".join(feature.name for feature in features)

    expected = [[names(row.features), names(row.contexts), row.advice] for row in REFUSALS]
    written = rows_of("combinations", "Feature")
    assert [[*map(plain, row)] for row in written] == [[*map(plain, row)] for row in expected]


def test_the_manual_has_the_keys_that_exclude_each_other():
    written = {key: re.findall(r"\w+", keys) for key, keys in rows_of("combinations", "Beside")}
    assert written == {"`modes`": [*NOT_WITH_MODES]}


def test_each_row_of_formats_decides_a_run():
    runs = [
        (plan_of(CURVED, 2), "grid"),
        (plan_of(TORUS, 2), "grid"),
        (plan_of(GAUSSIAN | {"operator": {"kernel": "r < 0.2"}}, 2), "grid"),
        (plan_of(PAPER | {"source": "x < y"}, 2), "grid"),
        (plan_of(PAPER | {"conductivity": {"cells": 1 + np.eye(65)}}, 2), "grid"),
        (plan_of(FRACTIONAL, 2, 8, tolerance=1e-3), "grid"),
        (plan_of({"operator": {"advection": 1}, "exterior": 0}, 2), "masked"),
        (plan_with_corners(2), "masked"),
        (plan_of(LAPLACIAN | TIME | {"source": "u > 0.5"}, 2), "masked"),
        (plan_of(PAPER | TIME | {"source": "u * (x < t)"}, 2), "cells"),
        (plan_of(FRACTIONAL, 2), "train"),
        (plan_of(FRACTIONAL, 4, 2), "train_sum"),
        (plan_of(FRACTIONAL, 2, 2), "tucker"),
        (plan_of(FRACTIONAL | TIME | {"source": "u * (1 - u)"}, 3, 2), "tucker"),
        (plan_of(LAPLACIAN, 3, 2, model={"max_rank": 9}), "train_sum"),
        (plan_of(GAUSSIAN, 4, 2), "train"),
        (plan_of(LAPLACIAN | INSULATED, 2, 2), "masked"),
        (plan_of(PAPER, 2), "train"),
        (plan_of(PAPER, 2, 6, model={"max_rank": 9}), "train"),
        (plan_of(PAPER, 2, 6, model={"features": "polynomial"}), "train"),
        (plan_of(PAPER | TIME, 3, 6), "cells"),
        (plan_of(PAPER | TIME, 3, 2), "train"),
        (plan_of(PAPER, 2, 2), "cells"),
        (plan_of(PAPER, 3, 4, delta=1e-4), "train"),
    ]
    assert [deciding_row(FORMATS, plan) for plan, _ in runs] == [*range(len(FORMATS))]
    assert [plan.format_name for plan, _ in runs] == [name for _, name in runs]


def test_each_row_of_tolerances_decides_a_run():
    plans = [
        plan_of(CURVED, 3),
        plan_of(TORUS, 1),
        plan_of(LAPLACIAN | TIME | {"source": "u * (x < t)"}, 1),
        plan_of(CURVED | TIME, 2),
        plan_of(CURVED, 2),
        plan_of(FRACTIONAL | MODES, 3, 2),
        plan_with_corners(3),
        plan_of(GAUSSIAN | TIME | {"source": "u^2"}, 2, 2),
        plan_of(GAUSSIAN, 2, 2),
        plan_of(PAPER | MODES, 1),
        plan_of(PAPER | TIME, 21),
        plan_of(FRACTIONAL | TIME, 2),
        plan_of(FRACTIONAL, 2, model="tnn"),
        plan_of(FRACTIONAL, 21),
        plan_of(FRACTIONAL, 21, model={"rank": 3}),
        plan_of(PAPER, 2, optimizer="adam_lbfgs"),
        plan_of(PAPER, 3),
        plan_of(PAPER, 4),
        plan_of(PAPER, 51),
        plan_of(PAPER, 51, model="tensor_train"),
    ]
    assert [deciding_row(TOLERANCES, plan) for plan in plans] == [*range(len(TOLERANCES))]


@pytest.mark.parametrize("conductivity", [{"cells": [[1, 2], [3, 4]]}, "1 + (x < y)"])
def test_a_conductivity_that_jumps_gets_three_digits_on_a_grid(conductivity):
    assert plan_of(CURVED | LAPLACIAN | {"conductivity": conductivity}, 2).target == 1e-3


def test_auto_leaves_the_tnn_in_many_dimensions_unless_a_setting_shapes_it():
    plan = plan_of(PAPER, 51)
    assert not plan.is_tnn
    shaped = plan_of(PAPER, 51, model={"rank": 9}), plan_of(PAPER, 51, optimizer="adam_lbfgs")
    assert all(own.is_tnn for own in (plan_of(PAPER, 50), replace(plan, begun_in=5), *shaped))


def test_a_tolerance_that_is_given_replaces_every_default():
    plan = plan_of(PAPER, 21, tolerance=3e-7)
    assert plan.target == plan.schedule.target == plan.probe_target == plan.acceptable == 3e-7


def test_a_refusal_names_both_features():
    check_combinations(plan_of(PAPER | MODES, 2, model={"max_rank": 3}))
    with pytest.raises(InputError, match=r"model\.rank is not served with 'modes': .*leave it out"):
        check_combinations(plan_of(PAPER | MODES, 2, model={"rank": 3}))
