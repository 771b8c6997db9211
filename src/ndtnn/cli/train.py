"""`train.py` and `ndtnn-train`: Hydra composes each job's config, and `jobs` carries it out."""

import gc
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import hydra
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from ndtnn.cli.config import known_keys
from ndtnn.cli.exits import clean_exit, skip_teardown
from ndtnn.cli.imports import import_late, keep_extras_out_of_lightning
from ndtnn.cli.launchers import launcher_errors_as_input_errors
from ndtnn.cli.resolvers import register_open_mapping, register_resolvers
from ndtnn.cli.threads import one_core_spared, shorten_waits
from ndtnn.errors import InputError, suggest
from ndtnn.jobs.signals import signals_handled
from ndtnn.jobs.tracking import prepare_tracking
from ndtnn.problem.hints import hint
from ndtnn.problem.problem_files import CONFIG_FOLDER
from ndtnn.results.painter import start_painter

OBJECTS_BETWEEN_COLLECTIONS = 20_000  # Python's 700 slows Hydra, which copies its config often.

PROBLEM_KEYS = (
    *("initial", "source", "exact", "boundary", "exterior"),
    *("reaction", "conductivity", "capacity"),
)


def command() -> None:
    """`main` as a whole process, which may change settings that a caller would want left alone."""
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
    shorten_waits()
    start_painter()
    keep_extras_out_of_lightning()
    main()
    skip_teardown()


def main() -> None:
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    register_resolvers()
    register_open_mapping()
    with (
        clean_exit(),
        signals_handled(),
        _hydra_errors_as_input_errors(),
        launcher_errors_as_input_errors(),
    ):
        hydra.main(str(CONFIG_FOLDER), "config", version_base="1.3")(_task)()


def _task(config: DictConfig) -> float:
    with signals_handled() as signals:
        prepare_tracking()
        dispatch = import_late("ndtnn.cli.dispatch", signals)
        with one_core_spared():
            return float(dispatch.carry_out(config, signals))


@contextmanager
def _hydra_errors_as_input_errors() -> Iterator[None]:
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises its errors instead of printing them.
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(_explained(error)) from None
    except ValueError as error:
        if str(error).startswith("No trials are completed"):  # From Optuna.
            raise InputError("no trial gave a value of the objective; see their logs") from None
        if "sweep" not in str(error).lower() or isinstance(error, InputError):
            raise
        raise InputError(str(error).splitlines()[0]) from None
    except OSError as error:
        if isinstance(error, BrokenPipeError) or not error.filename:
            raise
        raise InputError(f"cannot use {error.filename}: {error.strerror}") from None


def _explained(error: Exception) -> str:
    text = str(error).strip() or str(error.__cause__)
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        return f"{group}={name}: there is no such {group}; {suggest(name, error.options)}"
    if match := re.match(r"Could not override '([^']+)'", text):
        if match[1].startswith("problem."):
            return f"'{match[1]}' is not in this problem; add it as +{match[1]}=..."
        if match[1] in known_keys():
            return (
                f"'{match[1]}' belongs to another choice of '{match[1].split('.')[0]}'; "
                "select that one too"
            )
        if match[1] in PROBLEM_KEYS:
            return f"'{match[1]}' is a key of the problem; set it as ++problem.{match[1]}=..."
        return f"unknown setting '{match[1]}'; {hint(match[1], [*known_keys(), *PROBLEM_KEYS])}"
    is_unreadable = "Ambiguous value" in text or isinstance(error, OverrideParseException)
    if is_unreadable and any(re.match(r"probes=(?!\[\S*\]$|\w+$)", word) for word in sys.argv):
        return 'write probes as a list of points, without spaces: "probes=[centre,[0.3,0.3,0.9]]"'
    if "Ambiguous value for argument" in text:
        return f"{text.splitlines()[0]}; add -m to sweep over the values"
    if isinstance(error, OverrideParseException):
        return (
            f"cannot read the settings {' '.join(sys.argv[1:])}: write key=value, "
            "and quote a formula twice, as in \"key='x^2'\""
        )
    return text.splitlines()[0]
