"""The callbacks that save a job as it trains, and say when a signal may end it."""

import time
from collections.abc import Callable
from typing import Any

import pytorch_lightning as pl

from ndtnn.jobs.signals import Signals


class Checkpoints(pl.Callback):
    """Saves between steps: every so many seconds, and when a signal has come."""

    def __init__(self, save: Callable[[], None], seconds: float, signals: Signals) -> None:
        self.save, self.seconds, self.signals = save, seconds, signals
        self._due = time.monotonic() + seconds

    def on_train_start(self, trainer: pl.Trainer, module: Any) -> None:
        self.signals.deferred = True

    def on_train_batch_end(self, trainer: pl.Trainer, module: Any, *_: Any) -> None:
        start = time.monotonic()
        if self.signals.received or self.signals.save_requested or start >= self._due:
            self.signals.save_requested = False
            self.save()
            # A large checkpoint is written less often, so that saving stays cheap.
            self._due = start + max(self.seconds, 30 * (time.monotonic() - start))
        self.signals.poll()

    def on_train_end(self, trainer: pl.Trainer, module: Any) -> None:
        self.signals.deferred = False
        self.signals.poll()


class BreakableSteps(pl.Callback):
    """Lets a signal break a step off, in a run whose steps are long and are all saved.

    It comes first among the callbacks, so that the others' work after a step is never broken off.
    """

    def __init__(self, signals: Signals) -> None:
        self.signals = signals

    def on_train_batch_start(self, trainer: pl.Trainer, module: Any, *_: Any) -> None:
        self.signals.deferred = False
        self.signals.poll()

    def on_train_batch_end(self, trainer: pl.Trainer, module: Any, *_: Any) -> None:
        self.signals.deferred = True
