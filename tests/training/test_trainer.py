"""`ndtnn.solve` leaves the process as it would be without Lightning."""

import logging
import os
import signal
import subprocess
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import pytorch_lightning as pl
import torch
from support import CPU

import ndtnn
from ndtnn.training.trainer import run_trainer

TERMINATED_SOLVE = """
import gc; gc.disable()
import signal, ndtnn, pytorch_lightning as pl
pl.LightningModule.on_train_batch_start = lambda *_: signal.raise_signal(signal.SIGTERM)
ndtnn.solve("neumann_tensor", dim=2)
"""


class OneStep(pl.LightningModule):
    def __init__(self, **hooks):
        super().__init__()
        self.automatic_optimization = False
        vars(self).update(hooks)

    def configure_optimizers(self):
        return None

    def training_step(self, batch):
        self.trainer.should_stop = True


class Data(pl.LightningDataModule):
    def train_dataloader(self):
        return [0, 1]


def fit(**hooks):
    run_trainer(OneStep(**hooks), Data(), [], CPU)


def process_state():
    return (
        {number: signal.getsignal(number) for number in signal.valid_signals()},
        [logging.getLogger(name).level for name in ("pytorch_lightning", "lightning_fabric")],
        list(warnings.filters),
        dict(os.environ),
        torch.is_grad_enabled(),
    )


def test_sigterm_kills_a_solve_as_it_kills_any_program(warm_python):
    done = subprocess.run([warm_python, "-c", TERMINATED_SOLVE], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (-signal.SIGTERM, "")


def test_the_programs_own_sigterm_handler_decides():
    events = []
    before = signal.signal(signal.SIGTERM, lambda *_: events.append("handled"))
    try:
        fit(
            on_train_start=lambda: signal.raise_signal(signal.SIGTERM),
            on_train_end=lambda: events.append("ended"),
        )
    finally:
        signal.signal(signal.SIGTERM, before)
    assert events == ["handled", "ended"]


@pytest.mark.parametrize("hook", ["setup", "on_fit_start", "on_train_batch_start", "on_fit_end"])
def test_ctrl_c_is_a_keyboard_interrupt_and_changes_nothing(monkeypatch, hook):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setenv("WORLD_SIZE", "1")
    monkeypatch.delattr("builtins.exit", raising=False)  # As in IPython.
    before = process_state()
    with pytest.raises(KeyboardInterrupt):
        fit(**{hook: interrupt})
    assert process_state() == before


def test_fits_that_overlap_in_threads_change_nothing(capfd):
    first_in, second_in = threading.Event(), threading.Event()
    before = process_state()
    with ThreadPoolExecutor() as pool:
        first = pool.submit(fit, on_train_start=lambda: (first_in.set(), second_in.wait(60)))
        first_in.wait(60)
        pool.submit(fit, on_train_start=lambda: (second_in.set(), first.result())).result()
    assert process_state() == before
    assert capfd.readouterr() == ("", "")


def test_another_projects_checkpoint_is_ignored_under_slurm(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, value in {"NTASKS": "2", "PROCID": "1", "JOB_ID": "7", "JOB_NAME": "other"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    torch.save({"state_dict": {"other": torch.ones(1)}}, "hpc_ckpt_1.ckpt")
    assert ndtnn.solve("neumann_tensor", dim=1).metrics["tolerance_met"]
