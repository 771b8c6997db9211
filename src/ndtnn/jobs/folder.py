"""A job's folder: whether it may be used, and the files that say how far the job has come."""

import os
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TextIO

import yaml
from tqdm import tqdm

from ndtnn.errors import InputError
from ndtnn.results.storage import (
    CONFIG,
    HISTORY,
    METRICS,
    SOLUTION,
    STATUS,
    AccessError,
    read_json,
    write_json,
    write_text,
)

CHECKPOINT = "checkpoint.pt"
LOG = "train.log"
# These say where and how long a job runs, not what it computes, so a resumed job may change them.
CIRCUMSTANCES = ("resume", "device", "max_seconds", "objective", "wandb", "logging")


@dataclass(frozen=True)
class Job:
    """`config` is plain and resolved. `overrides` is what the command line or the sweep set."""

    config: dict[str, Any]
    folder: Path
    name: str
    overrides: dict[str, str]
    sweep: str | None = None

    @property
    def is_finished(self) -> bool:
        """`metrics.json` is the last of a job's results. Only its pictures come later."""
        return (self.folder / METRICS).exists()

    @property
    def was_started(self) -> bool:
        """Before `begin`, whether an earlier process has worked on this job."""
        return (self.folder / STATUS).exists()

    def begin(self) -> None:
        if not self.was_started and (self.folder / CONFIG).exists():
            raise InputError(
                f"{self.folder} has a {CONFIG} of its own; choose another hydra.run.dir"
            )
        if not self.has_work() and not self._repeats_the_stored_run():
            (self.folder / CHECKPOINT).unlink(missing_ok=True)
        self.set_status("running")
        text = yaml.safe_dump(self.config, sort_keys=False, allow_unicode=True)
        write_text(self.folder / CONFIG, text)

    def set_status(self, state: str, message: str = "") -> None:
        """`state` is running, finished, failed, interrupted or skipped."""
        path = self.folder / STATUS
        overrides = (
            read_json(path).get("overrides", {}) if self.config.get("resume") else self.overrides
        )
        write_json(path, {"state": state, "message": message, "overrides": overrides})

    def fail(self, error: Exception) -> None:
        """Bad data may be mended in a table, which no config shows, so their fits are dropped."""
        self.set_status("failed", str(error))
        is_unreadable = isinstance(error, AccessError) or isinstance(error.__context__, OSError)
        if isinstance(error, InputError) and not is_unreadable and not self.has_work():
            (self.folder / CHECKPOINT).unlink(missing_ok=True)

    def has_work(self) -> bool:
        """Whether the folder holds anything that starting afresh would destroy."""
        state = read_json(self.folder / STATUS).get("state")
        if any((self.folder / name).exists() for name in (METRICS, SOLUTION, HISTORY)):
            return True
        # A job that failed before its first step is tried again with its input put right.
        return state != "failed" and (state == "running" or (self.folder / CHECKPOINT).exists())

    def say(self, message: str) -> None:
        """Tell the terminal and the log."""
        show(f"[{self.name}] {message}" if self.sweep else message)
        with (self.folder / LOG).open("a", encoding="utf-8", errors="backslashreplace") as log:
            log.write(message + "\n")

    def _repeats_the_stored_run(self) -> bool:
        try:
            return not differences(stored_config(self.folder), self.config)
        except InputError:
            return False


def show(line: str, stream: TextIO | None = None) -> None:
    """Print above any progress bar. A closed pipe or terminal, or a full disk, ends no run."""
    try:
        with tqdm.external_write_mode(nolock=True):
            print(line, file=stream, flush=True)
    except OSError:
        with Path(os.devnull).open("w") as nowhere:  # Python flushes the stream again at exit.
            os.dup2(nowhere.fileno(), (stream or sys.stdout).fileno())


def stored_config(folder: Path) -> dict[str, Any]:
    try:
        config = yaml.safe_load((folder / CONFIG).read_text(encoding="utf-8"))
    except (OSError, ValueError, yaml.YAMLError):
        config = None
    if not isinstance(config, dict) or "problem" not in config:
        raise InputError(f"{folder} holds no run: it has no readable {CONFIG}; give a run's folder")
    return config


def differences(first: dict[str, Any], second: dict[str, Any]) -> list[str]:
    """The keys of both configs on which they would compute different things."""
    keys = []
    for key in first.keys() & second.keys() - set(CIRCUMSTANCES):
        a, b = first[key], second[key]
        if key == "parameters":  # Its keys are the user's, and one that is missing differs.
            a, b = a or {}, b or {}
            keys += [f"{key}.{name}" for name in a | b if a.get(name) != b.get(name)]
        elif isinstance(a, dict) and isinstance(b, dict) and key != "problem":
            keys += [f"{key}.{inner}" for inner in differences(a, b)]
        elif a != b:
            keys.append(key)
    return sorted(keys)
