"""Messages between two processes, as lines of JSON on a pipe."""

import json
import os
import queue
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

Message = list[Any]  # A verb, and its arguments.


class Channel:
    """Threads serve both pipes, so a process never waits for the other one unless it asks to.

    The channel owns the two file descriptors. `on_end` runs in a thread once the other side has
    closed its pipe, or died.
    """

    def __init__(
        self, reading: int, writing: int, on_end: Callable[[], None] | None = None
    ) -> None:
        self._inbox: queue.SimpleQueue[Message | None] = queue.SimpleQueue()
        self._outbox: queue.SimpleQueue[str | None] = queue.SimpleQueue()
        self._writer = threading.Thread(target=self._write, args=[writing], daemon=True)
        self._writer.start()
        threading.Thread(target=self._read, args=[reading, on_end], daemon=True).start()

    def send(self, *message: Any) -> None:
        self._outbox.put(json.dumps(message, default=_plain) + "\n")

    def receive(self, seconds: float | None = None) -> Message | None:
        """The next message, or None at the end. Raises `queue.Empty` if the time runs out."""
        return self._inbox.get(timeout=seconds)

    def close(self, seconds: float) -> None:
        """Wait at most so long for the pipe to take what has been sent."""
        self._outbox.put(None)
        self._writer.join(seconds)

    def _read(self, descriptor: int, on_end: Callable[[], None] | None) -> None:
        # A process that is killed may leave half a line.
        with suppress(OSError, ValueError), os.fdopen(descriptor, encoding="utf-8") as pipe:
            for line in pipe:
                self._inbox.put(json.loads(line))
        self._inbox.put(None)
        if on_end:
            on_end()

    def _write(self, descriptor: int) -> None:
        with suppress(OSError), os.fdopen(descriptor, "w", buffering=1, encoding="utf-8") as pipe:
            while line := self._outbox.get():
                pipe.write(line)


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)
