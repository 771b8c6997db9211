"""What a job's wandb run is called and where it goes: the config, else wandb's own variables."""

import math
import os
import secrets
import zlib
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from ndtnn.errors import InputError, excerpt, suggest

if TYPE_CHECKING:
    from ndtnn.jobs.folder import Job

PROJECT = "ndtnn"
FINISH_SECONDS = 60.0
MODES = ("online", "offline", "disabled", "shared", "dryrun", "run")
FORBIDDEN = "/\\#?%:"
MAX_NAME = 128


class WandbOptions(NamedTuple):
    run: dict[str, Any]  # The arguments of `wandb.init`.
    finish_seconds: float


def wandb_options(job: "Job", resolved: Mapping[str, Any]) -> WandbOptions:
    """Refuses what wandb would, before the job starts. `resolved` is added to the run's config."""
    chosen = job.config["wandb"]
    if (mode := _variable("MODE")) and mode not in MODES:
        raise InputError(f"WANDB_MODE={excerpt(mode)}: {suggest(mode, MODES[:3])}")
    name, identifier = _variable("NAME"), _variable("RUN_ID")
    if job.sweep:  # Its jobs share the variables, and must still be runs of their own.
        name = name and f"{name} {job.name}"
        identifier = identifier and f"{identifier}-{zlib.crc32(job.folder.name.encode()):08x}"
    if identifier and job.was_started and not continues_its_run():
        identifier = related_id(identifier)
    run = {
        "project": _name("project", chosen) or PROJECT,
        "entity": _name("entity", chosen),
        "name": name or job.name,
        "id": identifier,
        "group": _variable("RUN_GROUP") or job.sweep,
        "job_type": _variable("JOB_TYPE") or job.config["task"],
        "dir": _variable("DIR") or job.folder,
        "config": {**job.config, **resolved},
    }
    return WandbOptions(run, chosen["finish_seconds"] or _finish_seconds())


def continues_its_run() -> bool:
    """Whether the user has asked wandb to append to the run that WANDB_RUN_ID names."""
    asked = _variable("RESUME") in ("allow", "must", "auto")
    return asked and bool(_variable("RUN_ID")) and _variable("MODE") not in ("offline", "dryrun")


def related_id(identifier: str) -> str:
    """An id for a later run of the same job. With the same id, their steps would collide."""
    return f"{identifier}-{secrets.token_hex(3)}"


def _variable(name: str) -> str | None:
    return os.environ.get(f"WANDB_{name}") or None


def _name(key: str, chosen: Mapping[str, Any]) -> str | None:
    name = chosen[key] or _variable(key.upper())
    if name and (len(name) > MAX_NAME or set(name) & set(FORBIDDEN)):
        source = f"wandb.{key}" if chosen[key] else f"WANDB_{key.upper()}"
        raise InputError(
            f"{source}={excerpt(name)}: give at most {MAX_NAME} characters, without "
            f"{' '.join(FORBIDDEN)}; a team goes in wandb.entity"
        )
    return name


def _finish_seconds() -> float:
    text = _variable("FINISH_TIMEOUT")
    try:
        seconds = float(text or FINISH_SECONDS)
    except ValueError:
        seconds = math.nan
    if not 0 <= seconds < math.inf:
        raise InputError(f"WANDB_FINISH_TIMEOUT={excerpt(text)}: give a number of seconds")
    return seconds or FINISH_SECONDS  # To wandb, 0 means for ever.
