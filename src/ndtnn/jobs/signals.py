"""SIGTERM and Ctrl-C as an exception, raised only where a run can be saved."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Interrupted(BaseException):
    """Not an `Exception`, so that it ends a whole sweep and no library swallows it."""

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.exit_code = 128 + number


class Signals:
    """Raises `Interrupted` at once or, while `deferred`, at the next `poll`."""

    def __init__(self) -> None:
        self.deferred = False
        self.received: int | None = None

    @contextmanager
    def installed(self) -> Iterator["Signals"]:
        numbers = (signal.SIGINT, signal.SIGTERM)
        in_main = threading.current_thread() is threading.main_thread()
        previous = {number: signal.signal(number, self._handle) for number in numbers if in_main}
        try:
            yield self
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)

    def poll(self) -> None:
        if self.received:
            raise Interrupted(self.received)

    def _handle(self, number: int, frame: Any) -> None:
        # A second signal does not wait: the last checkpoint on disk is still whole.
        repeated, self.received = self.received is not None, number
        if repeated or not self.deferred:
            self.poll()
