"""What a sweep varies, read from the `multirun.yaml` that Hydra writes into its folder."""

from pathlib import Path

import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser


def swept_values(sweep: Path) -> dict[str, list[str]]:
    """Each key that takes several values, with them. Empty if the folder is not a grid sweep's."""
    try:
        hydra = yaml.safe_load((sweep / "multirun.yaml").read_text(encoding="utf-8"))["hydra"]
        if not hydra["sweeper"].get("_target_", "BasicSweeper").endswith("BasicSweeper"):
            return {}  # An optimiser draws from the values, and does not run them all.
        params = hydra["sweeper"].get("params") or {}
        written = [
            *(f"{key}={value}" for key, value in params.items()),
            *hydra["overrides"]["task"],
        ]
    except (OSError, ValueError, KeyError, TypeError, yaml.YAMLError):
        return {}
    # The command line comes last, and replaces the experiment's own values.
    parsed = OverridesParser.create().parse_overrides(written)
    overrides = {override.key_or_group: override for override in parsed}
    return {
        key: list(override.sweep_string_iterator())
        for key, override in overrides.items()
        if override.is_discrete_sweep()
        and override.value_type
        and override.value_type.name != "GLOB_CHOICE_SWEEP"
    }
