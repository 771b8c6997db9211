"""The LightningModules that minimise the nonlocal energy, one for each way to do it."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ndtnn.adaptivity.schedules import Descent, Estimate, Refinement, Sizes
from ndtnn.clock import Deadline
from ndtnn.equations.equation import physical_energy
from ndtnn.formats.train.enrichment import with_rank
from ndtnn.formats.train.sweeper import TRAIN_SOLVE, Sweeper, tnn_solve
from ndtnn.models.carrier import series_basis, series_cores
from ndtnn.models.features import Mesh, Piece
from ndtnn.models.networks import TNN
from ndtnn.planning.plan import Plan
from ndtnn.solvers.estimate import ErrorEstimator
from ndtnn.spaces.projection import ProjectedEquation
from ndtnn.spaces.space import Space
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.random import Random
from ndtnn.tensors.separated import Separated
from ndtnn.training.datamodule import Batch
from ndtnn.training.stepped import SteppedModule
from ndtnn.training.tnn_module import AlternatingModule, DescentModule, NetworkModule

LOSS_SIZE = 1e4  # Of the scaled energy at its minimum.


class Stage(NamedTuple):
    """All that one stage of training starts from."""

    plan: Plan
    estimator: ErrorEstimator
    sizes: Sizes
    steps_left: int
    random: Random
    deadline: Callable[[], Deadline]
    start: Separated | None  # A network's function from the stage before.
    saved: dict[str, Any] | None  # The module's state, when a run resumes.


class EnergyModule(SteppedModule):
    """What the loop over stages asks of a module."""

    stage: Stage

    @staticmethod
    def of(stage: Stage) -> "EnergyModule":
        kinds = {Refinement: RefiningModule, Descent: DescendingModule}
        return kinds.get(type(stage.plan.schedule), SweepingModule)(stage)

    @property
    def description(self) -> str:
        raise NotImplementedError

    @property
    def unit_energy(self) -> float:
        """The energy for a right-hand side of norm one."""
        raise NotImplementedError

    def figures(self) -> dict[str, float]:
        """The energy in the problem's own units, the rank and the width."""
        raise NotImplementedError

    def function(self) -> Piecewise:
        """The solution as it now stands."""
        raise NotImplementedError

    def estimate(self, deadline: Deadline) -> Estimate | None:
        """The error of the present solution; None while training goes on without one."""
        raise NotImplementedError

    def keeps_last_step(self) -> bool:
        """Whether the stage has ended on the solution of its last step."""
        return True

    def width_error(self) -> float | None:
        """The part of the error that no rank could remove, if that is known."""
        return None

    def handed_on(self) -> Separated | None:
        """What a next stage should start from."""
        return None

    def state(self) -> dict[str, Any]:
        raise NotImplementedError

    @property
    def energy(self) -> float:
        scale = self.stage.estimator.right_hand_side.scale
        return physical_energy(self.stage.plan.equation, scale, self.unit_energy)


class RefiningModule(EnergyModule):
    """A solver that chooses its own ranks and elements, and knows its own error."""

    def __init__(self, stage: Stage) -> None:
        super().__init__(stage.plan.device)
        self.stage, plan = stage, stage.plan
        self._before_the_step: Piecewise | None = None
        right_hand_side = stage.estimator.right_hand_side
        self.refiner = plan.refiner(right_hand_side, plan.target, plan.schedule.max_rank)
        if stage.saved:
            self.refiner.restore(stage.saved["refiner"])
            self.steps, self.stop_reason = self.refiner.steps, stage.saved["stop_reason"]

    @property
    def max_steps(self) -> int:
        return self.stage.steps_left

    @property
    def description(self) -> str:
        return self.refiner.description

    @property
    def unit_energy(self) -> float:
        return self.refiner.energy

    def configure_optimizers(self) -> None:
        return None

    def training_step(self, batch: Batch) -> None:
        with torch.no_grad():
            if math.isfinite((deadline := self.stage.deadline()).moment) and self.steps:
                self._before_the_step = self.function()
            self.refiner.step(deadline)
        self._before_the_step = None
        self.steps += 1
        if self.refiner.limit or self.steps >= self.max_steps:
            self.stop(self.refiner.limit or "steps")

    def figures(self) -> dict[str, float]:
        rank = max(part.rank for part in self.function().parts)
        return {"energy": self.energy, "rank": rank, "width": self.refiner.width}

    def function(self) -> Piecewise:
        """A step that was broken off may have left the solver between two meshes."""
        return self._before_the_step or self.refiner.function()

    def estimate(self, deadline: Deadline) -> Estimate | None:
        refiner, estimator = self.refiner, self.stage.estimator
        if refiner.error <= refiner.aim and not refiner.limit:
            estimate = estimator.with_data(self.function(), refiner.error, deadline)
            self._make_room(estimate)
            return estimate
        if self.stop_reason in (
            "rank",
            "steps",
            "stalled",
        ):  # Then its last changes say too little.
            return estimator.against_reference(self.function(), deadline)
        if self.stop_reason or math.isfinite(refiner.error):
            error = refiner.error if math.isfinite(refiner.error) else math.nan
            return estimator.as_it_is(self.function(), error)
        return None

    def _make_room(self, estimate: Estimate) -> None:
        """The solver has met its aim. If the whole error has not, aim lower or else stop."""
        refiner, target = self.refiner, self.stage.plan.target
        if estimate.total <= target or self.stop_reason:
            return
        rest = math.hypot(estimate.data, estimate.rounding, estimate.terms)
        room = math.sqrt(max(target**2 - rest**2, 0))
        if room > target / 3:
            refiner.tolerance = min(refiner.tolerance, room)
        if refiner.error <= refiner.aim:
            self.stop("rounding" if estimate.rounding > rest / math.sqrt(2) else "data")

    def state(self) -> dict[str, Any]:
        return {"refiner": self.refiner.state(), "stop_reason": self.stop_reason}


class NetworkEnergyModule(NetworkModule, EnergyModule):
    """The network stands for u divided by the right-hand side's scale."""

    def __init__(self, stage: Stage) -> None:
        plan = stage.plan
        if stage.saved and "layout" in stage.saved:
            mesh: Mesh = [[Piece(*it) for it in axis] for axis in stage.saved["layout"]]
        else:
            mesh = plan.features.mesh(stage.sizes.digits, lambda: _refined_mesh(stage))
        network = plan.network(stage.sizes.rank, mesh, stage.random)
        super().__init__(network, replace(plan.settings.optimizer, max_steps=stage.steps_left))
        self.stage, self.grid, self.loss_scale = stage, plan.features.grid(mesh), 1.0
        self.right_hand_side = stage.estimator.right_hand_side

    @property
    def description(self) -> str:
        network, plan = self.network, self.stage.plan
        return (
            f"{plan.model_name} of rank {network.rank} on {network.features.width} "
            f"{plan.features.noun} an axis, by {plan.settings.optimizer.name}"
        )

    @property
    def unit_energy(self) -> float:
        return self.last_loss / self.loss_scale

    def figures(self) -> dict[str, float]:
        network = self.network
        return {"energy": self.energy, "rank": network.rank, "width": network.features.width}

    def whole(self) -> Separated:
        """The network's function on the bounding box, without the offset."""
        return self.network.function(self.grid).times(self.right_hand_side.scale)

    def function(self) -> Piecewise:
        equation = self.stage.plan.equation
        unknown = Piecewise.cut_from(self.whole(), equation.cells)
        return equation.levelled(unknown.plus(self.right_hand_side.offset))

    def estimate(self, deadline: Deadline) -> Estimate:
        slopes = math.isfinite(self.stage.plan.schedule.slope_target)
        return self.stage.estimator.against_reference(self.function(), deadline, slopes=slopes)

    def handed_on(self) -> Separated:
        return self.whole()

    def state(self) -> dict[str, Any]:
        mesh = [list(map(tuple, axis)) for axis in self.network.features.mesh]
        return super().state() | {"layout": mesh, "loss_scale": self.loss_scale}


class SweepingModule(NetworkEnergyModule, AlternatingModule):
    """ALS on the output layers of a network of fixed size."""

    def __init__(self, stage: Stage) -> None:
        super().__init__(stage)
        plan, network, equation = stage.plan, self.network, stage.plan.equation
        features = plan.features.lines(network.features)
        space = Space.spanned_by(features, equation, equation.operator, self.right_hand_side.whole)
        if stage.saved:
            self.restore(stage.saved)
            cores = space.adopted(stage.saved["cores"], stage.saved["space"])
        else:
            start = network.function([it.panels for it in features])
            if stage.start:
                start = stage.start.times(1 / (self.right_hand_side.scale or 1))
            cores = with_rank(space, space.project(start), network.rank, stage.random)
        self.sweeper = Sweeper(space, cores)
        self._on_own_grid = features[0].panels is self.grid[0]

    def sweep(self, batch: Batch) -> float:
        how = tnn_solve(self.steps) if isinstance(self.network, TNN) else TRAIN_SOLVE
        try:
            self.sweeper.sweep(how, self.stage.deadline())
        except torch.linalg.LinAlgError:
            return math.nan
        self.network.set_cores(self.sweeper.space.output_layers(self.sweeper.cores))
        return self.sweeper.energy()

    def whole(self) -> Separated:
        if not self._on_own_grid or self.stop_reason == "diverged":
            return super().whole()
        return self.sweeper.space.function(self.sweeper.cores).times(self.right_hand_side.scale)

    def keeps_last_step(self) -> bool:
        return self.stop_reason != "diverged"

    def width_error(self) -> float:
        return self.stage.estimator.missed_by(self.sweeper.space)

    def state(self) -> dict[str, Any]:
        return super().state() | {"cores": self.sweeper.cores, "space": self.sweeper.space.state()}


class DescendingModule(NetworkEnergyModule, DescentModule):
    """Adam and L-BFGS on all weights. A rough solution gives the sizes of u and its energy."""

    def __init__(self, stage: Stage) -> None:
        super().__init__(stage)
        self._projected: tuple[int, ProjectedEquation] | None = None
        if stage.saved:
            self.restore(stage.saved)
            self.loss_scale = stage.saved["loss_scale"]
        elif scale := self.right_hand_side.scale:
            rough = stage.estimator.solution(stage.deadline()).times(1 / scale)
            self.network.unit.fill_(rough.norm())
            self.loss_scale = 2 * LOSS_SIZE / abs(rough.inner(self.right_hand_side.unit))

    def loss(self, batch: Batch) -> Tensor:
        if self._projected is None or self._projected[0] != self.order:
            series = {
                panels: AxisFunctions(panels, series_basis(panels.nodes, self.order), sampled=True)
                for panels in set(batch.data)
            }
            bases, tt_operator = (
                [series[it] for it in batch.data],
                self.stage.plan.equation.operator,
            )
            self._projected = (
                self.order,
                ProjectedEquation.project(tt_operator, self.right_hand_side.whole, bases),
            )
        return self.loss_scale * self._projected[1].energy(series_cores(self.network, self.order))

    def keeps_last_step(self) -> bool:
        return self.stop_reason == "tolerance"


def _refined_mesh(stage: Stage) -> Mesh:
    stage.estimator.reference.reach(stage.plan.target, stage.deadline())
    return stage.estimator.reference.mesh
