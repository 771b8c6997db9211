"""`exact: local`: the local equation's solution stands for the exact one."""

from dataclasses import dataclass, replace

from torch import Tensor

from ndtnn.planning.earlier import Snapshot
from ndtnn.planning.settings import Settings
from ndtnn.problem.case import Case
from ndtnn.problem.data import Datum
from ndtnn.results.solution import Solution


@dataclass(frozen=True, eq=False)
class LocalSolution(Datum):
    """Like any exact solution, it is read only to measure errors."""

    solution: Solution

    def values(self, points: Tensor, normals: Tensor) -> Tensor:
        return self.at_time(self.solution.metrics.get("t", 0.0), self.solution.dim)(points, normals)

    def at_time(self, time: float, dim: int) -> Snapshot:
        t = time if self.solution.times.size else None
        return Snapshot.of(self.name, self.solution, t, self.solution.boxes)


def local_problem(case: Case, settings: Settings) -> tuple[Case, Settings]:
    """The same question of the local equation. The settings of networks are the paper's alone."""
    kept = {key: getattr(settings, key) for key in ("seed", "tolerance", "max_seconds", "device")}
    return replace(case.local, is_exact_local=False, probes=()), Settings(**kept)
