"""Fitting each part of a problem's data in separated form, in the way that the settings ask."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import pytorch_lightning as pl
from torch import Tensor

from ndtnn.adaptivity import budget
from ndtnn.clock import NEVER, Deadline
from ndtnn.equations.right_hand_side import Load
from ndtnn.planning.placed_data import PlacedDatum
from ndtnn.planning.plan import Plan
from ndtnn.problem.cells import Cells
from ndtnn.problem.data import Datum, Formula, Samples
from ndtnn.problem.formula.evaluate import UNDERFLOW
from ndtnn.problem.roles import Role
from ndtnn.problem.sameness import is_same
from ndtnn.problem.series import GridSeries, SampledSeries
from ndtnn.runs.fitter import Fitter
from ndtnn.surrogates.caveats import OUT_OF_TIME, blindness
from ndtnn.surrogates.cell_tables import as_cells, fit_as_cells, is_no_better, is_rough
from ndtnn.surrogates.check import check
from ndtnn.surrogates.region import Region
from ndtnn.surrogates.samples import SampleSet, Series, split_rows, table_rows, to_unit
from ndtnn.surrogates.separate import mean_fit, separate
from ndtnn.surrogates.series import fitted_profiles, grid_fit, profiles_in_time
from ndtnn.surrogates.steps import fit_cells
from ndtnn.surrogates.surrogate import Fit, rms
from ndtnn.surrogates.survey import full_survey, sharp_panels, survey
from ndtnn.tensors.random import Random

DATA_SHARE = 0.5  # Of the time that is left, at most, for fitting data.
LEAST_TOLERANCE = 1e-13  # Of a fit, in float64.
LATE_SECONDS = 0.5  # Past the deadline, the remaining parts share this time for rough fits.


class DataSeparator:
    def __init__(self, plan: Plan, callbacks: Callable[[], Sequence[pl.Callback]] = list) -> None:
        self.plan, self.settings, self.callbacks = plan, plan.settings.surrogate, callbacks
        usual = max(budget.DATA * plan.target / plan.tightening, LEAST_TOLERANCE)
        self.tolerance = self.settings.tolerance or usual
        self._tables: dict[
            tuple[int, tuple[int, ...], float], tuple[Series, Tensor, float, float, str]
        ] = {}
        self._nonzero_parts: dict[object, list[PlacedDatum]] = {}
        self._late_deadline = NEVER
        self._kept: list[tuple[PlacedDatum, Load]] = []

    def keep(self, other: "DataSeparator", loads: Sequence[Load], *, as_they_are: bool) -> None:
        """Reuse another's loads wherever the data are the same, and the fits are close enough."""
        as_they_are |= other.tolerance <= self.tolerance
        self._kept = [
            (part, load)
            for part, load in zip(other.parts(), loads, strict=False)
            if load.fit.caveat != OUT_OF_TIME
            and (as_they_are or load.fit.error <= LEAST_TOLERANCE or isinstance(part.data, Samples))
        ]

    def parts(self) -> list[PlacedDatum]:
        """The plan's parts. Where cells are read or a TNN is fitted, each face is one."""
        return [
            part._replace(region=region)
            for part in self.plan.data
            for region in (part.region.each_face() if self._is_by_face(part) else [part.region])
        ]

    def load(self, part: PlacedDatum, deadline: Deadline = NEVER) -> Load:
        if kept := next((load for own, load in self._kept if is_same(own, part)), None):
            return kept
        random, late = self.plan.random.fork(part.region), deadline.passed
        if late and self._late_deadline is NEVER:
            self._late_deadline = Deadline.after(LATE_SECONDS)
        if isinstance(part.data, Cells):
            fit = fit_cells(part.data, part.region, self.plan.device)
        elif isinstance(part.data, Samples):
            fit = self._read_table(part.data, part.region, deadline)
        elif isinstance(part.data, GridSeries):
            fit = grid_fit(part.data, part.region, self.plan.device)
        elif late and self._late_deadline.passed and not part.data.is_constant:
            fit = mean_fit(part.data, part.region, random)
        elif self._needs_tnn(part):
            fit = self._fit_samples(part.data, part.region, random, deadline)
        else:
            share = self.plan.formulation.fit_share(part.role) * part.region.slack
            tolerance = max(self.tolerance * share, LEAST_TOLERANCE)
            fit = separate(part.data, part.region, tolerance, random, deadline)
        fit = self._without_needless_caveat(self.plan.formulation.preferred(part, fit), part)
        return Load(part.name, part.role, fit, part.rule)

    def anew(self, loads: Sequence[Load], deadline: Deadline) -> list[Load]:
        """Another separator's loads at this one's tolerance. Tables and TNNs stay."""
        return [
            self.load(part, deadline)
            if isinstance(part.data, Datum) and not self._needs_tnn(part)
            else load
            for part, load in zip(self.parts(), loads, strict=True)
        ]

    def refit(
        self,
        loads: Sequence[Load],
        tolerance: float,
        deadline: Deadline = NEVER,
        *,
        coefficients: bool = False,
    ) -> list[Load]:
        """The data again, or else the `coefficients`, by cross approximation. Tables stay."""
        closer = []
        for part, load in zip(self.parts(), loads, strict=True):
            is_too_rough = load.fit.error > tolerance and part.role.is_coefficient == coefficients
            if isinstance(part.data, Datum) and is_too_rough and not deadline.passed:
                random = self.plan.random.fork((part.region, 2))
                fit = separate(part.data, part.region, tolerance, random, deadline)
                fit = self.plan.formulation.preferred(part, fit)
                if fit.error < load.fit.error:
                    load = load._replace(fit=self._without_needless_caveat(fit, part))
            closer.append(load)
        return closer

    def _without_needless_caveat(self, fit: Fit, part: PlacedDatum) -> Fit:
        """A hot spot in one box leaves zeros in the others, and those deserve no caveat."""
        if not fit.caveat or fit.caveat == OUT_OF_TIME:
            return fit
        origin = _origin(part.data)
        if origin not in self._nonzero_parts:
            self._nonzero_parts[origin] = [
                other
                for other in self.parts()
                if _origin(other.data) == origin and self._is_nonzero(other)
            ]
        is_elsewhere = any(other != part for other in self._nonzero_parts[origin])
        return fit._replace(caveat="") if is_elsewhere else fit

    def _is_nonzero(self, part: PlacedDatum) -> bool:
        data, region, random = part.data, part.region, self.plan.random.fork(part.region)
        return isinstance(data, Datum) and full_survey(data, region, random).highest > UNDERFLOW

    def _is_by_face(self, part: PlacedDatum) -> bool:
        return isinstance(part.data, Cells) or self._needs_tnn(part)

    def _needs_tnn(self, part: PlacedDatum) -> bool:
        data, region, role, _ = part
        if isinstance(data, Samples):
            return True
        is_point = region.dim == 1 and not region.is_volume
        if (
            self.settings.name != "tnn"
            or data.is_constant
            or is_point
            or role.is_coefficient
            or role is Role.EXTERIOR
        ):
            return False
        return not (self.settings.keep_products and isinstance(data, Formula) and data.train)

    def _fitter(self, region: Region, target: float, random: Random, deadline: Deadline) -> Fitter:
        chosen, optimizer = self.settings, self.plan.settings.optimizer
        optimizer = replace(
            optimizer,
            name=chosen.optimizer or optimizer.name,
            adam_steps=chosen.adam_steps,
            lbfgs_steps=1,
            lbfgs_iterations=50,
        )
        rank = chosen.rank if region.is_volume else chosen.boundary_rank or chosen.rank
        target = chosen.tolerance or target
        return Fitter(
            optimizer, rank, chosen.width, chosen.depth, target, random, self.callbacks(), deadline
        )

    def _fit_samples(self, datum: Datum, region: Region, random: Random, deadline: Deadline) -> Fit:
        landmarks = survey(datum, region, random)
        bounds = region.bounds(random.device)
        count = self.settings.samples if region.is_volume else max(16, self.settings.samples // 2)
        sets = [region.sample(n, random) for n in (count, max(16, count // 8))]
        training, held_out = (
            SampleSet(to_unit(drawn.points, bounds, region), datum(*drawn)) for drawn in sets
        )
        # Past a few dimensions, each further digit of a fit takes minutes.
        target = self.plan.settings.tolerance or (1e-5 if region.dim <= 3 else 8e-4)
        grid = sharp_panels(datum, region, landmarks, deadline)
        series = self._fitter(region, target, random, deadline).fit(training, held_out)
        late = deadline.passed
        fit = check(series.surrogate(bounds, region), datum, grid, "tnn", random, deadline)[0]
        return fit._replace(caveat=OUT_OF_TIME if late else blindness(fit, datum, landmarks))

    def _read_table(self, table: Samples, region: Region, deadline: Deadline) -> Fit:
        """A smooth fit; or cells, if the rows are their centres and no smooth function fits."""
        cells = None if region.is_timed else as_cells(table, region, self.plan.case.domain)
        if not (cells and is_rough(cells)):
            fit = self._fit_table(table, region, deadline)
            is_poor = fit.error > self.plan.acceptable and not fit.caveat
            if not (cells and is_poor and is_no_better(fit, cells)):
                return fit
        return fit_as_cells(cells, region, self.plan.device)

    def _fit_table(self, table: Samples, region: Region, deadline: Deadline) -> Fit:
        """One TNN serves all boxes, and one all the faces in a plane."""
        key = (
            id(table),
            region.normals,
            0.0 if region.is_volume else region.position(region.normals[0]),
        )
        if key not in self._tables:
            random = self.plan.random.fork(key[1:])
            space, target = region.in_space, self.plan.target / 3
            rows, bounds = table_rows(table, space, self.plan.case.domain, self.plan.device)
            fit = partial(
                self._fit_rows, to_unit(rows.points, bounds, space), space, random, deadline
            )
            if isinstance(table, SampledSeries):
                series, error = fitted_profiles(rows.values, fit, target)
            else:
                series, error = fit(rows.values, target)
            is_late = deadline.passed and error > (self.settings.tolerance or target)
            self._tables[key] = series, bounds, error, rms(rows.values), OUT_OF_TIME * is_late
        series, bounds, error, size, caveat = self._tables[key]
        if isinstance(table, SampledSeries):
            surrogate = profiles_in_time(series, bounds, table.times, region)
        else:
            surrogate = series.surrogate(bounds, region)
        return Fit(surrogate, "table", error, size, caveat)

    def _fit_rows(
        self,
        points: Tensor,
        region: Region,
        random: Random,
        deadline: Deadline,
        values: Tensor,
        target: float,
    ) -> tuple[Series, float]:
        """A fit to values at points of the unit box, and its error on those that are held out."""
        if not points.shape[1]:  # The face of an interval is a point.
            mean = values.mean()
            return Series([mean.view(1, 1)]), rms(values - mean) / (rms(values) or 1)
        training, held_out = split_rows(SampleSet(points, values), random)
        series = self._fitter(region, target, random, deadline).fit(training, held_out)
        return series, series.error(held_out)


def _origin(data: Datum | Samples) -> object:
    """What the user wrote: all the data derived from `exact` have one origin."""
    return data.node if isinstance(data, Formula) else data
