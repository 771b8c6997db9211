"""Tables of samples as functions. Their rows need cover only where they are used."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ndtnn.errors import InputError
from ndtnn.problem.case import Case
from ndtnn.problem.data import Datum, Samples
from ndtnn.problem.domain import Box, Domain, describe_point
from ndtnn.problem.roles import Role
from ndtnn.surrogates.region import Sites
from ndtnn.surrogates.samples import ON_FACE, bare_share
from ndtnn.surrogates.surrogate import Surrogate


def tables_of(case: Case) -> Iterator[tuple[Samples, Role]]:
    data: list[tuple[object, Role]] = [(case.source, Role.SOURCE)]
    for rule in case.conditions:
        data += [(rule.data, rule.role), (rule.transfer, Role.ROBIN)]
    data += [(material, role) for role, material in case.materials.items()]
    data += [(case.evolving.initial, Role.INITIAL)] if case.evolving else []
    data += [(case.guess, Role.INITIAL)]
    return ((datum, role) for datum, role in data if isinstance(datum, Samples))


def box_of_rows(table: Samples, domain: Domain) -> Box:
    """The part of the bounding box that the rows span. It is not quite flat if they are."""
    (low, high), margin = np.array(domain.bounds).T, ON_FACE * np.array(domain.extents)
    start, stop = (np.clip(ends, low, high) for ends in (table.points.min(0), table.points.max(0)))
    return tuple(zip((start - margin).tolist(), (stop + margin).tolist(), strict=True))


@dataclass(frozen=True, eq=False)
class FittedTable(Datum):
    table: Samples
    surrogate: Surrogate
    domain: Domain

    def is_timed(self, dim: int) -> bool:
        return self.surrogate.region.is_timed

    def values(self, points: Tensor, normals: Tensor) -> Tensor:
        x = points[:, : self.domain.dim]
        low, high = x.new_tensor(self.surrogate.region.in_space.box).T
        shares = [bare_share(len(np.unique(column))) for column in self.table.points.T]
        room = x.new_tensor(shares) * x.new_tensor(self.domain.extents)
        if (is_far := ((x < low - room) | (x > high + room)).any(1)).any():
            raise InputError(
                f"{self.name} has no rows near {describe_point(x[is_far][0])}, where it is used; "
                "add rows, or check the columns' order and units"
            )
        return self.surrogate(Sites(points, 0 * normals))
