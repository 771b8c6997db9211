"""A lattice's data, separated in time: `NodalData` at t is Σ_q courses_q(t) · profiles_q.

The nodal data are linear in the problem's data, and so have the same courses. The profiles then
follow from the nodal data at about as many times as there are courses.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ndtnn.adaptivity.budget import FORCING
from ndtnn.clock import check_time
from ndtnn.equations.forcing import constant_in_time
from ndtnn.equations.forcing_term import row_norms
from ndtnn.grids.courses import first_edges, in_spans, known_courses, sampled_courses
from ndtnn.grids.discretisation import Discretisation, NodalData
from ndtnn.grids.problem import GridProblem
from ndtnn.linalg.pencil import Map
from ndtnn.problem.data import Datum
from ndtnn.problem.formula.places import edges_at
from ndtnn.problem.series import SampledSeries
from ndtnn.surrogates.region import Region
from ndtnn.surrogates.seeds import seeds
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.precision import NOISE
from ndtnn.tensors.quadrature import Panels
from ndtnn.tensors.random import Random

SAMPLING = 0.1  # Of the tolerance. A datum that jumps has a noisy quadrature, so less costs dearly.
SKETCH = 1024  # Random sums of a vector's entries. They keep the norms in a span of a few hundred.
FURTHER_TIMES = 4  # They test the courses, and the profiles are not fitted to them.
INDEPENDENT = 1e-10  # Of the courses' sizes. A time that adds less to the others is not taken.


class NodalTerm(NamedTuple):
    """Σ_q courses_q(t) · (loads[q], given[q]), with t from 0 to 1."""

    courses: AxisFunctions
    profiles: NodalData  # Each part has a first index q.


@dataclass(eq=False)
class Separator:
    """It keeps the sampled courses from one lattice to the next, for as long as they serve."""

    problem: GridProblem
    random: Random
    sampled: AxisFunctions | None = None
    misfit: float = 0.0  # Of those, on the lattice on which they were sampled.

    def __post_init__(self) -> None:
        case = self.problem.case
        assert case.interval
        self.region = Region((*case.domain.bounds, case.interval), is_timed=True)
        data = case.source, case.exterior, *(rule.data for rule in case.conditions)
        timed = (own for own in data if isinstance(own, Datum | SampledSeries))
        self.timed = [datum for datum in timed if datum.is_timed(case.dim)]
        self._known = [known_courses(own, self.region, self.problem.device) for own in self.timed]

    def __call__(self, grid: Discretisation, response: Map) -> tuple[list[NodalTerm], float]:
        """The terms, and their relative error. `response` is about what a load adds to u."""
        roots = grid.weights.sqrt()

        def weighed(load: Tensor) -> Tensor:
            return roots * response(load)

        if all(self._known):
            one = self._on_the_clock(constant_in_time(1.0, self.problem.device))
            return self._terms(grid, [one, *filter(None, self._known)], weighed)
        if self.sampled:
            terms, error = self._terms(grid, [self.sampled], weighed)
            if error <= max(FORCING * self.problem.tolerance, 2 * self.misfit):
                return terms, error
        self.sampled = self._sample(grid, weighed)
        terms, self.misfit = self._terms(grid, [self.sampled], weighed)
        return terms, self.misfit

    @property
    def lost_pulses(self) -> list[str]:
        """Warnings of data whose pulses no panels can follow."""
        data, clock = (own for own in self.timed if isinstance(own, Datum)), self.problem.dim
        found = {own: seeds(own, self.region, clock, self.problem.device).caveat for own in data}
        return [f"{datum.name} {caveat}" for datum, caveat in found.items() if caveat]

    def state(self) -> dict[str, Any]:
        own = self.sampled
        return {"courses": own and (own.panels.edges, own.values), "misfit": self.misfit}

    def restore(self, state: Mapping[str, Any]) -> None:
        if state["courses"]:
            edges, values = state["courses"]
            self.sampled, self.misfit = AxisFunctions(Panels(edges), values), state["misfit"]

    def _sample(self, grid: Discretisation, weighed: Map) -> AxisFunctions:
        """The courses of all data together, by their effect on the solution."""
        problem, random = self.problem, self.random.fork("sketch")
        buckets = random.integers(SKETCH, len(grid.weights))
        signs = random.normal(len(grid.weights)).sign()

        def sketch(time: float) -> Tensor:
            check_time()
            entries = signs * weighed(grid.data(time).load)
            return entries.new_zeros(SKETCH).index_add_(0, buckets, entries)

        pairs = list(zip(self.timed, self._known, strict=True))
        unknown = [datum for datum, known in pairs if not known and isinstance(datum, Datum)]
        inside = grid.points[problem.shape.contains(grid.points)]
        edges = [known.panels.edges for known in self._known if known]
        edges.append(first_edges(unknown, self.region, inside, random))
        every = edges_at(torch.cat(edges), self.region.box[-1])
        return sampled_courses(sketch, every, SAMPLING * problem.tolerance)

    def _terms(
        self, grid: Discretisation, courses: Sequence[AxisFunctions], weighed: Map
    ) -> tuple[list[NodalTerm], float]:
        """One term for each set of courses, and the error at times that they were not fitted to."""
        courses = [replace(own, values=own.values / _peaks(own.values)) for own in courses]
        panels = (joint := side_by_side(courses)).panels
        chosen = _pivots(joint.values)
        snapshots = [grid.data(time) for time in panels.nodes[chosen].tolist()]
        inverse = torch.linalg.pinv(joint.values[chosen], rtol=NOISE)
        loads, given = (inverse @ torch.stack(parts) for parts in zip(*snapshots, strict=True))
        sizes = row_norms(torch.stack([*map(weighed, loads)]))

        tested = self.random.fork("tested").integers(len(panels.nodes), FURTHER_TIMES)
        misfit, peak = 0.0, float(row_norms(joint.values * sizes).max())
        for row in tested.tolist() if self.timed else ():
            missed = grid.data(float(panels.nodes[row])).load - joint.values[row] @ loads
            misfit = max(misfit, float(row_norms(weighed(missed))) / (peak or 1))

        # A profile that is only the rounding of the others would outlast them, if they decay.
        counts = [own.values.shape[1] for own in courses]
        is_kept = sizes > NOISE * sizes.max()
        terms = []
        for own, rows in zip(
            courses, torch.arange(len(sizes), device=sizes.device).split(counts), strict=True
        ):
            if (kept := is_kept[rows]).any():
                rows, size = rows[kept], sizes[rows[kept], None] / sizes.max()
                functions = AxisFunctions(in_spans(own.panels), own.values[:, kept] * size.T)
                terms.append(
                    NodalTerm(functions, NodalData(loads[rows] / size, given[rows] / size))
                )
        return terms, misfit

    def _on_the_clock(self, constant: AxisFunctions) -> AxisFunctions:
        return replace(constant, panels=Panels(constant.values.new_tensor(self.region.box[-1]), 1))


def side_by_side(courses: Sequence[AxisFunctions]) -> AxisFunctions:
    """All the functions, on panels that hold them all."""
    panels = courses[0].panels
    for own in courses[1:]:
        panels = panels.merged(own.panels, panels.interval)
    return AxisFunctions(panels, torch.cat([own.on(panels) for own in courses], 1))


def _peaks(values: Tensor) -> Tensor:
    peaks = values.abs().amax(0)
    return peaks + (peaks == 0)


def _pivots(matrix: Tensor) -> list[int]:
    """The numbers of rows that span all the others, by Gram–Schmidt with pivoting."""
    rest, chosen = matrix.clone(), list[int]()
    while len(chosen) < matrix.shape[1]:
        size, row = rest.norm(dim=1).max(0)
        if chosen and size < INDEPENDENT:
            break
        chosen.append(int(row))
        direction = rest[row] / (float(size) or 1)
        rest -= (rest @ direction).outer(direction)
    return chosen
