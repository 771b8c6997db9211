"""Carrying out one composed config: alone, as a job of a sweep, or as a resumption."""

import contextlib
import math
import sys
import traceback
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from ndtnn.cli.config import checked_settings, overrides, plain_config
from ndtnn.cli.exits import clean_exit, escape_unprintable_text
from ndtnn.cli.imports import import_late
from ndtnn.cli.resolvers import register_resolvers
from ndtnn.cli.swept_keys import swept_values
from ndtnn.errors import InputError
from ndtnn.jobs.folder import CIRCUMSTANCES, LOG, Job, differences, show, stored_config
from ndtnn.jobs.gpus import take_a_gpu
from ndtnn.jobs.objective import check_objective, objective_of
from ndtnn.jobs.signals import Interrupted, Signals
from ndtnn.jobs.tracking import Tracker
from ndtnn.jobs.wandb_options import wandb_options
from ndtnn.planning.planning import plan_for
from ndtnn.problem.description import check_description
from ndtnn.problem.questions import is_list


def carry_out(composed: DictConfig, signals: Signals) -> float:
    """Returns the job's objective."""
    escape_unprintable_text()  # A launcher's worker has streams of its own.
    register_resolvers()
    hydra = HydraConfig.get()
    folder = Path(hydra.runtime.output_dir)
    try:
        if hydra.mode == RunMode.MULTIRUN:
            return _in_sweep(composed, folder, signals)
        with clean_exit():  # Here, or Hydra adds a line of its own to the message.
            return _alone(plain_config(composed), folder, signals)
    finally:
        with contextlib.suppress(OSError):  # Hydra made the folder; it goes only if it is empty.
            folder.rmdir()


def _alone(config: dict[str, Any], folder: Path, signals: Signals) -> float:
    if config["resume"] is not None:
        folder = Path(str(config["resume"])).expanduser().resolve()
        config = _resumed(config, folder)
    job = Job(config, folder, f"{config['problem_name']} {folder.name}", overrides())
    if config["resume"] is not None and job.is_finished:
        show(f"The run is finished already.\nRun folder: {folder}")
    elif job.is_finished:
        raise InputError(f"{folder} holds a finished run; choose another hydra.run.dir")
    elif config["resume"] is None and job.has_work():
        raise InputError(
            f"{folder} holds an unfinished run; "
            f"continue it with resume={folder}, or choose another hydra.run.dir"
        )
    else:
        _start(job, signals)
    return objective_of(job)


def _resumed(given: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The stored config, with those `CIRCUMSTANCES` that the command line sets anew."""
    stored = stored_config(folder)
    keys = overrides()
    named = {*keys, *(f"{key}.name" for key in keys), *(key.rpartition(".")[0] for key in keys)}
    if changed := [key for key in differences(stored, given) if key in named]:
        raise InputError(
            f"resume: the run was started with another {changed[0]}; leave it out, "
            "or start a new run"
        )
    groups = {key.split(".")[0] for key in keys}
    return stored | {key: given[key] for key in CIRCUMSTANCES if key in groups}


def _in_sweep(composed: DictConfig, folder: Path, signals: Signals) -> float:
    """Run one job. A failure is printed at once, since Hydra reports it only after all the jobs."""
    hydra = HydraConfig.get()
    sweep = Path(hydra.sweep.dir).resolve()
    given = overrides()
    varied = [f"{key}={given[key]}" for key in swept_values(sweep) if key in given]
    name = ",".join(varied) or folder.name
    job, owns_folder = Job({}, folder, name, given, sweep.name), not any(folder.glob("*.*"))
    try:
        job = replace(job, config=plain_config(composed))
        if job.has_work() and (changed := differences(stored_config(folder), job.config)):
            raise InputError(
                f"{folder} holds a run with another {changed[0]}; use a new hydra.sweep.dir"
            )
        owns_folder = True
        if job.is_finished:
            show(f"[{name}] Finished already.")
        elif job.config["skip_other_dims"] and job.config["dim"] and _has_boxes(job.config):
            job.set_status("skipped")
            return math.nan
        else:
            if job.config["device"] != "cpu":
                take_a_gpu(sweep)
            _start(job, signals)
        return objective_of(job)
    except Exception as error:
        expected = isinstance(error, InputError)
        reason = str(error) if expected else f"{type(error).__name__}: {error}"
        show(f"[{name}] Failed: {reason}", sys.stderr)
        if owns_folder and not job.is_finished:
            job.set_status("failed", reason)
            with (folder / LOG).open("a", encoding="utf-8", errors="backslashreplace") as log:
                log.write(f"Failed: {reason}\n" if expected else traceback.format_exc())
        raise InputError(
            f"the sweep in {sweep} has failed jobs; the first is {name}: {reason}"
        ) from None


def _has_boxes(config: dict[str, Any]) -> bool:
    """One interval for every axis, as in `domain: [-4, 4]`, serves any `dim`."""
    domains = (value for key, value in config["problem"].items() if str(key).lower() == "domain")
    return any(is_list(domain) and any(map(is_list, domain)) for domain in domains)


def _start(job: Job, signals: Signals) -> None:
    config, settings = job.config, checked_settings(job.config)
    tables = Path(settings.problem_file).parent if settings.problem_file else Path()
    name = config["problem_name"]
    case = check_description(config["problem"], settings.dim, name, tables, **settings.entries)
    check_objective(settings.objective, settings.task, case)
    plan = plan_for(case, settings, keeps_boxes=settings.task == "fit_source")
    if settings.task == "fit_source" and plan.is_on_grid:
        raise InputError(
            "task=fit_source is not served with a uniform grid: it reads the source point by "
            "point, and fits none; leave it out"
        )
    # A null in these groups stands for its default, which the checked settings have filled in.
    filled = {key: asdict(settings)[key] for key in ("logging", "wandb", "task")}
    job = replace(job, config=config | filled)
    options = wandb_options(job, plan.facts)
    job.begin()
    with Tracker(job, options, signals.stop) as tracker:
        try:
            import_late("ndtnn.jobs.run", signals).run(job, plan, signals, tracker)
        except Interrupted:
            if not job.is_finished:
                job.set_status("interrupted")
                job.say(f"Interrupted. Continue with resume={job.folder}")
            if job.sweep and tracker.is_stopped and signals.forget_stop():  # The others go on.
                if not job.is_finished:
                    raise InputError("it was stopped from wandb") from None
            elif not (job.is_finished and signals.is_requeueing):
                raise
        except Exception as error:
            job.fail(error)
            raise
    job.say(f"Run folder: {job.folder}")
