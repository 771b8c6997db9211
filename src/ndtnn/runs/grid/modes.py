"""The lowest modes on one lattice."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from ndtnn.adaptivity.lattices import USUAL_ORDER
from ndtnn.clock import Deadline
from ndtnn.errors import InputError
from ndtnn.formats.full.grid import Grid
from ndtnn.grids.function import Given, GridFunction
from ndtnn.grids.lattice import Lattice
from ndtnn.grids.line import nodal_values
from ndtnn.grids.sampling import Sample
from ndtnn.linalg.clusters import clusters_of, nearest_turn
from ndtnn.planning.plan import Plan
from ndtnn.results.families import ModeFamily
from ndtnn.results.grid_solution import GridSolution, Setting, keep_residuals, reconstructed
from ndtnn.results.solution import Metrics
from ndtnn.runs.grid.question import Answer, Question
from ndtnn.runs.modes import UNSEARCHED, count_below, eigenvalues_of, too_many
from ndtnn.solvers.eigen import Eigenpairs
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.precision import NOISE

TIED = 0.02  # A lattice may split a repeated eigenvalue by this share, and order its modes any way.
MOST_FURTHER = 16  # Modes that tie with the last.


class Modes(Question):
    """The solver also finds the modes that tie with the last, so that spans can be compared."""

    solver: Eigenpairs
    # The interior's error falls faster, and hides the wall's on coarse lattices.
    most_order = USUAL_ORDER

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        grid, self.count = self.model.grid, self.plan.case.modes or 0
        self.edge, self.zero = grid.continuum(), grid.data(None).given
        self._begin(self.carried.get("count", self.count))
        if self.coarser:
            lattice, carried = reconstructed(self.coarser).reconstruction.lattice, self.carried
            self._format.assign(
                _carried_over(lattice, carried["points"], carried["block"], grid.points)
            )

    def step(self, deadline: Deadline) -> bool:
        solver = self.solver
        solver.step(deadline, finish=not (self.coarser or solver.values))
        if deadline.passed:
            return False
        if not (solver.limit or (solver.is_searched and solver.error <= solver.aim)):
            return (
                count_below(self._values, self.edge, self.model.equation) < self.count
                and solver.steps > 2
            )
        if (count := self._count_with_ties()) > solver.count:
            block = self._format.block
            self._begin(count)
            self._format.assign(block)
            return False
        return True

    def answer(self) -> Answer | None:
        solver, grid, values = self.solver, self.model.grid, self._values
        if not values:
            return None
        below = count_below(values, self.edge, self.model.equation)
        # One lattice alone may have lifted a mode past the edge.
        if self.count > below == self.carried.get("below"):
            raise InputError(too_many(self.count, below, self.edge))
        modes = [mode.times(self.model.line.volume**-0.5) for mode in solver.modes()[: self.count]]
        figures = self.figures() | {"energy": values[0] / 2}
        setting = Setting.of(self.model, Given(self.zero[None]))
        solution = GridSolution(setting, ModeFamily(values, modes), figures)
        pairs = enumerate(zip(values, map(nodal_values, modes), strict=True), 1)
        keep_residuals(
            solution, {k: grid.apply(v) - own * grid.masses * v for k, (own, v) in pairs}
        )
        carried: dict[str, Any] = {"count": solver.count, "below": below}
        carried |= {"points": grid.points, "block": self._format.block}
        if below < self.count:
            return Answer(
                solution, math.nan, None, [too_many(self.count, below, self.edge)], carried
            )
        error = math.hypot(solver.error, solver.rounding) if solver.error < math.inf else math.nan
        limit = solver.limit and ("convergence" if solver.is_searched else "search")
        return Answer(solution, error, limit, [UNSEARCHED] * (not solver.is_searched), carried)

    def like(self, answer: Answer, nearby: Self, theirs: Answer) -> Answer:
        """The modes are turned: in sign, and among those that the nearby lattice leaves tied."""
        grid, other, model = self.model.grid, nearby.model.grid, self.model
        count, solution = min(self.solver.count, nearby.solver.count), theirs.solution
        earlier = [reconstructed(solution, k).values for k in self.members(solution)]
        earlier += nearby._format.block[self.count : count]
        moved = _carried_over(other.lattice, other.points, torch.stack(earlier), grid.points)
        block, unit = self._format.block[:count], moved / moved.norm(dim=1, keepdim=True)
        before, error = eigenvalues_of(nearby.solver)[:count], solution.metrics["error_estimate"]
        products = [
            unit[own] @ (grid.masses * block[own]).T for own in clusters_of(before, 2 * error)
        ]
        turn, values = nearest_turn(products, eigenvalues_of(self.solver))
        turned = turn[: self.count] @ block
        modes = (model.line.function(v / (v.square() @ grid.weights).sqrt()) for v in turned)
        family, found = ModeFamily(values[: self.count], [*modes]), answer.solution
        return answer._replace(solution=GridSolution(found._setting, family, found.metrics))

    def _for_a_replay(self, answer: Answer) -> Mapping[str, Any]:
        return answer.carried

    def state(self) -> dict[str, Any]:
        return {"count": self.solver.count, "solver": self.solver.state()}

    def restore(self, state: dict[str, Any]) -> None:
        self._begin(state["count"])
        self.solver.restore(state["solver"])

    @classmethod
    def placeholder(
        cls, plan: Plan, setting: Setting, zero: Piecewise, metrics: Metrics
    ) -> GridSolution:
        count = plan.case.modes or 0
        unknown = {f"eigenvalue_{k + 1}": math.nan for k in range(count)}
        return GridSolution(
            setting, ModeFamily([math.nan] * count, [zero] * count), metrics | unknown
        )

    def figures(self) -> Metrics:
        return {f"eigenvalue_{k}": value for k, value in enumerate(self._values, 1)}

    def members(self, solution: GridSolution) -> Sequence[int]:
        return range(1, self.count + 1)

    def difference(self, coarse: GridSolution, fine: GridSolution, sample: Sample) -> float:
        """Of an eigenvalue, or of a coarse mode from the nearest fine function of norm one."""
        reconstruction, roots = self.model.grid.reconstruction, sample.weights.sqrt()

        def sampled(functions: Sequence[GridFunction]) -> Tensor:
            """Modes often share a reconstruction, and so its costly search for the wall."""
            shared = {id(own.reconstruction): own.reconstruction for own in functions}
            readers = {key: own.reader(sample.points) for key, own in shared.items()}
            found = [readers[id(own.reconstruction)](own.values, own.given) for own in functions]
            return roots[:, None] * torch.stack(found, 1)

        pairs = zip(eigenvalues_of(self.solver), self._format.block, strict=False)
        found = [GridFunction(reconstruction.for_mode(value), v, self.zero) for value, v in pairs]
        span, triangle = torch.linalg.qr(sampled(found))
        modes = sampled([reconstructed(coarse, k) for k in self.members(coarse)])
        distances = (modes - span @ (span.T @ modes)).norm(dim=0) / modes.norm(dim=0)
        # Each lattice scales its modes by its own quadrature, which a boundary layer disturbs.
        mixing = torch.linalg.solve_triangular(triangle, span.T @ modes, upper=True)
        nearest = mixing.T @ self._format.block[: len(found)]
        distances = distances.hypot((nearest.square() @ self.model.grid.weights).sqrt() - 1)
        sizes = self._sizes[: self.count]
        changes = abs(fine.eigenvalues - coarse.eigenvalues) / [size or 1 for size in sizes]
        return max(float(distances.nan_to_num(1).max()), float(changes.max()))

    def _begin(self, count: int) -> None:
        plan, model = self.plan, self.model
        equation = plan.with_extra_terms(model.equation)
        self.solver = Eigenpairs(
            equation, plan.new_format, model.one, count, self.tolerance, plan.random
        )

    @property
    def _format(self) -> Grid:
        assert isinstance(self.solver.block, Grid)
        return self.solver.block

    @property
    def _values(self) -> list[float]:
        return eigenvalues_of(self.solver)[: self.count]

    @property
    def _sizes(self) -> list[float]:
        """What the eigenvalues' errors are relative to."""
        return [self.model.equation.rate * self.solver.scales.size(v) for v in self.solver.values]

    def _count_with_ties(self) -> int:
        """Ties are judged against the distance from zero, or from the continuum if that is less."""
        solver, equation = self.solver, self.model.equation
        last = solver.values[self.count - 1]
        room = min(last, self.edge / equation.rate + equation.growth - last)
        tied = sum(value <= last + TIED * room + solver.scales.noise for value in solver.values)
        return min(tied, self.count + MOST_FURTHER)


def _carried_over(lattice: Lattice, nodes: Tensor, block: Tensor, points: Tensor) -> Tensor:
    """(k, n) values at a lattice's (n, d) nodes -> (k, P) at other points, roughly but quickly."""
    rows = torch.cat([block, torch.ones_like(block[:1])]).T
    table = rows.new_zeros(math.prod(lattice.sizes), len(block) + 1)
    table[lattice.stencil(nodes, 1)[0][:, 0]] = rows
    *values, known = lattice.interpolate(table, points).T
    return torch.stack(values) / known.clamp_min(NOISE)
