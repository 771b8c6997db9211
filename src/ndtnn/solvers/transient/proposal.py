"""Where the next step ends: as the controller proposes, unless growth or the data cut it short."""

import math

from ndtnn.adaptivity.steps import StepController
from ndtnn.solvers.transient.refitting import RefittedForcing
from ndtnn.solvers.transient.scaled_step import capped_rate, longest_under_growth
from ndtnn.solvers.transient.scheme import Scheme
from ndtnn.solvers.transient.state import State
from ndtnn.solvers.transient.step_forcing import ForcingIntegrator, StepForcing


def proposed_forcing(
    scheme: Scheme, controller: StepController, now: State, refitted: RefittedForcing
) -> StepForcing:
    """The data over the next step. They are fitted again if the solution would feel their error."""
    proposed = controller.propose(now.time, scheme.kinks)
    if (longest := longest_under_growth(now, refitted.forcing)) < proposed - now.time:
        proposed = now.time + min(longest, (proposed - now.time) / 2)
    trend = capped_rate(now.observed_rate, now, proposed - now.time)
    while True:
        integrator = ForcingIntegrator(refitted.forcing, scheme, now, controller.layer_end)
        stop, rate = integrator.longest_step(proposed, trend)
        if stop < proposed and controller.detect_jump(now.time, stop - now.time):
            continue
        forcing = integrator.integrate(stop, rate)
        # Unforced, the solution may end the step far smaller than it began.
        e_foldings = 0.0 if forcing.loads else now.decay_rate * (stop - now.time)
        norm = integrator.norm * math.exp(-e_foldings)
        if not refitted.improve(forcing.fit_errors, now.time, norm):
            return forcing
