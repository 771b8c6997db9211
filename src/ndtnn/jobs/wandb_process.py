"""The process that talks to wandb for a job: online if the user is logged in, and never a prompt.

It takes the verbs `open`, `log`, `results` and `finish` on standard input, for one run after
another. It answers with `opened`, `notice`, `stop`, `unsynced`, `late` and `finished`.
"""

import gc
import logging
import os
import shutil
import signal
import sys
import time
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from ndtnn.jobs.channel import Channel, Message
from ndtnn.jobs.wandb_options import related_id

SECONDS_TO_CONNECT = 20
OFFLINE = ("offline", "dryrun")
REPLAYS = 2  # In a row. A second signal may hit the first.
# `wandb.init` and `wandb.Image` import these on first use, when a short job would wait for them.
LATE_IMPORTS = ("wandb", "wandb.sdk.launch.inputs.internal", "PIL.PngImagePlugin")


class Session:
    """After a failure it ignores all but `finish`, and the job starts another process.

    wandb's own child, wandb-core, dies of SIGTERM with its rows unwritten, and cannot be told to
    ignore it. So the session keeps the messages of the open run, and replays them into a new one.
    """

    def __init__(self) -> None:
        self.run: Any = None
        self.messages: list[Message] = []
        self.failed = False
        self.against_time: set[str] = set()
        self.finish_seconds = 0.0
        self.channel = Channel(os.dup(0), os.dup(1), self._leave_in_time)
        os.dup2(2, 1)  # Whatever wandb prints must stay out of the channel.

    def serve_without_wandb(self) -> None:
        while message := self.channel.receive():
            if message[0] == "finish":
                self.channel.send("finished", False)

    def serve(self) -> None:
        for name in LATE_IMPORTS:
            with suppress(Exception):  # `open` meets the same failure, and reports it.
                import_module(name)
        gc.freeze()
        gc.enable()
        while message := self.channel.receive():
            self._handle(message)
        if self.messages:  # A run that is still open belongs to a job that was killed.
            self._handle(["finish", 1])
        import_module("wandb").teardown()

    def _handle(self, message: Message) -> None:
        self.messages.append(message)
        verb, *arguments = message
        try:
            if verb == "finish" or not self.failed:
                getattr(self, verb)(*arguments)
        except Exception as error:
            if failure := error if self._is_connected() else self._replay():
                self.channel.send("notice", f"wandb failed to log this run: {_reason(failure)}")
                self.failed = True
        if verb == "finish":
            self.run, self.messages = None, []
            self.channel.send("finished", self.failed)

    def _is_connected(self) -> bool:
        try:
            self.run.status()
        except Exception:
            return False
        return True

    def _replay(self) -> Exception | None:
        """Log the open run again, through a new wandb-core. Returns the error if that fails."""
        failure = None
        for _ in range(REPLAYS):
            broken, self.run = self.run and self.run.settings, None
            with suppress(Exception, SystemExit):  # It exits with the status of wandb-core.
                import_module("wandb").teardown()
            if broken and broken.mode in OFFLINE:  # Or `wandb sync` would upload both.
                shutil.rmtree(broken.sync_dir, ignore_errors=True)
            elif broken:
                self.channel.send("notice", "wandb was cut off, and logs every row to a new run.")
                self.messages[0][1] |= {"id": related_id(broken.run_id), "resume": "allow"}
            try:
                for verb, *arguments in self.messages:
                    getattr(self, verb)(*arguments)
            except Exception as error:
                failure = error
            else:
                return None
        return failure

    def open(self, options: dict[str, Any], settings: dict[str, Any], argv: list[str]) -> None:
        import wandb

        sys.argv, self.finish_seconds = argv, settings["finish_timeout"]
        defaults = wandb.setup().settings
        # What wandb is told not to show goes to the logger instead.
        hidden = wandb.Settings(silent=True, show_warnings=False, show_errors=False)
        wandb.termsetup(hidden, _Complaints(self.channel))
        defaults.run_id = options["id"]  # Under `wandb agent`, `init` ignores the id it is given.
        # wandb saves only a program below the working folder, which `ndtnn-train` need not be.
        settings["program_relpath"] = defaults.program_relpath or Path(defaults.program or "").name
        settings["stop_fn"] = lambda: self.channel.send("stop")
        settings |= {"silent": True, "console": "off", "finish_timeout_raises": True}
        if "WANDB_INIT_TIMEOUT" not in os.environ:
            settings["init_timeout"] = SECONDS_TO_CONNECT
        options["reinit"] = "create_new"
        mode = defaults.mode  # From WANDB_MODE, or from `wandb offline`.
        if mode not in OFFLINE:
            try:
                if mode == "disabled" or wandb.login(prompt=False, verify=False):
                    self.run = wandb.init(**options, settings=wandb.Settings(**settings))
                elif "WANDB_MODE" in os.environ:
                    self.channel.send("notice", "wandb is not logged in, so this run is offline.")
            except wandb.Error as error:
                self.channel.send("notice", f"wandb logs this run offline: {_reason(error)}")
        if not self.run:
            offline = wandb.Settings(**settings, mode="offline", x_disable_stats=True)
            self.run = wandb.init(**options, settings=offline)
        self.run.define_metric("*", step_metric="step")
        self.against_time.clear()
        self.channel.send("opened", self.run.settings.sync_dir)
        if self.run.settings.mode not in (*OFFLINE, "disabled"):
            self.channel.send("notice", f"wandb: {self.run.url}")

    def log(self, row: dict[str, float]) -> None:
        if "t" in row:
            for key in row.keys() - self.against_time - {"t", "step"}:
                self.run.define_metric(key, step_metric="t")
            self.against_time.update(row)
        self.run.log(row)

    def results(self, metrics: dict[str, Any], pictures: dict[str, str]) -> None:
        import wandb

        if pictures:
            media = {
                name: wandb.Video(path, format="gif") if path.endswith("gif") else wandb.Image(path)
                for name, path in pictures.items()
            }
            self.run.log(media)
        self.run.summary.update(metrics)

    def finish(self, exit_code: int) -> None:
        if self.run:
            try:
                self.run.finish(exit_code)
            except TimeoutError:
                self.channel.send("late")

    def _leave_in_time(self) -> None:
        """Once the job has gone, a wandb that hangs must not keep this process alive."""
        time.sleep(SECONDS_TO_CONNECT)  # By now `open` has been read, and has set the next time.
        time.sleep(self.finish_seconds)
        os._exit(1)


class _Complaints(logging.Logger):
    """Takes wandb's warnings and errors. After a failed upload, wandb does no more than warn."""

    def __init__(self, channel: Channel) -> None:
        super().__init__("wandb", logging.WARNING)
        self.channel = channel

    def handle(self, record: logging.LogRecord) -> None:
        if "wandb sync" in (text := record.getMessage()):
            self.channel.send("unsynced")
        elif record.levelno >= logging.ERROR:
            self.channel.send("notice", text)


def _reason(error: Exception) -> str:
    return f"{type(error).__name__}: {error}".splitlines()[0]


if __name__ == "__main__":
    gc.disable()
    # A scheduler signals every process of a job. This one ends when its input does.
    for signal_name in ("SIGINT", "SIGTERM", "SIGUSR1", "SIGUSR2"):
        if hasattr(signal, signal_name):
            signal.signal(getattr(signal, signal_name), signal.SIG_IGN)
    try:
        if os.environ.get("WANDB_MODE") == "disabled":
            Session().serve_without_wandb()
        else:
            Session().serve()
    finally:
        os._exit(0)
