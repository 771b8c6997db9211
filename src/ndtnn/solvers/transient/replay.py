"""An earlier run's steps, taken again on its meshes, for a problem with slightly other data.

Nothing is chosen, so the solution is a smooth function of the data, up to what its solves leave.
"""

import math
from dataclasses import replace

import numpy as np

from ndtnn.adaptivity.budget import LOAD, STORAGE
from ndtnn.adaptivity.steps import ACROSS_A_JUMP, JUMP_LAYER, SHORTEST, local_error
from ndtnn.adaptivity.stopping import Convergence
from ndtnn.clock import Deadline, OutOfTimeError
from ndtnn.equations.forcing_term import ForcingTerm, row_norms
from ndtnn.formats.following import SCATTER, Follower, stretching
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
    """Its solves and its storage leave a relative `noise`, and no more than the `original`'s.

    If the problem `is_new`, it may have terms that the original has not resolved. Its errors must
    then be hardly larger than the original's.
    """

    def __init__(
        self,
        problem: InitialValueProblem,
        new_format: NewFormat,
        original: TransientSolver,
        noise: float,
        is_new: bool,
    ) -> None:
        super().__init__(problem, new_format, original.scheme.tolerance)
        self.original, self.is_new = original, is_new
        # The loads are rounded as for the tolerance, so closer solves would gain nothing.
        self.closer = min(max(noise / self.scheme.tolerance, LOAD), 1.0)
        self.aim = max(self.closer * self.scheme.tolerance, self.scheme.rounding)
        self.noise = self.aim  # It is more if a limit holds the sweeps back.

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
            end = min((end for end in self.forcing.ends if end > self.now.time), default=0.0)
            stop = end if abs(end - stop) < SHORTEST / 2 else stop
            if not self.now.time < stop <= end:  # No step may cross the end of a datum's fit.
                return False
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
        step = scaled_step(scheme, now, previous, forcing, layer_end, accepted.age, accepted.trend)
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
        usual = rules.budget(step)
        truncation = max(self.closer * usual.truncation, scheme.rounding / 3)
        missed = accepted.discretisation if self.is_new and accepted.discretisation else math.inf
        follower = Follower(block, self.original.format, missed, self.aim)
        budget = usual._replace(truncation=truncation)
        system = step.nonlinear or step.system
        starts = [step.system] if rules.starts_from_the_linear_step(step) else []
        for own in [*starts, *[system] * MAX_SWEEPS]:
            block.finer = accepted.mesh
            if not (sweep := block.sweep(own, budget, follower.needs_indicator, deadline)):
                raise OutOfTimeError
            if own is system:
                sweep = follower.reviewed(sweep)
                convergence.record(sweep, budget, is_direct=block.is_direct, wants_finer=False)
                if convergence.meets(budget) or convergence.limit:
                    break
        assert sweep
        norms = sweep.gram.diagonal().clamp_min(0).sqrt().tolist()
        ratio = local_error(norms) / sweep.size / rules.allowed(step, self.now.stiffness)
        truncation = math.hypot(sweep.truncation, convergence.iteration)
        is_lost = step.nonlinear and (step.nonlinear.is_lost or not sweep.is_converged)
        most = STRAYED * max(accepted.error_ratio, 1)
        if self.is_new:
            most = SCATTER * accepted.error_ratio + self.closer
        if is_lost or not follower.serves or not (ratio < most or sweep.limit):
            return None
        self.noise = max(self.noise, truncation, follower.excess)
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
    terms = [*filter(None, (*forcing.terms, forcing.offset, *solver.scheme.problem.coefficients))]
    found = (time for term in terms if term.is_timed for time in _corners_of(term))
    times = np.unique([0.0, *forcing.ends, *found])
    # An inexact fit only brackets a jump, and so may have several corners for it.
    apart = JUMP_LAYER if any(term.error for term in terms) else ACROSS_A_JUMP
    return times[np.diff(times, append=math.inf) > apart]


def _corners_of(term: ForcingTerm) -> list[float]:
    """An inexact fit only closes in on a kink, so its edges show none."""
    functions, edges = term.functions, term.functions.panels.edges
    (low, high), widths = functions.at_edges(), edges.diff()
    gaps = row_norms(low[1:] - high[:-1])
    if not term.error:
        low, high = functions.derivatives().at_edges()
        gaps += row_norms(low[1:] - high[:-1]) * widths[1:].minimum(widths[:-1])
    return list(edges[1:-1][gaps > CORNER[0] * term.error + CORNER[1] * term.peak].tolist())


def _sizes(solver: TransientSolver) -> tuple[int, int, bool]:
    """These differ if a datum has vanished or appeared, which the steps were not chosen for."""
    scheme = solver.scheme
    return scheme.order, len(scheme.problem.forcing.terms), bool(scheme.initial_state.amplitude)
