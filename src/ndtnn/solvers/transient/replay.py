"""An earlier run's steps, taken again on its meshes, for a problem with slightly other data.

Nothing is chosen, so the solution is a smooth function of the data, up to what its solves leave.
"""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ndtnn.adaptivity.budget import LOAD, STORAGE, Budget
from ndtnn.adaptivity.steps import ACROSS_A_JUMP, JUMP_LAYER, local_error
from ndtnn.adaptivity.stopping import Convergence
from ndtnn.clock import Deadline, OutOfTimeError
from ndtnn.equations.forcing_term import ForcingTerm, row_norms
from ndtnn.formats.following import stretching
from ndtnn.solvers.eigen import NewFormat
from ndtnn.solvers.transient.scaled_step import ScaledStep, scaled_step
from ndtnn.solvers.transient.scheme import InitialValueProblem
from ndtnn.solvers.transient.solver import AcceptedStep, TransientSolver
from ndtnn.solvers.transient.state import State
from ndtnn.solvers.transient.step_forcing import ForcingIntegrator
from ndtnn.solvers.transient.step_solve import MAX_SWEEPS, SolvedStep, StepSolver
from ndtnn.tensors.separated import Separated

STRAYED = 4  # A step whose error has grown so many times past the allowed one no longer follows.
CORNER = (1e3, 1e-8)  # A datum's gaps count above so many of its errors, and so much of its peak.


class Replay(TransientSolver):
    """Its solves and its storage leave a relative `noise`, and no more than the `original`'s."""

    def __init__(
        self,
        problem: InitialValueProblem,
        new_format: NewFormat,
        original: TransientSolver,
        noise: float,
    ) -> None:
        super().__init__(problem, new_format, original.scheme.tolerance)
        self.original = original
        # The loads are rounded as for the tolerance, so closer solves would gain nothing.
        self.closer = min(max(noise / self.scheme.tolerance, LOAD), 1.0)

    @property
    def noise(self) -> float:
        return max(self.closer * self.scheme.tolerance, self.scheme.rounding)

    def follow(self, deadline: Deadline) -> bool:
        """Take all the steps. False if they do not suit this problem."""
        original = self.original
        is_whole = original.is_finished and len(original.accepted) == original.steps
        if not is_whole or _sizes(self) != _sizes(original):
            return False
        if not (stretched := stretching(original.format, self.format)):
            return False
        for arguments in original._refitted.history:
            self._refitted.refit(*arguments)
        before, after = corners(original), corners(self)
        if len(before) != len(after):
            return False
        for accepted in original.accepted:  # The steps stretch, to keep their ends on the corners.
            times = np.array([accepted.stop, accepted.layer_end])
            stop, layer_end = (times + np.interp(times, before, after - before)).tolist()
            mesh = accepted.mesh and stretched(accepted.mesh)
            moved = accepted._replace(stop=stop, layer_end=layer_end, mesh=mesh)
            if not self._take(moved, deadline):
                return False
        return True

    def _take(self, accepted: AcceptedStep, deadline: Deadline) -> bool:
        self.now = now = replace(self.now, layer_norm=accepted.layer_norm)
        scheme, layer_end = self.scheme, accepted.layer_end
        self.controller.layer_end, previous = layer_end, scheme.mass_times(now.shape)
        integrator = ForcingIntegrator(self.forcing, scheme, now, layer_end)
        forcing = integrator.integrate(accepted.stop, accepted.forcing_rate)
        step = scaled_step(scheme, now, previous, forcing, layer_end, accepted.trend)
        self._guess(step, previous)
        if step.is_at_rest:
            self._accept_at_rest(step)
        elif solved := self._solve(step, accepted, deadline):
            self._accept(solved)
        return self.now.time == accepted.stop

    def _solve(
        self, step: ScaledStep, accepted: AcceptedStep, deadline: Deadline
    ) -> SolvedStep | None:
        if accepted.mesh is None:
            return None
        scheme, block, convergence = self.scheme, self.format, Convergence()
        rules = StepSolver(scheme, block, self.controller, self.now, self.steps)
        truncation = max(self.closer * rules.budget(step).truncation, scheme.rounding / 3)
        budget, system = Budget(truncation, 1.0), step.nonlinear or step.system
        starts = [step.system] if rules.starts_from_the_linear_step(step) else []
        for own in [*starts, *[system] * MAX_SWEEPS]:
            block.finer = accepted.mesh
            if not (sweep := block.sweep(own, budget, False, deadline)):
                raise OutOfTimeError
            if own is system:
                sweep = sweep._replace(discretisation=0.0)
                convergence.record(sweep, budget, is_direct=block.is_direct, wants_finer=False)
                if convergence.meets(budget) or convergence.limit:
                    break
        assert sweep
        block.finer = block.mesh
        norms = sweep.gram.diagonal().clamp_min(0).sqrt().tolist()
        ratio = local_error(norms) / sweep.size / rules.allowed(step, self.now.stiffness)
        truncation = math.hypot(sweep.truncation, convergence.iteration)
        is_lost = step.nonlinear and (step.nonlinear.is_lost or not sweep.is_converged)
        if is_lost or not (ratio < STRAYED * max(accepted.error_ratio, 1) or sweep.limit):
            return None
        if truncation > 2 * budget.truncation:  # A limit has kept the sweeps from their budget.
            self.closer = max(self.closer, truncation / scheme.tolerance)
        return SolvedStep(step, sweep, ratio, truncation, 0.0, None, accepted.stability)

    def _record(
        self, step: ScaledStep, scale: float, coefficients: list[Separated], share: float
    ) -> float:
        return super()._record(step, scale, coefficients, min(share, STORAGE) * self.closer)

    def _look_ahead(self, step: ScaledStep, before: State) -> None:
        pass


def corners(solver: TransientSolver) -> np.ndarray:
    """The times at which the data jump, bend or pass to another fit, with the span's two ends."""
    forcing = solver.forcing
    terms = filter(None, (*forcing.terms, forcing.offset, *solver.scheme.problem.coefficients))
    found = (time for term in terms if term.is_timed for time in _corners_of(term))
    times = np.unique([0.0, *forcing.ends, *found])
    return times[np.diff(times, append=math.inf) > ACROSS_A_JUMP]


def _corners_of(term: ForcingTerm) -> list[float]:
    """An inexact fit only closes in on a kink, so its edges show none. It brackets a jump."""
    functions, edges = term.functions, term.functions.panels.edges
    (low, high), widths = functions.at_edges(), edges.diff()
    gaps = row_norms(low[1:] - high[:-1])
    if not term.error:
        low, high = functions.derivatives().at_edges()
        gaps += row_norms(low[1:] - high[:-1]) * widths[1:].minimum(widths[:-1])
    found = edges[1:-1][gaps > CORNER[0] * term.error + CORNER[1] * term.peak].tolist()
    pairs = pairwise([*found, math.inf])
    return [time for time, following in pairs if not term.error or following - time > JUMP_LAYER]


def _sizes(solver: TransientSolver) -> tuple[int, int, bool]:
    """These differ if a datum has vanished or appeared, which the steps were not chosen for."""
    scheme = solver.scheme
    return scheme.order, len(scheme.problem.forcing.terms), bool(scheme.initial_state.amplitude)
