"""How far the stages of a steady run have come."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ndtnn.adaptivity.schedules import Check, Estimate, Sizes
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.separated import Separated


class StageResult(NamedTuple):
    function: Piecewise
    estimate: Estimate
    figures: dict[str, float]
    step: int | None = None  # Whose solution the function is, if this process took that step.

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "StageResult":
        function = Piecewise.from_state(state["function"])
        return cls(function, Estimate.from_state(state["estimate"]), state["figures"])

    def state(self) -> dict[str, Any]:
        function, estimate = self.function.state(), self.estimate.state()
        return {"function": function, "estimate": estimate, "figures": self.figures}


@dataclass
class Progress:
    sizes: Sizes  # Of the present stage.
    stage: int = 0
    earlier_steps: int = 0
    idle_stages: int = 0  # How many in a row have gained little.
    checks: list[Check] = field(default_factory=list)  # Of the present stage.
    warm_start: Separated | None = None  # For a stage that has not begun.
    best: StageResult | None = None
    rounding_share: float = 1.0  # Of the right-hand side's usual tolerance.
    # The plan's `found` and `tightening`, in a nonlinear problem's later stages.
    found: Piecewise | None = None
    tightening: float = 1.0

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Progress":
        return cls(
            sizes=Sizes(state["rank"], state["digits"]),
            stage=state["stage"],
            earlier_steps=state["earlier_steps"],
            idle_stages=state["idle_stages"],
            checks=[
                Check(check["step"], Estimate.from_state(check["estimate"]))
                for check in state["checks"]
            ],
            warm_start=state["warm_start"] and Separated.from_state(state["warm_start"]),
            best=state["best"] and StageResult.from_state(state["best"]),
            rounding_share=state["rounding_share"],
            found=Piecewise.from_state(found) if (found := state.get("found")) else None,
            tightening=state.get("tightening", 1.0),
        )

    def state(self) -> dict[str, Any]:
        return {
            "rank": self.sizes.rank,
            "digits": self.sizes.digits,
            "stage": self.stage,
            "earlier_steps": self.earlier_steps,
            "idle_stages": self.idle_stages,
            "checks": [{"step": step, "estimate": found.state()} for step, found in self.checks],
            "warm_start": self.warm_start and self.warm_start.state(),
            "best": self.best and self.best.state(),
            "rounding_share": self.rounding_share,
            "found": self.found and self.found.state(),
            "tightening": self.tightening,
        }

    def estimate_at(self, step: int) -> Estimate | None:
        """The latest check's estimate, if it was made after this step of the stage."""
        return self.checks[-1].estimate if self.checks and self.checks[-1].step == step else None
