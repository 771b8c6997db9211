"""One wandb run for each job: online if the user is logged in, else offline, and never a prompt."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import wandb
from pytorch_lightning.loggers import WandbLogger

from ndtnn.jobs.folder import Job

SECONDS_TO_CONNECT = 20


@contextmanager
def tracked(job: Job, extra_config: Mapping[str, Any]) -> Iterator[WandbLogger]:
    """Open the job's run and always finish it, or a sweep's jobs would merge into one."""
    mode = os.environ.get("WANDB_MODE") or ("online" if _logged_in() else "offline")
    if mode == "online" and not _logged_in():
        mode = "offline"
    try:
        run = _open(job, extra_config, mode)
    except wandb.Error:
        if mode != "online":
            raise
        print("wandb cannot be reached, so this run is logged offline.", flush=True)
        run = _open(job, extra_config, "offline")
    exit_code = 1
    try:
        run.define_metric("*", step_metric="step")
        yield WandbLogger(experiment=run)
        exit_code = 0
    finally:
        run.finish(exit_code)


def log_results(
    logger: WandbLogger, metrics: Mapping[str, Any], pictures: Mapping[str, Path]
) -> None:
    logger.experiment.log({name: wandb.Image(str(path)) for name, path in pictures.items()})
    logger.experiment.summary.update(dict(metrics))


def _logged_in() -> bool:
    try:
        return bool(wandb.login(prompt=False, verify=False))
    except (wandb.Error, TypeError):
        return False


def _open(job: Job, extra_config: Mapping[str, Any], mode: Any) -> wandb.Run:
    return wandb.init(
        project=job.config["wandb"]["project"],
        entity=job.config["wandb"]["entity"],
        name=job.name,
        group=job.sweep,
        job_type=job.config["task"],
        config={**job.config, **extra_config},
        dir=job.folder,
        mode=mode,
        reinit="create_new",
        settings=wandb.Settings(
            silent=True,
            console="off",
            init_timeout=SECONDS_TO_CONNECT,
            x_disable_stats=mode != "online",
        ),
    )
