"""One wandb run for each job, kept by another process.

There wandb starts while the job imports torch, and it can neither crash nor stall the solve.
"""

import atexit
import math
import os
import queue
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ndtnn.jobs.channel import Channel, Message
from ndtnn.jobs.wandb_options import WandbOptions
from ndtnn.results.processes import start_module

if TYPE_CHECKING:  # It imports torch, and `prepare_tracking` must not wait for that.
    from ndtnn.jobs.folder import Job

SECONDS_TO_CLOSE = 5  # Beyond the uploads. It is all that an interrupted job waits.
SECONDS_IN_SILENCE = 3  # Before the job says what it is waiting for.


class _Process:
    """wandb reads its variables and the working folder once, so a process serves one such state."""

    def __init__(self) -> None:
        self._environment, self.is_used, self._is_closed = _environment(), False, False
        variables = {k: v for k, v in os.environ.items() if v or not k.startswith("WANDB_")}
        variables.setdefault("WANDB_PROGRAM", sys.argv[0])  # Else wandb takes the helper for it.
        (its_input, requests), (answers, its_output) = os.pipe(), os.pipe()
        self.channel = Channel(answers, requests)
        self._popen: subprocess.Popen[bytes] | None = None
        with suppress(OSError):  # The channel then ends at once, as if the process had died.
            self._popen = start_module("ndtnn.jobs.wandb_process", its_input, its_output, variables)
        os.close(its_input)
        os.close(its_output)
        atexit.register(self.close, SECONDS_TO_CLOSE)

    def can_serve(self) -> bool:
        is_alive = self._popen is not None and self._popen.poll() is None
        return is_alive and not self._is_closed and self._environment == _environment()

    def close(self, seconds: float) -> None:
        """A process that is still busy after so long goes on alone, and ends by itself."""
        atexit.unregister(self.close)
        self._is_closed = True
        self.channel.close(1)
        if self._popen:
            if not self.is_used:
                self._popen.kill()
            with suppress(subprocess.TimeoutExpired):
                self._popen.wait(seconds)


_process: _Process | None = None


def prepare_tracking() -> _Process:
    """Start wandb's process, unless an earlier job has left a fitting one."""
    global _process
    if _process is None or not _process.can_serve():
        if _process:
            _process.close(0)
        _process = _Process()
    return _process


def _environment() -> tuple[Path, dict[str, str]]:
    read = ("WANDB_", "HOME", "NETRC")
    return Path.cwd(), {k: v for k, v in os.environ.items() if k.startswith(read)}


class Tracker:
    """A job's run. Leaving the block finishes it, or a sweep's jobs would merge into one.

    `stop` is called from `listen`, once the user has pressed wandb's Stop button.
    """

    def __init__(
        self, job: "Job", options: WandbOptions, stop: Callable[[], None] = lambda: None
    ) -> None:
        self.job, self._options, self._stop = job, options, stop
        self.is_stopped = self._is_unsynced = False
        self._ending: Message | None = None
        self._folder = Path(options.run["dir"], "wandb", "latest-run")

    def __enter__(self) -> "Tracker":
        self._process = prepare_tracking()
        self._process.is_used = True
        settings = {
            "finish_timeout": self._options.finish_seconds,
            "x_stats_pid": os.getpid(),
        }
        self._process.channel.send("open", self._options.run, settings, sys.argv)
        return self

    def log(self, row: Mapping[str, float | None]) -> None:
        known = {
            key: value for key, value in row.items() if value is not None and math.isfinite(value)
        }
        self._process.channel.send("log", known)

    def listen(self) -> None:
        """Pass on what the process has said so far."""
        while self._relay_answer(0):
            pass
        if self.is_stopped:
            self._stop()

    def log_results(self, metrics: Mapping[str, Any], pictures: Mapping[str, Path]) -> None:
        self._process.channel.send("results", dict(metrics), dict(pictures))

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._process.channel.send("finish", int(not self.job.is_finished))
        interrupted = kind is not None and not issubclass(kind, Exception)
        is_reusable = False
        try:
            is_reusable = self._relay_answers(0 if interrupted else self._options.finish_seconds)
        finally:
            if not is_reusable:
                self._process.close(0)

    def _relay_answers(self, seconds: float) -> bool:
        """Wait for the run's end. Returns whether the process can serve another job."""
        start, said_why = time.monotonic(), not seconds
        while (
            not self._ending and (waited := time.monotonic() - start) < seconds + SECONDS_TO_CLOSE
        ):
            if waited > SECONDS_IN_SILENCE and not said_why:
                self.job.say(f"Waiting up to {seconds:g} s for wandb.")
                said_why = True
            self._relay_answer(0.1)
        advice = f"Upload the run with: wandb sync {self._folder}"
        match self._ending:
            case ["finished", failed]:
                if self._is_unsynced:
                    self.job.say(f"wandb has only a part of this run. {advice}")
                return not failed
            case ["died"]:
                self.job.say("wandb failed to log this run: its process has died.")
            case _:
                self.job.say(f"Gave up waiting for wandb. {advice}")
        return False

    def _relay_answer(self, seconds: float) -> bool:
        """Returns whether there was one."""
        try:
            answer = self._process.channel.receive(seconds)
        except queue.Empty:
            return False
        match answer:
            case ["opened", folder]:
                self._folder = Path(folder)
            case ["notice", text]:
                self.job.say(text)
            case ["stop"]:
                self.job.say("The run was stopped from wandb.")
                self.is_stopped = True
            case ["unsynced"] if not self._is_unsynced:
                self.job.say("An upload to wandb has failed for good. The run is kept on disk.")
                self._is_unsynced = True
            case ["finished", _] | ["late"] | None:
                self._ending = answer or ["died"]
        return True
