"""A time step with sources that depend on u, and what its last solve shows of them."""

from functools import cached_property

from torch import Tensor

from ndtnn.equations.fluxes import StepSources
from ndtnn.linalg.conjugate_gradients import Iterated
from ndtnn.linalg.pencil import Effort, Pencil
from ndtnn.systems.base import Correction
from ndtnn.systems.nonlinear import NEAR, Newton, NonlinearSystem
from ndtnn.systems.picard import Picard
from ndtnn.systems.sources import Instants, Linearisation, SampledSources
from ndtnn.tensors.measure import present_density

# Of the iteration's share. What Newton's method leaves is erratic, so two runs would not show how
# far an unstable state magnifies it. This margin costs about half a step of that method.
MARGIN = 1e-2
LOST = 0.1  # A solve that changes its block by more, and does not converge, is far from a solution.


class NonlinearStep(NonlinearSystem):
    """Everything but `solve` is for after the sweeps. A train's last pencil is that of one core."""

    max_steps = 20  # Towards a multiple root, as of (u − g)³, each gains only a third.
    is_lost = False
    is_unstable = False  # Whether errors are known to grow severalfold over the span.
    pencil: Pencil
    block: Tensor

    def iteration(self, pencil: Pencil, loads: Tensor) -> Newton:
        return (Picard if pencil.resolvents else Newton)(self, pencil, loads)

    def solve(self, pencil: Pencil, loads: Tensor, block: Tensor, effort: Effort) -> Correction:
        if self.is_lost:  # The other cores of a train would only spend their time.
            return self._unsolved(pencil, block, effort)
        # In a train, the margin would be paid for in every core.
        if not effort.is_indicator and (self.is_unstable or not effort.reduction):
            effort = effort._replace(enough=MARGIN * effort.enough)
        done = super().solve(pencil, loads, block, effort)
        if not effort.is_indicator:
            self.pencil, self.block = pencil, done.block
            # The next core of a train holds the same function, and so has the same quotient.
            self.known_shift = self.last_shift if done.change < NEAR else None
            # Under a weight, even a slight change may be huge in the tails.
            self.is_lost = not done.is_converged and (done.change > LOST or bool(present_density()))
        # A lost iterate has no low rank, and would make the rest of the sweep slow.
        return self._unsolved(pencil, block, effort) if self.is_lost else done

    def _unsolved(self, pencil: Pencil, block: Tensor, effort: Effort) -> Correction:
        return self.linear.correction(pencil, block, Iterated(0 * block, False, 0.0), effort)

    @cached_property
    def at_the_solution(self) -> Linearisation:
        assert self.pencil.nodes
        return self.sampled(self.pencil.nodes).at(self.block)

    def series(self, length: float) -> StepSources:
        """The sources as polynomials in time, over the `length` that multiplies the loads."""
        solution, moments = self.at_the_solution, self.instants.moments / length
        pairs = ((term.source.rule, term.values) for term in solution.terms)
        return [(rule, solution.sampled.nodes(rule), moments @ values) for rule, values in pairs]

    def unknown(self, instant: int) -> Tensor:
        """(1, n): u at one instant, less its offset and its lift."""
        return self.instants.samples[[instant]] @ self.block

    def frozen(self, instant: int) -> SampledSources:
        """The sources at that instant alone, as a steady problem's are for its `unknown`."""
        assert self.pencil.nodes
        times, _, _, offsets, lifts, slack = self.instants
        one, own = times.new_ones(1, 1), [lifts[instant]] if lifts else []
        alone = Instants(times[[instant]], one, one, offsets[[instant]], own, slack)
        return SampledSources(self.sources, self.pencil.nodes, alone)
