from unittest import mock

import pytest
import wandb

from ndtnn.jobs import tracking
from ndtnn.jobs.folder import Job


@pytest.mark.parametrize(
    ("logged_in", "variable", "reachable", "modes"),
    [
        (True, "", True, ["online"]),
        (False, "", True, ["offline"]),
        (False, "online", True, ["offline"]),
        (True, "disabled", True, ["disabled"]),
        (True, "", False, ["online", "offline"]),
    ],
)
def test_mode_follows_the_login_and_the_run_is_always_finished(
    monkeypatch, tmp_path, logged_in, variable, reachable, modes
):
    run = mock.Mock()
    init = mock.Mock(side_effect=[run] if reachable else [wandb.errors.CommError("down"), run])
    monkeypatch.setenv("WANDB_MODE", variable)
    monkeypatch.setattr(wandb, "init", init)
    monkeypatch.setattr(wandb, "login", lambda prompt, verify: logged_in and not prompt)
    monkeypatch.setattr(tracking, "WandbLogger", mock.Mock())
    job = Job({"wandb": {"project": "p", "entity": None}, "task": "solve"}, tmp_path, "job", {})
    with pytest.raises(ZeroDivisionError), tracking.tracked(job, {}):
        raise ZeroDivisionError
    assert [call.kwargs["mode"] for call in init.call_args_list] == modes
    run.finish.assert_called_once_with(1)
