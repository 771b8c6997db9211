"""SIGTERM, Ctrl-C and a cluster's warning as an exception, raised only where a run can be saved."""

import _thread
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ndtnn.errors import InputError

# SLURM warns two minutes before it kills a job. A step that outlasts this is given up.
SECONDS_BEFORE_REQUEUE = 60


class Interrupted(BaseException):
    """Not an `Exception`, so that it ends a whole sweep and no library swallows it."""

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.exit_code = 128 + number


class Signals:
    """A handler that raises `Interrupted` at once or, while `deferred`, at the next `poll`.

    A second signal does not wait, since the last checkpoint on disk is still whole. A `patient`
    handler ignores repeats: a worker receives a signal directly, and again from its launcher.
    """

    def __init__(self, *, patient: bool = False) -> None:
        self.requeue_signal = _submitits_signal()
        self.patient = patient or bool(self.requeue_signal)
        self.deferred = self.save_requested = self._raised = False
        self.received: int | None = None
        self._overdue = threading.Timer(SECONDS_BEFORE_REQUEUE, self._stop_waiting)
        self._overdue.daemon = True

    @property
    def is_requeueing(self) -> bool:
        return self.received is not None and self.received == self.requeue_signal

    def install(self) -> dict[int, Any]:
        """Take over the signals, and return the handlers that they had."""
        if threading.current_thread() is not threading.main_thread():
            return {}
        numbers = filter(None, (signal.SIGINT, signal.SIGTERM, self.requeue_signal))
        return {number: signal.signal(number, self) for number in numbers}

    def uninstall(self, previous: dict[int, Any]) -> None:
        self._overdue.cancel()
        for number, handler in previous.items():
            signal.signal(number, handler)

    @contextmanager
    def deferring(self, deferred: bool = True) -> Iterator[None]:
        """Set `deferred` for a block. A signal that has come by its start or end is raised."""
        before, self.deferred = self.deferred, deferred
        try:
            self.poll()
            yield
        finally:
            self.deferred = before
        if deferred:
            self.poll()

    def poll(self) -> None:
        if self.received:
            self._raised = True
            raise Interrupted(self.received)

    def stop(self) -> None:
        """Act as on a first Ctrl-C."""
        self.received = self.received or signal.SIGINT
        if not self.deferred:
            self.poll()

    def forget_stop(self) -> bool:
        """Let later jobs run after `stop`. Returns False if another signal forbids that."""
        if self.received == signal.SIGINT:
            self.received, self._raised = None, False
        return self.received is None

    def __call__(self, number: int, frame: Any) -> None:
        if self.requeue_signal and number == signal.SIGTERM:
            # Pre-emption and `scancel` both send SIGTERM first, so save and wait for the next.
            self.save_requested = True
            return
        repeated, self.received = self.received is not None, self.received or number
        if self.is_requeueing and not repeated:
            self._overdue.start()
        if self.patient and self._raised:
            return
        if not self.deferred or (repeated and not self.patient):
            self.poll()

    def _stop_waiting(self) -> None:
        self.deferred = False
        _thread.interrupt_main()


@contextmanager
def signals_handled() -> Iterator[Signals]:
    """The process's handler, installed for the block if there is none yet."""
    if isinstance(signals := signal.getsignal(signal.SIGINT), Signals):
        with signals.deferring(False):
            yield signals
        return
    signals = Signals()
    previous = signals.install()
    try:
        yield signals
    except Interrupted:
        if signals.is_requeueing:
            assert signals.received
            _requeue(previous[signals.received], signals.received)
        raise
    finally:
        signals.uninstall(previous)


def _submitits_signal() -> int | None:
    """The signal on which submitit requeues this process, if submitit runs it."""
    number = getattr(signal, f"SIG{os.environ.get('SUBMITIT_PREEMPT_SIGNAL', 'USR2')}", None)
    handler = number and signal.getsignal(number)
    return number if getattr(handler, "__module__", "").startswith("submitit") else None


def _requeue(submitits_handler: Any, number: int) -> None:
    """Pass the signal on, now that the job is saved. The handler exits, or refuses."""
    try:
        submitits_handler(number, None)
    except Exception as error:
        raise InputError(
            f"a job was stopped and saved. {error} Run the command again with the same "
            "hydra.sweep.dir to continue it"
        ) from None
