"""What Hydra's plugins lack: a gentle stop for workers, a search's outcome, and short errors."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from ndtnn.errors import InputError

AGAIN = "run the command again with the same hydra.sweep.dir to continue"
# By the names of their classes, since the launchers are optional.
FAILURES = {
    "UncompletedJobError": f"a job was cancelled or killed (see .submitit in the sweep); {AGAIN}",
    "FailedJobError": f"a job broke off (see .submitit in the sweep); {AGAIN}",
    "TerminatedWorkerError": f"a worker was killed, perhaps for lack of memory; {AGAIN}",
}


class StoppableWorkers(Callback):
    """Hydra's joblib launcher always asks for the backend `loky`, so ours takes that name."""

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        if config.hydra.launcher._target_.endswith("JoblibLauncher"):
            import joblib

            from ndtnn.jobs.workers import SavingBackend

            joblib.register_parallel_backend("loky", SavingBackend)


class SearchOutcome(Callback):
    """Optuna's sweeper tells its best trial only to Hydra's log, which is switched off."""

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        # Optuna announces each study on stderr. It resets its root logger's level on import.
        for name in ("optuna.storages", "optuna.study"):
            logging.getLogger(name).setLevel(logging.WARNING)

    def on_multirun_end(self, config: DictConfig, **_: Any) -> None:
        path = Path(config.hydra.sweep.dir, "optimization_results.yaml")
        if path.exists() and "best_value" in (best := OmegaConf.load(path)):
            settings = " ".join(f"{key}={value}" for key, value in best.best_params.items())
            print(f"Best trial: {settings}, with the objective {best.best_value:.6g}")


@contextmanager
def launcher_errors_as_input_errors() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        kind = type(error).__name__
        if 'Could not detect "srun"' in str(error):
            reason = "there is no srun on this machine; use hydra/launcher=parallel"
        elif error.__cause__ and "sbatch" in str(error.__cause__):
            reason = f"sbatch refused the jobs: {' '.join(str(error).split())}"
        elif kind in FAILURES:
            reason = FAILURES[kind]
        else:
            raise
        raise InputError(reason) from None
