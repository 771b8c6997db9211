"""An earlier solution as the initial value."""

from dataclasses import dataclass
from pathlib import Path
from typing import cast

from torch import Tensor

from ndtnn.errors import InputError
from ndtnn.problem.data import Datum, Samples
from ndtnn.problem.domain import Box, Domain
from ndtnn.problem.entries import about
from ndtnn.problem.questions import Earlier
from ndtnn.results.grid_solution import shape_of
from ndtnn.results.solution import Solution, function_of, load
from ndtnn.tensors.piecewise import Piecewise


@dataclass(frozen=True, eq=False)
class Snapshot(Datum):
    """A solution at one time. It is taken as it is on its own domain, and fitted on another."""

    solution: Solution
    time: float | None
    function: Piecewise | None

    @classmethod
    def of(
        cls, name: str, solution: Solution, time: float | None, boxes: tuple[Box, ...]
    ) -> "Snapshot":
        """For use on these boxes. A grid's function is not separated, and is read at points."""
        function = function_of(solution, time)
        is_taken = solution.boxes == boxes and not shape_of(solution)
        return cls(name, solution, time, function if is_taken else None)

    def values(self, points: Tensor, normals: Tensor) -> Tensor:
        try:
            return cast("Tensor", self.solution(points, self.time))
        except InputError:
            raise InputError(
                f"{self.name}: the earlier solution's domain does not cover this one"
            ) from None


def initial_data(initial: Datum | Samples | Earlier, domain: Domain) -> Datum | Samples:
    if not isinstance(initial, Earlier):
        return initial
    with about(initial.name):
        given = initial.solution
        solution = load(given.resolve()) if isinstance(given, Path) else given
        if (mode := initial.mode) is not None:
            solution = solution.mode(mode)
        if solution.dim != domain.dim:
            raise InputError(
                f"the earlier solution has dimension {solution.dim}, and this problem {domain.dim}"
            )
        return Snapshot.of(initial.name, solution, initial.time, domain.boxes)
