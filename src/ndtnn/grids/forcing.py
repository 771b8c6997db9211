"""A lattice's separated data, as the time steps, the reconstruction and the fluxes read them."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from ndtnn.equations.fluxes import StepLoads, StepSources
from ndtnn.equations.forcing import Forcing
from ndtnn.equations.forcing_term import ForcingTerm
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.grids.discretisation import NodalData
from ndtnn.grids.function import Given
from ndtnn.grids.line import nodal_values
from ndtnn.grids.model import GridModel
from ndtnn.grids.separation import Separator, side_by_side
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.quadrature import Panels
from ndtnn.tensors.separated import Separated

USUAL_STEPS = 10  # Data are weighed by what they add to the solution in one of so many steps.


class NodalForcing:
    """It is also the run's `FluxMeter`."""

    def __init__(self, model: GridModel, separator: Separator) -> None:
        case = model.problem.case
        assert case.interval and case.span
        self.model, self.interval, self.rules = model, case.interval, len(case.conditions)
        self.terms, error = separator(model.grid, model.resolvent(USUAL_STEPS / case.span))
        self._data: dict[RightHandSide, NodalData] = {}
        terms = []
        for courses, profiles in self.terms:
            own = {
                model.right_hand_side(row[0]): NodalData(*row)
                for row in zip(*profiles, strict=True)
            }
            terms.append(ForcingTerm(courses, list(own)))
            self._data |= own
        self.forcing = Forcing(case.span, terms, error=1.0 if separator.lost_pulses else error)

    @cached_property
    def given(self) -> Given:
        if not self.terms:
            return Given(self.model.grid.data(self.interval[0]).given[None])
        courses = side_by_side([term.courses for term in self.terms])
        start, stop = self.interval
        panels = Panels(start + (stop - start) * courses.panels.edges, courses.panels.order)
        profiles = torch.cat([term.profiles.given for term in self.terms])
        return Given(profiles, AxisFunctions(panels, courses.values))

    def load(self, elapsed: float) -> Tensor | int:
        """b, so long after the start."""
        return sum(w * self._data[own].load for w, own in self.forcing.profiles_at(elapsed))

    def __call__(
        self,
        polynomials: Sequence[Separated],
        loads: StepLoads,
        inertia: Tensor,
        sources: StepSources = (),
    ) -> Tensor:
        """A load that is no datum's is the value before the step, and so a part of u′."""
        model, (part,) = self.model, polynomials
        u = part.scale * (part.bases[0] @ part.cores[0][0]).T
        rates = model.equation.rate * inertia @ u
        load, given = torch.zeros_like(u), u.new_zeros(len(u), self.given.profiles.shape[1])
        for own, series in loads:
            if data := self._data.get(own):
                load, given = load.addr(series, data.load), given.addr(series, data.given)
            else:
                rates -= series.outer(model.load_of(nodal_values(own.function)) / model.grid.masses)
        for _, nodes, values in sources:
            load = load + model.load_of(nodes.load(values) / model.line.lengths)
        rows = zip(u, rates, map(NodalData, load, given), strict=True)
        fluxes = torch.stack([model.grid.fluxes(*row) for row in rows], 1)
        for rule, nodes, values in sources if len(fluxes) else ():
            if rule is not None:
                fluxes[rule] -= nodes.tested(values, Separated.one(part.grid))
        return fluxes
