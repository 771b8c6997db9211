"""A problem's data, each on the region where it is to be fitted."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from ndtnn.problem.case import Case
from ndtnn.problem.cells import Cells
from ndtnn.problem.data import Datum, Samples
from ndtnn.problem.roles import Role
from ndtnn.problem.series import SampledSeries
from ndtnn.surrogates.region import Region


class PlacedDatum(NamedTuple):
    """A datum on one region. Its fit is a `Load`."""

    data: Datum | Samples
    region: Region
    role: Role = Role.SOURCE
    rule: int | None = None  # The number of its boundary rule, from 0.

    @property
    def name(self) -> str:
        return self.data.name if self.region.is_volume else f"{self.data.name} on {self.region}"


def placed(
    case: Case, data: Datum | Samples, region: Region, role: Role, rule: int | None = None
) -> PlacedDatum:
    """A datum that depends on time has it as one more axis."""
    if case.interval and isinstance(data, Datum | SampledSeries) and data.is_timed(region.dim):
        region = replace(region, box=(*region.box, case.interval), is_timed=True)
    return PlacedDatum(data, region, role, rule)


def in_boxes(case: Case, data: Datum | Samples, role: Role) -> list[PlacedDatum]:
    return [placed(case, data, Region(box), role) for box in case.domain.boxes]


def in_the_domain(case: Case, *, fits_tnns: bool) -> Iterator[PlacedDatum]:
    """The source, the rules' data and the materials that vary. Checkpoints rely on this order."""
    yield from in_boxes(case, case.source, Role.SOURCE)
    for number, rule in enumerate(case.conditions):
        regions = Region.of_faces(rule.faces)
        if rule.transfer:
            # The rule's two data are multiplied region by region, and some fits hold only one face.
            if fits_tnns or any(isinstance(d, Samples | Cells) for d in (rule.data, rule.transfer)):
                regions = [face for region in regions for face in region.each_face()]
            yield from (placed(case, rule.transfer, own, Role.ROBIN, number) for own in regions)
        yield from (placed(case, rule.data, own, rule.role, number) for own in regions)
    for role, material in case.materials.items():
        if not isinstance(material, float):
            yield from in_boxes(case, material, role)
