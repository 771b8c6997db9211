"""The interpolations that `conf/` uses beyond Hydra's own."""

import hashlib
import re
from functools import cache
from pathlib import Path
from typing import Any

import yaml
from hydra.core.config_store import ConfigStore
from omegaconf import OmegaConf

from ndtnn.problem.problem_files import CONFIG_FOLDER

MAX_FOLDER_NAME = 180


def register_open_mapping() -> None:
    """Hydra refuses a key that its config lacks, and the names of `parameters` are the user's."""
    mapping = OmegaConf.create({})
    OmegaConf.set_struct(mapping, False)
    ConfigStore.instance().store("mapping", mapping, group="open")


def register_resolvers() -> None:
    """Call this in every process: launchers run jobs in workers that never saw `main`."""
    OmegaConf.register_new_resolver("run_folder", run_folder, replace=True)
    OmegaConf.register_new_resolver("job_folder", job_folder, replace=True)
    OmegaConf.register_new_resolver("published", published, replace=True)


def run_folder(resume: Any, new: str) -> str:
    return new if resume is None else str(Path(str(resume)).expanduser())


def job_folder(overrides: str) -> str:
    """A job's folder is named by its overrides, so a sweep that is run again finds its jobs."""
    name = re.sub(r"[^\w.,=+-]", "_", overrides)
    if name == overrides and len(name) <= MAX_FOLDER_NAME:
        return name or "defaults"
    return f"{name[:MAX_FOLDER_NAME]}-{hashlib.sha256(overrides.encode()).hexdigest()[:8]}"


def published(key: str, problem: str, dim: Any, delta: Any) -> Any:
    """A setting of the paper's tables. Between their rows, the next more demanding row is used."""
    tables = _tables()
    table = tables["tensor" if problem in tables["tensor"]["problems"] else "other"]
    dim = dim if isinstance(dim, int) else 3
    delta = delta if isinstance(delta, float) else 0.05 if delta is None else 1.0
    rows = [dict(zip(table["columns"], row, strict=True)) for row in table["rows"]]
    dim = min((row["dim"] for row in rows if row["dim"] >= dim), default=rows[-1]["dim"])
    rows = [row for row in rows if row["dim"] == dim]
    return (table["always"] | next((row for row in rows if row["delta"] <= delta), rows[-1]))[key]


@cache
def _tables() -> dict[str, Any]:
    return dict(yaml.safe_load((CONFIG_FOLDER / "published.yaml").read_text(encoding="utf-8")))
