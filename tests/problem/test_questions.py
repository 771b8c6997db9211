"""What is refused of `time`, `modes` and `probes`, before any training."""

import pytest

import ndtnn

ROOM = {"dim": 2, "boundary": "dirichlet"}
TIMED = ROOM | {"initial": 1, "time": 1}
MODAL = ROOM | {"modes": 2}
STEADY = ROOM | {"source": 1}


@pytest.mark.parametrize(
    ("problem", "settings", "message"),
    [
        (ROOM | {"time": 1}, {}, "'time' needs 'initial'"),
        (STEADY, {"time": 1}, "'time' needs 'initial'"),
        (ROOM | {"initial": 1}, {}, "'initial' needs 'time'"),
        (ROOM | {"source": "t"}, {}, "source.*'time'"),
        (TIMED | {"conductivity": "1 + t"}, {}, "conductivity.*time"),
        (TIMED | {"reaction": lambda x, t: t + x[:, 0]}, {}, "reaction.*time"),
        (TIMED | {"boundary": [{"robin": "t", "ambient": 0}]}, {}, "robin.*time"),
        (TIMED, {"time": -1}, "time is -1"),
        (TIMED, {"time": "soon"}, "time"),
        (TIMED | {"initial": "missing.pt"}, {}, "there is no .*missing.pt"),
        (TIMED | {"initial": "outputs/gone"}, {}, "there is no /.*gone"),
        (TIMED, {"modes": 1}, "'time' and 'modes' exclude each other"),
        (TIMED, {"model": "tnn"}, "model=tnn.*only the tensor train"),
        (TIMED, {"optimizer": "adam_lbfgs"}, "only als"),
        (MODAL, {"model": {"rank": 5}}, "model.rank"),
        (MODAL, {"modes": 1.5}, "whole number"),
        (MODAL, {"modes": 10**6}, "limit of 200"),
        (MODAL | {"source": "x"}, {}, "source: with 'modes' all data must be zero"),
        (MODAL | {"boundary": [{"neumann": 1}]}, {}, "boundary rule 1.*zero"),
        ({"operator": {"gaussian": 1}, "exterior": 2, "modes": 1}, {}, "exterior.*zero"),
        (STEADY, {"probes": ["centre", [0.5, 1.5]]}, "probe 2.*outside the domain"),
        (STEADY, {"probes": [[0.5, 0.5, 0.5]]}, "probe 1.*3 coordinates; give 2"),
        (STEADY, {"probes": ["middle"]}, "probe 1.*'centre'"),
        (STEADY, {"probes": [[0.5, 0.5]] * 1001}, "the limit is 1000"),
    ],
)
def test_refusals(monkeypatch, problem, settings, message):
    monkeypatch.setattr("ndtnn.runs.choice.run_for", lambda _: pytest.fail("accepted"))
    with pytest.raises(ndtnn.InputError, match=message):
        ndtnn.solve(problem, **settings)


def test_a_solution_refuses_what_it_does_not_have():
    timed, modal = (ndtnn.solve(it | {"dim": 1}, tolerance=1e-3) for it in (TIMED, MODAL))
    for ask, message in [
        (lambda: timed(0.5, t=1.01), "outside the span, which is 0 to 1"),
        (lambda: timed.integral(t=-1e-3), "outside the span"),
        (lambda: timed.gradient(0.5, t=float("nan")), "outside the span"),
        (lambda: timed(0.5, t=[0.1, 0.2]), "give one number"),
        (lambda: timed.mode(1), "has no modes"),
        (lambda: modal(0.5, t=0), "does not depend on time"),
        (lambda: modal.mode(0), "modes 1 to 2"),
        (lambda: modal.mode(3), "modes 1 to 2"),
    ]:
        with pytest.raises(ndtnn.InputError, match=message):
            ask()
