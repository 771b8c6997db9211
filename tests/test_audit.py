"""The audit tells right answers from wrong ones, and a slice of it finds no fault."""

import importlib
import json
import math
import pkgutil
import textwrap
from types import SimpleNamespace

import numpy as np
import pytest
from support import ROOT

import ndtnn

FAMILIES = [module.name for module in pkgutil.iter_modules([f"{ROOT}/scripts/audits/families"])]

# −u″ = 2 between walls at 0 has the solution x (length − x). Each `way` is another way to fail.
FAKE_FAMILY = """
    import os

    from audits.answers import Case, Steady

    def endless(points):
        while True:
            pass

    def case(draw):
        way = draw.choice("way", ["right", "wrong", "warns", "refused", "raises", "dies", "hangs"])
        dim, length = draw.choice("dim", [1, 2, 3]), draw.scale("length", 2, 9, 1)
        problem = {"domain": [[[0, length]]], "operator": {"laplacian": 1}, "exterior": 0}
        problem["source"] = {"refused": "1/x", "dies": lambda x: os._exit(3), "hangs": endless}.get(
            way, 2
        )
        factor = 1.01 if way in ("wrong", "warns") and dim >= 2 else 1
        answer = Steady(lambda x: factor / (way != "raises") * x[:, 0] * (length - x[:, 0]))
        return Case(problem, {"tolerance": 1e-15 if way == "warns" else 1e-6}, answer)
"""


@pytest.fixture(scope="module")
def audits(tmp_path_factory):
    folder = tmp_path_factory.mktemp("families")
    (folder / "fake_family.py").write_text(textwrap.dedent(FAKE_FAMILY), encoding="utf-8")
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(ROOT / "scripts")
        patch.syspath_prepend(folder)
        names = ("answers", "draws", "quadrature", "report", "shrinking", "trials", "workers")
        modules = {name: importlib.import_module(f"audits.{name}") for name in names}
        yield SimpleNamespace(**modules, command=importlib.import_module("audit"))


def fake(audits, way):
    return audits.trials.Ticket("fake_family", 0, 0, {"way": way, "dim": 3, "deadline": False})


def run_here(audits, ticket):
    return audits.trials.judged(*audits.trials.drawn(ticket))


@pytest.mark.parametrize("family", FAMILIES)
def test_a_case_of_each_family_has_no_fault(audits, family):
    # Where a deadline falls depends on the machine, so none is drawn, and an overrun is let pass.
    quick = {"deadline": False, "far starts": False, "all free": False}
    ticket = audits.trials.Ticket(f"audits.families.{family}", 0, 0, quick)
    outcome = run_here(audits, ticket)
    allowed = ("holds", "warned", "overrun") if family == "deadlines" else ("holds",)
    assert outcome.verdict in allowed, audits.report.account(outcome, with_input=True)


HARD_CASES = {
    "exact data, a last step within the tolerance": ("steady_fits", 12, 0),
    "a radiating face whose slope is zero at the guess": ("radiators", 10, 1),
    "a probe on a peak with little of the norm": ("centres", 10, 1),
    "a layer of the source, far from any wall": ("fourier", 2, 4),
    "the last mode is one of a pair": ("paper_modes", 2, 9),
    "rooms whose levels settle slowly": ("rooms", 2, 16),
    "a probe of a solution that fills little of its box": ("spreading", 2, 0),
    "a step that ends where the initial layer does": ("spreading", 2, 18),
    "trains whose kinks cancel in thin elements": ("manufactured", 2, 23),
    "the middle of a pulse that lasts 1e-8 of the span": ("pulses", 3, 15),
    "a pulse whose coefficients dip at the last degrees": ("pulses", 13, 0),
    "a step that fails within a smooth pulse": ("pulses", 113, 2),
    "the leading tail of a pulse, from rest": ("pulses", 113, 69),
    "faces that radiate so strongly that they hide errors within": ("radiators", 13, 5),
    "two attempts whose grown errors agree by chance": ("bernoulli", 15, 4),
    "a cluster of modes that the last one cuts": ("box_modes", 3, 17),
    "a cluster that goes on beyond the guards": ("box_modes", 4, 6),
    "a steep exterior under a kernel that is fitted to rounding": ("exteriors", 4, 11),
    "one jump that two fits locate a little apart": ("manufactured", 5, 14),
    "steps so accurate that storing them is the largest error": ("spreading", 8, 1),
    "the paper's model, whose walls may end at no cost in digits": ("constants", 9, 0),
}


@pytest.mark.parametrize(("family", "seed", "number"), HARD_CASES.values(), ids=list(HARD_CASES))
def test_the_estimate_holds_in_a_hard_case(audits, family, seed, number):
    ticket = audits.trials.Ticket(f"audits.families.{family}", seed, number, {"deadline": False})
    outcome = run_here(audits, ticket)
    assert outcome.verdict == "holds", audits.report.account(outcome, with_input=True)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_case_is_plain_data_that_its_line_repeats(audits, family):
    for number in range(3):
        ticket = audits.trials.Ticket(f"audits.families.{family}", 1, number)
        case, outcome = audits.trials.drawn(ticket)
        echo = SimpleNamespace(solve=lambda problem, **settings: [problem, settings])
        assert eval(outcome.call, {"ndtnn": echo}) == json.loads(json.dumps(case[:2]))
        assert audits.trials.drawn(ticket)[1].call == outcome.call


def test_fixing_one_choice_leaves_the_others(audits):
    free, held = audits.draws.Draw("key"), audits.draws.Draw("key", {"size": 1.0})
    assert free.scale("size", 2, 9, 1.0) != held.scale("size", 2, 9, 1.0) == 1
    assert free.uniform("shift", 0, 1) == held.uniform("shift", 0, 1)
    assert free.uniform("shift", 0, 1) != audits.draws.Draw("other").uniform("shift", 0, 1)


@pytest.mark.parametrize(
    ("way", "verdict"),
    [
        ("right", "holds"),
        ("wrong", "MISS"),
        ("warns", "warned"),
        ("refused", "refused"),
        ("raises", "crash"),
    ],
)
def test_verdicts(audits, way, verdict):
    outcome = run_here(audits, fake(audits, way))
    assert (outcome.verdict, outcome.is_fault) == (verdict, way not in ("right", "warns"))


@pytest.mark.parametrize(
    ("error", "estimate", "uncertainty", "seconds", "limit", "verdict"),
    [
        (4.9e-6, 1e-6, 1e-12, 99, None, "holds"),
        (5.1e-6, 1e-6, 1e-12, 99, None, "MISS"),
        (5.1e-6, 1e-6, 1e-5, 99, None, "holds"),
        (0, math.nan, 1e-12, 99, None, "MISS"),
        (math.nan, 1e-6, 1e-12, 99, None, "MISS"),
        (0, 1e-6, 1e-12, 3.9, 1, "holds"),
        (0, 1e-6, 1e-12, 4.1, 1, "overrun"),
        (0, 1e-6, 1e-12, 119, 100, "holds"),
        (0, 1e-6, 1e-12, 121, 100, "overrun"),
    ],
)
def test_where_the_verdicts_part(audits, error, estimate, uncertainty, seconds, limit, verdict):
    reading = audits.answers.Reading("L²", error, estimate, uncertainty)
    assert audits.trials.verdict_on(reading, [], seconds, limit)[0] == verdict


def test_a_miss_shrinks_to_the_choices_that_cause_it(audits):
    outcome = run_here(audits, fake(audits, "wrong"))
    smallest = audits.shrinking.shrink(outcome, lambda ticket: run_here(audits, ticket), 20)
    assert smallest.ticket.fixed == {"way": "wrong", "dim": 2, "length": 1, "deadline": False}
    assert smallest.worst.error == pytest.approx(0.01 / 1.01, rel=1e-3)
    assert eval(smallest.call, {"ndtnn": ndtnn})([0.5]) == pytest.approx(0.25, rel=1e-5)


def test_a_worker_that_hangs_or_dies_is_replaced(audits):
    with audits.workers.Pool(1, limit=1) as pool:
        hung = pool.run(fake(audits, "hangs"))
        pool.limit = 600
        later = list(pool.run_all(fake(audits, way) for way in ("dies", "right")))
    assert [outcome.verdict for outcome in (hung, *later)] == ["hang", "crash", "holds"]
    assert "endless" in hung.call


def test_the_command_counts_the_verdicts_and_fails_on_a_fault(audits, monkeypatch, capsys):
    assert audits.command.main(["--family", "getoor", "--count", "1", "--workers", "1"]) == 0
    tickets = [fake(audits, way) for way in ("right", "warns", "wrong", "right")]
    monkeypatch.setattr(audits.command, "chosen_tickets", lambda *_: tickets)
    capsys.readouterr()
    assert audits.command.main(["--workers", "1", "--shrink-solves", "1"]) == 1
    lines = capsys.readouterr().out.splitlines()
    header, total = (next(x.split() for x in lines if x.startswith(y)) for y in ("family", "all"))
    counts = dict(zip(header, total, strict=False))
    assert [counts[key] for key in ("holds", "warned", "MISS", "warns")] == ["2", "1", "1", "25.0%"]
    assert lines[-2].startswith("Smallest of fake_family:0 MISS")
    assert lines[-1].startswith("    ndtnn.solve({")


@pytest.mark.parametrize("dim", [1, 3, 20])
def test_the_norm_sees_products_and_thin_layers(audits, dim):
    def product(x):
        return np.sin(np.pi * x).prod(1)

    def flat(x):
        return np.ones(len(x))

    rules = [audits.quadrature.rule_for([[[0, 1]] * dim], function) for function in (product, flat)]
    assert rules[0].norm(product(rules[0].points)) == pytest.approx(0.5 ** (dim / 2), rel=0.1)
    layer = np.exp(-rules[1].points[:, -1] / 1e-6)
    assert rules[1].norm(layer) == pytest.approx(math.sqrt(1e-6 / 2), rel=0.5)


def test_errors_between_steps_in_a_mode_and_at_a_probe_are_seen(audits):
    answers, line = (
        audits.answers,
        {"domain": [[[0, 1]]], "operator": {"laplacian": 1}, "exterior": 0},
    )

    def worst(answer, problem):
        readings = answer.readings(ndtnn.solve(problem), problem)
        return max(readings, key=lambda reading: reading.ratio)

    def sines(x):
        return np.sin(np.pi * x * np.arange(1, 4))

    def fading(x, t):  # Right at the ends of the span only.
        return sines(x)[:, 0] * np.exp(-(np.pi**2) * t) * (1 + t * (1 - t))

    evolution = line | {"initial": "sin(pi*x)", "time": 1}
    assert worst(answers.Evolution(fading), evolution).error > 0.1

    values = (np.pi * np.arange(1, 4)) ** 2
    swapped = answers.Spectrum(values, lambda x: sines(x)[:, [0, 2, 1]])
    assert worst(swapped, line | {"modes": 2})[:2] == ("mode 2", pytest.approx(1))
    skipped = answers.Spectrum(values * [1, 0.5, 1])
    assert worst(skipped, line | {"modes": 2})[:2] == ("eigenvalue 2", pytest.approx(1))

    spike = answers.Steady(lambda x: x[:, 0] * (1 - x[:, 0]) * (1 + (x[:, 0] == 0.123)))
    probed = line | {"source": 2, "probes": [[0.123]]}
    assert worst(spike, probed)[:2] == ("probe 1", pytest.approx(0.5))
