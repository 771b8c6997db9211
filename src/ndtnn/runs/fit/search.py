"""The iteration of a fit: which values to solve at, how closely, and when it has converged."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ndtnn.clock import Deadline
from ndtnn.errors import InputError
from ndtnn.linalg.inexact_matrix import InexactMatrix
from ndtnn.linalg.levenberg_marquardt import LevenbergMarquardt, Step
from ndtnn.runs.fit.trials import Trial, Trials

LOOSEST = 1e-3  # The tolerance of the solves far from the minimum.
TIGHTEST = 1e-11  # float64 gives no closer ones.
TIGHTENING = 5  # Between two solves whose difference measures the error at the observations.
STEP_SHARE = 0.03  # Of a step's effect, for the error of the solve that judges it.
SOLVER_SHARE = 0.1  # Of a standard error, for the shift that the solver's error causes.
CONVERGED = 0.03  # Of that shift, for the step that is left.
SLACK = 3  # Times the allowed shift: a larger one is reported.
# In units of the parameters' scales: how far a Jacobian stays true, and a measured error valid.
JACOBIAN_REACH, ERROR_REACH = 1e-3, 0.1
# The relative errors asked of a Jacobian: far from the minimum, near it, and if that is not sharp.
ROUGH, FINE, FINEST = 1e-2, 1e-3, 1e-5
# Its least singular value over its error: enough for a step, and for a standard error's digits.
USABLE, SHARP = 10, 300
DECADES = (0, -1, 1, -2, 2, -4, 4, -6, 6)  # How far to look for a way off a plateau.


class TrueJacobian(NamedTuple):
    """A Jacobian by differences, in the parameters' own units, and where it was taken."""

    jacobian: Tensor
    errors: Tensor
    tolerance: float  # Of the solve.
    accuracy: float
    travelled: float


class FitSearch:
    """Each `advance` moves `here` to a better fit or a closer solve."""

    last: TrueJacobian | None
    _is_stale: bool
    _left: float
    _accuracy: float
    _near_accuracy: float

    def __init__(self, trials: Trials, saved: dict[str, Any], deadline: Deadline) -> None:
        self.trials, free = trials, trials.free
        self.ceiling: float = saved.get("ceiling", max(LOOSEST, trials.plan.target))
        start = trials.tensor(saved.get("values", [own.value for own in free]))
        self.here = trials.first(start, self.ceiling, deadline)
        self.target = trials.target(self.here)
        self._begin(self.here)
        if saved:
            self.method.radius, self.method.sizes = saved["radius"], trials.tensor(saved["sizes"])
        self._worst = max(LOOSEST, self.here.error)  # That an error may be, where it cannot fall.
        self.obstacle = ""  # Why the last trial failed, if it did.

    def state(self) -> dict[str, Any]:
        method = self.method
        state = {"values": method.values.tolist(), "sizes": method.sizes.tolist()}
        return state | {"radius": method.radius, "ceiling": self.ceiling}

    def advance(self, deadline: Deadline) -> str | None:
        """Returns why the fit has ended, if it has. Raises `OutOfTimeError` at the deadline."""
        method = self.method
        while True:
            if self._is_stale and not self._linearise(deadline):
                return "stalled"
            step, left = method.step(), self._left
            effect = float(step.effect.norm())
            if not self.is_true and min(left, effect) <= max(self._enough, self.deviation):
                self._is_stale = True  # Broyden's Jacobian would lead to a minimum of its own.
                if effect > left / 2:  # It is the minimum that is near, and not the radius short.
                    self._accuracy = min(self._accuracy, self._near_accuracy)
                continue
            if left <= self._enough or effect <= CONVERGED * self._enough:
                return self._conclude(deadline)
            trial, radius = self._after(step, deadline), method.radius
            noise = self.here.noise + (trial.noise if trial else 0.0)
            was_true, jacobian = self.is_true, method.jacobian
            if method.judge(step, trial.residual if trial else None, noise):
                assert trial
                if self.last and self._has_bent(step, trial, noise):
                    self.last = self.last._replace(travelled=-math.inf)
                self.here = trial
                if self.is_true:  # Over so short a step, a secant shows only the solves' errors.
                    method.jacobian = jacobian
                self._foresee()
                # Broyden's updates serve for as long as the steps go as they predict.
                has_gained = self._left < left / 2 or method.radius > radius
                self._is_stale = not (has_gained or self.is_true)
                return None
            if trial and (not was_true or self._clear_blur(trial, step, deadline)):
                method.radius, self._is_stale = radius, True

    @property
    def size(self) -> float:
        """The norm against which a relative error at the observations is taken."""
        return max(self.here.size, float(self.trials.measured.norm())) or 1.0

    @property
    def deviation(self) -> float:
        """s at the minimum: the scatter of the rows, or 0 if there are none to spare."""
        spare = len(self.here.residual) - len(self.here.values)
        return self._least / math.sqrt(spare) if spare else 0.0

    @property
    def is_exact(self) -> bool:
        """Whether the data are matched within the tolerance, and show no scatter of their own."""
        hidden = SLACK * max(self.here.noise, self._error_at_rows)
        return not self.deviation or self._least <= min(self.target * self.size, hidden)

    @property
    def allowed(self) -> float:
        """The change in the residual that is too small to matter."""
        if self.trials.observations.sigmas is not None:
            return SOLVER_SHARE * max(1.0, self.deviation)
        return self.target * self.size if self.is_exact else SOLVER_SHARE * self.deviation

    @property
    def tolerated(self) -> float:
        """A larger change is reported. For data matched within the tolerance, that is enough."""
        bound = self.target * self.size
        is_matched = self._least <= bound and self.trials.observations.sigmas is None
        return SLACK * max(self.allowed, bound * is_matched)

    @property
    def closing_tolerance(self) -> float | None:
        """That of the final solve, if the usual one would show in the misfit."""
        here = self.here
        shift = float(self.shifts.max()) * self.target / here.tolerance
        is_closer = here.error <= here.tolerance < self.target
        return here.tolerance if is_closer and shift > SLACK * self.allowed else None

    def _begin(self, trial: Trial) -> None:
        low, high = ([getattr(own, end) for own in self.trials.free] for end in ("low", "high"))
        bounds = map(self.trials.tensor, (low, high))
        self.here, self.method = trial, LevenbergMarquardt(trial.values, trial.residual, *bounds)
        self.method.is_logarithmic = trial.values > 0
        self.last = None
        self.shifts = torch.full_like(trial.values, math.nan)  # See `_tighten`.
        self._is_stale, self._measured_at, self._error_at_rows = True, -math.inf, math.inf
        self._accuracy, self._near_accuracy = ROUGH, FINE  # Of the next Jacobian, and of the last.
        self._left = self._least = float(trial.residual.norm())

    @property
    def is_true(self) -> bool:
        return bool(self.last and self.method.travelled <= self.last.travelled + JACOBIAN_REACH)

    @property
    def _is_measured(self) -> bool:
        return self.method.travelled <= self._measured_at + ERROR_REACH

    @property
    def _enough(self) -> float:
        """A Gauss–Newton step with no more effect than this is not worth taking."""
        noise = self.here.noise
        if self._is_measured:
            noise = min(float(self.shifts.max()), self.allowed)
        if self.is_exact:  # What is left would be all of the misfit, and of the standard errors.
            closest = max(self.here.noise, TIGHTEST * self.size)
            return max(min(closest, self.allowed / SLACK), noise)
        return max(CONVERGED * SOLVER_SHARE * self.deviation, noise)

    def _foresee(self) -> None:
        """The effect of the Gauss–Newton step that is left, and the least residual, after it."""
        effect = self.method.gauss_newton().effect
        self._left, self._least = float(effect.norm()), float((self.here.residual + effect).norm())

    def _after(self, step: Step, deadline: Deadline) -> Trial | None:
        """The trial at a step's end. A last, tiny step is left to the final solve."""
        effect, length = float(step.effect.norm()), self.method.length(step)
        doubt = effect * length + float((self.method.errors * step.move).norm())
        is_last = self.is_true and self._is_measured and self._left <= effect + self._enough
        if is_last and length <= JACOBIAN_REACH and doubt <= self._enough:
            return self.here._replace(values=step.values, residual=self.here.residual + step.effect)
        needed = max(STEP_SHARE * effect / self.size, TIGHTENING * self.target)
        # A long step may overshoot to where a close solve is very slow. A loose one can reject it.
        if length > ERROR_REACH and self.ceiling < (loose := min(needed, LOOSEST)):
            trial = self._try(step.values, loose, deadline)
            if not trial or trial.residual.norm() - SLACK * trial.noise > self.here.residual.norm():
                return trial
        return self._try(step.values, min(self.ceiling, needed), deadline)

    def _has_bent(self, step: Step, trial: Trial, noise: float) -> bool:
        """Whether the Jacobian has changed, even on a step that is short beside the values.

        A place far from the origin, or a temperature in kelvins, acts on a far smaller scale.
        """
        surprise = (trial.residual - self.here.residual - step.effect).norm()
        doubt = noise + (self.method.errors * step.move).norm()
        return bool(surprise > SLACK * doubt + JACOBIAN_REACH * step.effect.norm())

    def _clear_blur(self, trial: Trial, step: Step, deadline: Deadline) -> bool:
        """Solve more closely from now on, if the solver's error may be why a short step failed.

        Next to a wall, the error at the rows can be a thousand times the estimate.
        """
        tolerance = min(trial.tolerance, max(trial.error, trial.tolerance / TIGHTENING))
        tolerance /= TIGHTENING
        if self.method.length(step) > ERROR_REACH or tolerance < TIGHTEST:
            return False
        closer = self._try(trial.values, tolerance, deadline)
        if not closer or closer.error > trial.error / 2:
            return False
        if SLACK * (closer.residual - trial.residual).norm() <= step.effect.norm():
            return False
        self.ceiling = tolerance
        if self.here.tolerance > tolerance:
            self.here = self._try(self.here.values, tolerance, deadline) or self.here
            self.method.residual = self.here.residual
        return True

    def _try(self, values: Tensor, tolerance: float, deadline: Deadline) -> Trial | None:
        try:
            trial = self.trials.at(values, tolerance, deadline, self.here)
        except InputError as error:
            self.obstacle = f"at {self.trials.described(values)}: {error}"
            return None
        # Where the tolerance is out of reach already, a trial need only be about as good.
        if trial.error > SLACK * max(tolerance, min(self.here.error, self._worst)):
            self.obstacle = f"at {self.trials.described(values)}: the error is {trial.error:.1e}"
            return None
        return trial

    def _linearise(self, deadline: Deadline) -> bool:
        """Take a true Jacobian. Returns False if the problem is refused on both sides."""
        here, method = self.here, self.method
        is_positive = self.trials.are_positive(here.values, method.is_logarithmic)
        try:
            jacobian, errors = self.trials.jacobian(here, self._accuracy, deadline)
        except InputError as error:
            self.obstacle = f"beside {self.trials.described(here.values)}: {error}"
            if here.values.tolist() == [own.value for own in self.trials.free]:
                raise InputError(f"the fit cannot vary its parameters {self.obstacle}") from None
            return False
        # The differences do not see the error of the discretisation that they share.
        unseen = (here.noise / here.values).where(is_positive, here.error * jacobian.norm(dim=0))
        errors = errors.maximum(unseen)
        method.linearise(jacobian, errors, is_positive)
        self.last = TrueJacobian(jacobian, errors, here.tolerance, self._accuracy, method.travelled)
        # The roughest that would have shown every direction here. FINEST must be found necessary.
        roughest = InexactMatrix(jacobian, errors).sharpness * self._accuracy / USABLE
        finest = FINE if roughest >= FINE else min(self._accuracy, FINE)
        self._is_stale, self._accuracy = False, ROUGH if roughest >= ROUGH else finest
        self._foresee()
        return True

    def _conclude(self, deadline: Deadline) -> str | None:
        """No step is left at this accuracy. Look for one at a higher accuracy, and far away."""
        assert self.last
        matrix = InexactMatrix(self.last.jacobian, self.last.errors)
        if not self._is_measured:
            self._tighten(matrix, deadline)
            return None
        may_sharpen = self.last.accuracy > FINEST or self.last.tolerance > self.here.tolerance
        if matrix.sharpness < SHARP and may_sharpen:
            # No finer than is needed, since on a grid each digit takes ten times the nodes.
            needed = max(self.last.accuracy * matrix.sharpness / (SLACK * SHARP), FINEST)
            self._accuracy = self._near_accuracy = FINE if self.last.accuracy > FINE else needed
            self._is_stale, self.method.radius = True, max(self.method.radius, 1.0)
            return self.advance(deadline)
        for values in self._far_values(matrix):
            trial = self._try(values, max(LOOSEST, self.target), deadline)
            gain = self.here.residual.norm() - trial.residual.norm() if trial else 0.0
            if trial and gain > SLACK * (trial.noise + self.here.noise) + self.allowed:
                self.ceiling = trial.tolerance
                sizes = self.method.sizes.where(values == self.here.values, values.abs())
                self._begin(trial)
                self.method.sizes = sizes
                return None
        return "converged" if self._left <= self.tolerated else "stalled"

    def _tighten(self, matrix: InexactMatrix, deadline: Deadline) -> None:
        """Solve more closely, and measure how far the error at the observations moves the fit.

        The `shifts` are J⁺ times that error, over the norms of the rows of J⁺. With s = 1, that
        is each parameter's shift in standard errors.
        """
        here, inverse = self.here, matrix.pseudo_inverse
        reached = min(here.tolerance, max(here.error, here.tolerance / TIGHTENING**2))
        tolerance = min(self.target, max(reached / TIGHTENING, TIGHTEST))
        closer = self._try(here.values, tolerance, deadline) or here
        error, has_gained = here.residual - closer.residual, closer.error < here.error / 2
        if has_gained:  # Errors at points may fall more slowly than the estimate.
            error *= math.sqrt(closer.error / here.error)
        shifts = ((inverse @ error).abs() / inverse.norm(dim=1)).nan_to_num()
        self._error_at_rows = float(error.norm())
        self.shifts = shifts if has_gained else shifts.clamp(min=closer.noise)
        self.here, self.method.residual, self.ceiling = closer, closer.residual, closer.tolerance
        self.method.radius = max(self.method.radius, 1.0)
        self._foresee()
        is_at_limit = not has_gained or closer.error > tolerance or tolerance <= TIGHTEST
        if is_at_limit or self.shifts.max() <= self.allowed:
            self._measured_at = self.method.travelled

    def _far_values(self, matrix: InexactMatrix) -> Iterator[Tensor]:
        """Parameters that have next to no effect here may have one decades away, or at 1."""
        method, values = self.method, self.here.values
        effects = method.jacobian.norm(dim=0) * method.scales
        is_idle = matrix.is_idle | (effects <= max(self.allowed, self._enough))
        if not is_idle.any() or self.here.residual.norm() <= self.target * self.size:
            return
        seen, base = [values], values.where(values != 0, 1.0)
        for far in (*(base * 10.0**power for power in DECADES), torch.ones_like(values)):
            far = far.clamp(method.low, method.high).where(is_idle, values)
            if not any(far.equal(own) for own in seen):
                seen.append(far)
                yield far
