"""One stage of a steady run: a network of fixed size, or a solver that refines itself."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from ndtnn.adaptivity.schedules import Descent, Estimate, Refinement, Sizes
from ndtnn.clock import Deadline
from ndtnn.equations.equation import physical_energy
from ndtnn.errors import InputError
from ndtnn.formats.train.enrichment import with_rank
from ndtnn.formats.train.sweeper import Sweeper
from ndtnn.models.features import Mesh, Piece
from ndtnn.planning.plan import Plan
from ndtnn.solvers.estimate import ErrorEstimator
from ndtnn.solvers.steady import SteadySolver
from ndtnn.spaces.projection import tested
from ndtnn.spaces.space import Space
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.random import Random
from ndtnn.tensors.separated import Separated
from ndtnn.training.energy import Energy
from ndtnn.training.optimizers import AdamThenLbfgs, Als
from ndtnn.training.solver_module import SolverModule
from ndtnn.training.stepped import SteppedModule
from ndtnn.training.tnn_module import TNNModule


class StageStart(NamedTuple):
    """All that a stage starts from."""

    plan: Plan
    estimator: ErrorEstimator
    sizes: Sizes
    steps_left: int
    random: Random
    deadline: Callable[[], Deadline]
    warm_start: Separated | None  # The network's function from the stage before.
    saved: dict[str, Any] | None  # The stage's state, when a run resumes.


class Stage(ABC):
    """What the loop over stages asks about the `module` that Lightning steps."""

    module: SteppedModule

    def __init__(self, start: StageStart) -> None:
        self.plan, self.estimator = start.plan, start.estimator
        self.right_hand_side = start.estimator.right_hand_side

    @staticmethod
    def of(start: StageStart) -> "Stage":
        is_refining = isinstance(start.plan.schedule, Refinement)
        return SolverStage(start) if is_refining else NetworkStage(start)

    @property
    @abstractmethod
    def description(self) -> str: ...

    @property
    @abstractmethod
    def unit_energy(self) -> float:
        """The energy for a right-hand side of norm one."""

    @property
    def energy(self) -> float:
        """In the problem's own units. An operator that is not symmetric has none."""
        if not self.plan.case.is_symmetric:
            return math.nan
        return physical_energy(self.plan.equation, self.right_hand_side.scale, self.unit_energy)

    @abstractmethod
    def sizes(self) -> dict[str, float]:
        """The rank and the width."""

    @abstractmethod
    def function(self) -> Piecewise:
        """The solution as it now stands."""

    @abstractmethod
    def estimate(self, deadline: Deadline) -> Estimate | None:
        """The error of the present solution; None while training goes on without one."""

    @abstractmethod
    def state(self) -> dict[str, Any]: ...

    @property
    def refiner(self) -> SteadySolver:
        """The solver whose elements serve the problem."""
        return self.estimator.reference

    def keeps_last_step(self) -> bool:
        """Whether the stage has ended on the solution of its last step."""
        return True

    def warnings(self, deadline: Deadline) -> list[str]:
        """Of a solution that is probably not the one that was meant."""
        return []

    def width_error(self) -> float | None:
        """The part of the error that no rank could remove, if that is known."""
        return None

    def warm_start(self) -> Separated | None:
        """What a next stage should start from."""
        return None


class SolverStage(Stage):
    """A solver that chooses its own ranks and elements, and knows its own error."""

    def __init__(self, start: StageStart) -> None:
        super().__init__(start)
        plan, self._deadline = self.plan, start.deadline
        self._before_the_step: Piecewise | None = None
        self.solver = plan.refiner(self.right_hand_side, plan.target, plan.schedule.max_rank)
        if start.saved:
            self.solver.restore(start.saved["solver"])
        self.module = SolverModule(self._advance, plan.device, self.solver.steps, start.steps_left)
        self.module.stop_reason = start.saved["stop_reason"] if start.saved else None

    @property
    def description(self) -> str:
        return self.solver.description

    @property
    def refiner(self) -> SteadySolver:
        return self.solver

    @property
    def unit_energy(self) -> float:
        return self.solver.energy

    def sizes(self) -> dict[str, float]:
        rank = max(part.rank for part in self.function().parts)
        return {"rank": rank, "width": self.solver.width}

    def function(self) -> Piecewise:
        """A step that was broken off may have left the solver between two meshes."""
        return self._before_the_step or self.solver.function()

    def estimate(self, deadline: Deadline) -> Estimate | None:
        solver, stop_reason = self.solver, self.module.stop_reason
        self.estimator.sensitivity = solver.sensitivity
        if solver.error <= solver.aim and not solver.limit:
            estimate = self.estimator.with_data(self.function(), solver.error, deadline)
            if not (estimate.total <= self.plan.target or stop_reason):
                self._tighten_or_stop(estimate)
            return estimate
        # A solver that was held back changes little, however large its error is.
        if stop_reason in ("rank", "steps", "stalled"):
            return self.estimator.against_reference(self.function(), deadline)
        if stop_reason or math.isfinite(solver.error):
            error = solver.error if math.isfinite(solver.error) else math.nan
            return self.estimator.as_it_is(self.function(), error)
        return None

    def state(self) -> dict[str, Any]:
        return {"solver": self.solver.state(), "stop_reason": self.module.stop_reason}

    def warnings(self, deadline: Deadline) -> list[str]:
        return [] if self._before_the_step else [*self.solver.warnings(deadline)]

    def _advance(self) -> str | None:
        deadline = self._deadline()
        if math.isfinite(deadline.moment) and self.module.steps:
            self._before_the_step = self.function()
        self.solver.step(deadline)
        self._before_the_step = None
        if self.solver.failure:
            label = f"{self.plan.case.label}: "
            raise InputError(label + self.solver.failure.replace(label, ""))
        return self.solver.limit

    def _tighten_or_stop(self, estimate: Estimate) -> None:
        """The solver has met its tolerance, but the total error has not met the run's."""
        solver, target = self.solver, self.plan.target
        left_for_solver = math.sqrt(max(target**2 - estimate.beyond_solver**2, 0))
        if left_for_solver > target / 3:
            solver.tolerance = min(solver.tolerance, left_for_solver)
        if solver.error <= solver.aim:
            is_rounding = estimate.rounding > estimate.beyond_solver / math.sqrt(2)
            self.module.stop("rounding" if is_rounding else "data")


class NetworkStage(Stage):
    """A network of fixed size that minimises the energy. A reference solution measures it."""

    module: TNNModule

    def __init__(self, start: StageStart) -> None:
        super().__init__(start)
        plan, saved, mesh = self.plan, start.saved, _mesh(start)
        self.network = plan.network(start.sizes.rank, mesh, start.random)
        self.objective = Energy(plan.equation, self.right_hand_side, start.deadline)
        self.grid, self.is_als = plan.features.grid(mesh), not isinstance(plan.schedule, Descent)
        optimizer = Als(start.steps_left) if self.is_als else AdamThenLbfgs(plan.settings.optimizer)
        self.module = TNNModule(self.network, self.objective, optimizer)
        if self.is_als:
            self._start_sweeps(start)
        elif self.right_hand_side.scale and not saved:
            self.objective.rescale(self.network, self.estimator.solution(start.deadline()))
        if saved:
            self.module.restore(saved["module"])
            self.objective.loss_scale = saved["loss_scale"]

    @property
    def description(self) -> str:
        network, plan = self.network, self.plan
        return (
            f"{plan.model_name} of rank {network.rank} on {network.features.width} "
            f"{plan.features.noun} an axis, by {plan.settings.optimizer.name}"
        )

    @property
    def unit_energy(self) -> float:
        return self.module.last_loss / self.objective.loss_scale

    def sizes(self) -> dict[str, float]:
        return {"rank": self.network.rank, "width": self.network.features.width}

    def function(self) -> Piecewise:
        equation = self.plan.equation
        on_cells = Piecewise.cut_from(self.warm_start(), equation.cells)
        return equation.levelled(self.right_hand_side.solution(on_cells))

    def estimate(self, deadline: Deadline) -> Estimate:
        with_h1 = math.isfinite(self.plan.schedule.h1_target)
        return self.estimator.against_reference(self.function(), deadline, with_h1=with_h1)

    def state(self) -> dict[str, Any]:
        mesh = [
            [{"interval": piece.interval, "width": piece.width} for piece in axis]
            for axis in self.network.features.mesh
        ]
        state = {
            "mesh": mesh,
            "module": self.module.state(),
            "loss_scale": self.objective.loss_scale,
        }
        if self.is_als:
            sweeper = self.objective.sweeper
            return state | {"cores": sweeper.cores, "space": sweeper.space.state()}
        return state

    def keeps_last_step(self) -> bool:
        reason = self.module.stop_reason
        return reason != "diverged" if self.is_als else reason == "tolerance"

    def width_error(self) -> float | None:
        return self.estimator.missed_by(self.objective.sweeper.space) if self.is_als else None

    def warm_start(self) -> Separated:
        """The network's function on the bounding box, without the offset."""
        scale = self.right_hand_side.scale
        if self.is_als and self._sweeps_on_grid and self.keeps_last_step():
            sweeper = self.objective.sweeper  # Its orthonormal basis rounds less than the features.
            return sweeper.space.function(sweeper.cores).times(scale)
        return self.network.function(self.grid).times(scale)

    def _start_sweeps(self, start: StageStart) -> None:
        network, equation, b = self.network, self.plan.equation, self.right_hand_side
        bases = self.plan.features.axis_functions(network.features)
        space = Space.spanned_by(bases, equation, equation.operator, b.whole)
        if b.weak:
            loads = tested(b.whole, [axis.basis for axis in space.axes], b.unit_weak)
            space = replace(space, projected=replace(space.projected, loads=loads))
        if start.saved:
            cores = space.adopted(start.saved["cores"], start.saved["space"])
        else:
            if start.warm_start:
                first = start.warm_start.times(1 / (b.scale or 1))
            else:
                first = network.function([basis.panels for basis in bases])
            cores = with_rank(space, space.project(first), network.rank, start.random)
        self.objective.sweeper = Sweeper(space, cores)
        self._sweeps_on_grid = bases[0].panels is self.grid[0]


def _mesh(start: StageStart) -> Mesh:
    """The saved mesh, or a new one. Graded elements are those of the reference solution."""
    if start.saved and start.saved["mesh"]:
        axes = start.saved["mesh"]
        return [[Piece(piece["interval"], piece["width"]) for piece in axis] for axis in axes]

    def refined() -> Mesh:
        start.estimator.reference.reach(start.plan.target, start.deadline())
        return start.estimator.reference.mesh

    return start.plan.features.mesh(start.sizes.digits, refined)
