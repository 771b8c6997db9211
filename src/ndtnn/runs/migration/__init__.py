"""Checkpoints of earlier formats, turned into the present one, one format at a time."""

from dataclasses import replace
from typing import Any

from ndtnn.planning.plan import Plan
from ndtnn.runs.migration.format_1 import from_format_1
from ndtnn.runs.migration.format_2 import from_format_2


def as_begun(checkpoint: dict[str, Any], plan: Plan) -> Plan:
    """The plan without the choices that came after the release that began the run."""
    keeps_boxes = plan.keeps_boxes or (plan.is_on_grid and not checkpoint.get("is_on_grid"))
    begun_in = checkpoint.get("begun_in", checkpoint["format"])
    return replace(plan, keeps_boxes=keeps_boxes, begun_in=begun_in)


def run_state(checkpoint: dict[str, Any], plan: Plan) -> dict[str, Any]:
    """What `Run.restore` takes, from a checkpoint of any format."""
    if checkpoint["format"] >= 3:  # Later formats only add fields, which have defaults.
        return dict(checkpoint["run"])
    state = checkpoint["solver"]
    return from_format_2(from_format_1(state, plan) if checkpoint["format"] == 1 else state)
