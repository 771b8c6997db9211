"""Processes that solve one case after another, and are replaced when one does not end."""

import multiprocessing
import os
import time
import traceback
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from multiprocessing.connection import Connection, wait

import psutil

import ndtnn
from audits.trials import Outcome, Ticket, drawn, judged

# The limit is on CPU time, so that a busy machine makes no hangs. A process that only waits uses
# none, and is ended after this many times the limit on the clock.
WAITING_FACTOR = 10
MOST_BYTES = 4e9  # The cases are small. One that takes this much is growing without end.


def _serve(connection: Connection) -> None:
    # The first solve imports the rest of the solver, which no case should be charged for.
    ndtnn.solve({"dim": 1, "operator": {"laplacian": 1}, "exterior": 0, "source": 1})
    connection.send(None)
    while True:
        try:
            ticket = connection.recv()
        except EOFError:
            return
        try:
            case, outcome = drawn(ticket)
        except Exception:
            connection.send((True, Outcome(ticket, message=traceback.format_exc(-3))))
            continue
        connection.send((False, outcome))
        connection.send((True, judged(case, outcome)))


class Worker:
    def __init__(self) -> None:
        # A fork server imports the libraries once, so that a replacement starts at once.
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(["ndtnn.api", "pytorch_lightning"])
        self.connection, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs,), daemon=True)
        self._process.start()
        theirs.close()
        self.connection.recv()
        self._usage, self.is_alive = psutil.Process(self._process.pid), True

    def begin(self, ticket: Ticket) -> None:
        self._outcome, self._start = Outcome(ticket), time.monotonic()
        self._cpu_before = sum(self._usage.cpu_times()[:2])
        self.connection.send(ticket)

    def outcome(self, limit: float) -> Outcome | None:
        """None while the case is still running within its limits."""
        try:
            while self.connection.poll():
                is_final, self._outcome = self.connection.recv()
                if is_final:
                    return self._outcome
            used = sum(self._usage.cpu_times()[:2]) - self._cpu_before
            memory = self._usage.memory_info().rss
        except (EOFError, OSError, psutil.NoSuchProcess):
            self.end()
            message = f"the process died with status {self._process.exitcode}"
            return replace(self._outcome, verdict="crash", message=message)
        waited = time.monotonic() - self._start
        if used < limit and waited < WAITING_FACTOR * limit and memory < MOST_BYTES:
            return None
        self.end()
        message = f"stopped after {waited:.0f} s, at {memory / 1e9:.1f} GB"
        return replace(self._outcome, verdict="hang", message=message, cpu_seconds=used)

    def end(self) -> None:
        self._process.kill()
        self._process.join()
        self.connection.close()
        self.is_alive = False


class Pool:
    """Up to `size` workers of one thread each. A case may take `limit` CPU seconds."""

    def __init__(self, size: int, limit: float) -> None:
        os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
        self.size, self.limit = size, limit
        self._idle: list[Worker] = []
        self._busy: list[Worker] = []

    def __enter__(self) -> "Pool":
        return self

    def __exit__(self, *exception: object) -> None:
        for worker in self._idle + self._busy:
            worker.end()

    def run(self, ticket: Ticket) -> Outcome:
        [outcome] = self.run_all([ticket])
        return outcome

    def run_all(self, tickets: Iterable[Ticket]) -> Iterator[Outcome]:
        """The outcomes, in the order in which they end."""
        waiting = deque(tickets)
        while waiting or self._busy:
            while waiting and len(self._busy) < self.size:
                self._busy.append(self._idle.pop() if self._idle else Worker())
                self._busy[-1].begin(waiting.popleft())
            wait([worker.connection for worker in self._busy], timeout=0.2)
            for worker in list(self._busy):
                if outcome := worker.outcome(self.limit):
                    self._busy.remove(worker)
                    if worker.is_alive:
                        self._idle.append(worker)
                    yield outcome
