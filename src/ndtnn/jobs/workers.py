"""joblib's worker processes, which save their jobs before they are shut down."""

import multiprocessing
import threading
from concurrent.futures import Future, wait
from typing import Any

from joblib.parallel import LokyBackend
from tqdm import tqdm

from ndtnn.jobs.signals import Signals


class SavingBackend(LokyBackend):
    """joblib kills all its workers when the parent is interrupted, or when one of them dies."""

    def configure(self, *arguments: Any, **keywords: Any) -> int:
        self._jobs: list[Future[Any]] = []
        return int(super().configure(*arguments, **keywords, initializer=_outlive_signals))

    def submit(self, func: Any, callback: Any = None) -> Future[Any]:
        self._jobs.append(job := super().submit(func, callback))
        return job

    def abort_everything(self, ensure_ready: bool = True) -> None:
        try:
            for worker in multiprocessing.active_children():
                worker.terminate()  # SIGTERM, on which a worker saves its job.
            wait(self._jobs)  # A second signal ends the wait.
        finally:
            super().abort_everything(ensure_ready)


def _outlive_signals() -> None:
    """A worker between jobs only notes a signal, and refuses any job that comes later."""
    signals = Signals(patient=True)
    signals.deferred = True
    signals.install()
    tqdm.set_lock(threading.RLock())  # Its default is a semaphore, which a killed worker leaks.
