"""What Hydra's launchers lack: a gentle stop for joblib's workers, and errors of one line."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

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
