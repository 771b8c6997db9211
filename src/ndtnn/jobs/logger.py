"""A job's wandb run as a Lightning logger."""

from collections.abc import Mapping
from typing import Any

from pytorch_lightning.loggers import Logger

from ndtnn.jobs.tracking import Tracker


class TrackerLogger(Logger):
    """Logs in every process. `WandbLogger` is silent wherever SLURM or torchrun set a rank."""

    def __init__(self, tracker: Tracker) -> None:
        super().__init__()
        self.tracker = tracker

    @property
    def name(self) -> str:
        return self.tracker.job.name

    @property
    def version(self) -> None:
        return None

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        self.tracker.log(metrics if step is None else {"step": step, **metrics})

    def log_hyperparams(self, params: Any, *arguments: Any, **keywords: Any) -> None:
        """The run was opened with the job's whole config."""
