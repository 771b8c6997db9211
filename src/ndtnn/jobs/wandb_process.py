"""The process that talks to wandb for a job: online if the user is logged in, and never a prompt.

It takes the verbs `open`, `log`, `results` and `finish` on standard input, for one run after
another. It answers with `opened`, `notice`, `late` and `finished`.
"""

import gc
import os
import signal
import sys
import time
from contextlib import suppress
from importlib import import_module
from typing import Any

from ndtnn.jobs.channel import Channel

SECONDS_TO_CONNECT = 20
# `wandb.init` and `wandb.Image` import these on first use, when a short job would wait for them.
LATE_IMPORTS = ("wandb", "wandb.sdk.launch.inputs.internal", "PIL.PngImagePlugin")


class Session:
    """After a failure it ignores all but `finish`, and the job starts another process."""

    def __init__(self) -> None:
        self.run: Any = None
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
            verb, *arguments = message
            try:
                if verb == "finish" or not self.failed:
                    getattr(self, verb)(*arguments)
            except Exception as error:
                self.channel.send("notice", f"wandb failed to log this run: {_reason(error)}")
                self.failed = True
            if verb == "finish":
                self.channel.send("finished", self.failed)
        self.finish(1)  # A run that is still open belongs to a job that was killed.
        import_module("wandb").teardown()

    def open(self, options: dict[str, Any], settings: dict[str, Any], argv: list[str]) -> None:
        import wandb

        sys.argv, self.finish_seconds = argv, settings["finish_timeout"]
        settings |= {"silent": True, "console": "off", "finish_timeout_raises": True}
        if "WANDB_INIT_TIMEOUT" not in os.environ:
            settings["init_timeout"] = SECONDS_TO_CONNECT
        options["reinit"] = "create_new"
        mode = wandb.setup().settings.mode  # From WANDB_MODE, or from `wandb offline`.
        if mode not in ("offline", "dryrun"):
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
        run, self.run = self.run, None
        if run:
            try:
                run.finish(exit_code)
            except TimeoutError:
                self.channel.send("late")

    def _leave_in_time(self) -> None:
        """Once the job has gone, a wandb that hangs must not keep this process alive."""
        time.sleep(SECONDS_TO_CONNECT)  # By now `open` has been read, and has set the next time.
        time.sleep(self.finish_seconds)
        os._exit(1)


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
