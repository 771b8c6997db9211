"""Lightning's Trainer, run as a library call that leaves the process as it found it."""

import logging
import os
import threading
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.trainer.connectors.callback_connector import _CallbackConnector

from ndtnn.results.quiet import warnings_ignored

PACKAGES = ("pytorch_lightning", "lightning_fabric")
# Lightning deletes the first when a fit ends, and sets the second when one starts on CUDA.
TOUCHED_VARIABLES = ("WORLD_SIZE", "CUDA_DEVICE_ORDER")


def run_trainer(
    module: pl.LightningModule,
    data: pl.LightningDataModule,
    callbacks: Sequence[pl.Callback],
    device: torch.device,
) -> None:
    """Run the module's one endless epoch, until it sets `trainer.should_stop`."""
    on_gpu = device.type == "cuda"
    with (
        _PROCESS_STATE,
        warnings_ignored("|".join(PACKAGES)),  # Advice on data loaders that do not exist here.
        torch.cuda.device(device) if on_gpu else nullcontext(),
        torch.enable_grad(),
    ):
        trainer = _GuestTrainer(
            accelerator=device.type,
            devices=[device.index] if on_gpu else 1,
            plugins=[LightningEnvironment()],  # Else SLURM's tasks look like a distributed run.
            callbacks=list(callbacks),
            max_epochs=1,
            logger=False,
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=False,
        )
        try:
            trainer.fit(module, datamodule=data)
        except _DisguisedInterrupt as disguised:
            raise disguised.args[0] from None
        finally:
            # The trainer's parts form cycles, which would keep the whole run in memory.
            vars(trainer).clear()


class _DisguisedInterrupt(BaseException):
    """Carries a KeyboardInterrupt past Lightning, which would ignore SIGINT and then exit."""


class _OwnCallbacks(_CallbackConnector):
    """Lightning's connector adds the callbacks that any installed package offers.

    Its search of all packages takes longer than a small solve, and their callbacks are meant for
    the program's own models.
    """

    def on_trainer_init(self, callbacks: Any, *_: Any, **__: Any) -> None:
        vars(self.trainer).update(_default_root_dir=os.curdir, callbacks=callbacks)


class _GuestTrainer(pl.Trainer):
    """Leaves signals and the working folder to the program. Lightning has no switch for either."""

    # Lightning's constructor sets its own connector, and uses it at once.
    _callback_connector = property(_OwnCallbacks, lambda *_: None)  # type: ignore[assignment]

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        # Lightning's handler turns SIGTERM into an exit with status 0.
        self._signal_connector.register_signal_handlers = lambda: None  # type: ignore[method-assign]
        # Under SLURM it resumes from any `hpc_ckpt_*.ckpt` in the working folder.
        self._checkpoint_connector._select_ckpt_path = lambda *_, **__: None  # type: ignore[method-assign]

    def _run_stage(self) -> None:
        """Lightning's own saves every GPU's random state, which starts CUDA even for the CPU.

        It does so for a sanity check of the validation, and there is no validation here.
        """
        self.lightning_module.zero_grad()
        self.fit_loop.run()

    def _fit_impl(self, *arguments: Any, **keywords: Any) -> None:
        try:
            super()._fit_impl(*arguments, **keywords)
        except KeyboardInterrupt as interrupt:
            raise _DisguisedInterrupt(interrupt) from None


class _ProcessState:
    """Silences Lightning's banners while any thread trains. The last to leave puts all back."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                loggers = map(logging.getLogger, PACKAGES)
                self._levels = {logger: logger.level for logger in loggers}
                self._variables = {name: os.environ.get(name) for name in TOUCHED_VARIABLES}
                for logger in self._levels:
                    logger.setLevel(logging.ERROR)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users:
                return
            for logger, level in self._levels.items():
                logger.setLevel(level)
            for name, value in self._variables.items():
                if value is None:
                    os.environ.pop(name, None)
                else:
                    os.environ[name] = value


_PROCESS_STATE = _ProcessState()
