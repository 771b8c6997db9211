"""The edge of Hydra: its config as plain values, and the keys that those may have."""

from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from ndtnn.errors import InputError
from ndtnn.planning.settings import Settings, choice, group, positive, read_settings, text
from ndtnn.problem.problem_files import read_problem_file


@dataclass(frozen=True)
class WandbSettings:
    """What is left out comes from wandb's own variables."""

    project: str | None = text(None)
    entity: str | None = text(None)
    finish_seconds: float | None = positive(None)


@dataclass(frozen=True)
class LoggingSettings:
    share: float = positive(0.07, below=1)
    checkpoint_seconds: float = positive(10.0)


@dataclass(frozen=True)
class CommandSettings(Settings):
    """What `train.py` takes beyond the settings of a solve."""

    problem_file: str | None = text(None)
    problem_name: str | None = text(None)
    resume: str | None = text(None)
    task: str = choice("solve", "fit_source")
    objective: str | None = text(None)
    skip_other_dims: bool = choice(False, True)
    wandb: WandbSettings = group(WandbSettings)
    logging: LoggingSettings = group(LoggingSettings)


def known_keys() -> list[str]:
    keys, defaults = ["problem", "experiment"], CommandSettings()
    for field in fields(defaults):
        value = getattr(defaults, field.name)
        members = fields(value) if is_dataclass(value) else ()
        keys += [field.name, *(f"{field.name}.{member.name}" for member in members)]
    return keys


def checked_settings(config: dict[str, Any]) -> CommandSettings:
    return read_settings({k: v for k, v in config.items() if k != "problem"}, CommandSettings)


def plain_config(composed: DictConfig) -> dict[str, Any]:
    """The resolved config. A problem file's contents replace `problem`, so the run records them."""
    config: Any = OmegaConf.to_container(composed, resolve=True)
    hydra = HydraConfig.get()
    config["problem_name"] = hydra.runtime.choices["problem"]
    if config["problem_file"] is not None:
        if any(key.split(".")[0] == "problem" for key in overrides()):
            raise InputError(
                "problem and problem_file are both given; choose one, and make changes in the file"
            )
        path = Path(str(config["problem_file"])).expanduser()
        config["problem"] = read_problem_file(path)
        config["problem_file"], config["problem_name"] = str(path.resolve()), path.name
    return dict(config)


def overrides() -> dict[str, str]:
    """This job's `key=value` settings, as they were typed or swept."""
    pairs = (setting.lstrip("+~").partition("=") for setting in HydraConfig.get().overrides.task)
    return {key: value for key, _, value in pairs}
