"""Separating all of a problem's data, each part in the way that the settings ask."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import pytorch_lightning as pl
from torch import Tensor

from ndtnn.clock import NEVER, Deadline
from ndtnn.equations.right_hand_side import Load, RightHandSide, assemble
from ndtnn.problem.data import Datum, Formula, Samples
from ndtnn.surrogates.region import Region
from ndtnn.surrogates.samples import SampleSet, Series, split_rows, table_rows, to_unit
from ndtnn.surrogates.separate import separate
from ndtnn.surrogates.surrogate import Fit, check, rms
from ndtnn.surrogates.survey import sharp_panels, survey
from ndtnn.tensors.random import Random
from ndtnn.training.fitting import Fitter
from ndtnn.training.plan import Plan


class Part(NamedTuple):
    """A datum on one region."""

    data: Datum | Samples
    region: Region
    dirichlet: bool = False

    @property
    def name(self) -> str:
        return self.data.name if self.region.is_volume else f"{self.data.name} on {self.region}"


class DataSeparator:
    def __init__(self, plan: Plan, callbacks: Callable[[], Sequence[pl.Callback]] = list) -> None:
        self.plan, self.settings, self.callbacks = plan, plan.settings.surrogate, callbacks
        self.tolerance = self.settings.tolerance or max(plan.target / 100, 1e-13)
        self._tables: dict[
            tuple[int, tuple[int, ...], float], tuple[Series, Tensor, float, float]
        ] = {}

    def parts(self) -> list[Part]:
        """The source box by box, then the boundary data: face by face where a TNN is fitted."""
        problem = self.plan.case.problem
        parts = [Part(problem.source, Region(box)) for box in problem.domain.boxes]
        for condition in problem.conditions:
            for region in Region.of_faces(condition.faces):
                regions = (
                    region.each_face() if self._needs_tnn(condition.data, region) else [region]
                )
                parts += [Part(condition.data, it, condition.dirichlet) for it in regions]
        return parts

    def load(self, part: Part, deadline: Deadline = NEVER) -> Load:
        random = self.plan.random.fork(part.region)
        if isinstance(part.data, Samples):
            fit = self._fit_table(part.data, part.region)
        elif self._needs_tnn(part.data, part.region):
            fit = self._fit_samples(part.data, part.region, random)
        else:
            fit = separate(part.data, part.region, self.tolerance, random, deadline)
        return Load(part.name, part.dirichlet, fit)

    def refit(
        self, loads: Sequence[Load], tolerance: float, deadline: Deadline = NEVER
    ) -> list[Load]:
        """The loads again, by cross approximation to a tolerance. Tables stay as they are."""
        closer = []
        for part, load in zip(self.parts(), loads, strict=True):
            if isinstance(part.data, Datum) and load.fit.error > tolerance:
                random = self.plan.random.fork((part.region, 2))
                fit = separate(part.data, part.region, tolerance, random, deadline)
                load = load._replace(fit=min(fit, load.fit, key=lambda it: it.error))
            closer.append(load)
        return closer

    def right_hand_side(self, loads: Sequence[Load]) -> RightHandSide:
        # Beside the boundary terms, the source is only about σ^1.5 of the norm that is rounded.
        tolerance = self.plan.target * min(3e-4, min(self.plan.equation.sigmas) ** 1.5 / 10)
        # Fitted TNNs add up to a high rank, most of which would hold only their own errors.
        noise = min((it.fit.error for it in loads if it.fit.method == "tnn"), default=0)
        return assemble(
            self.plan.equation, self.plan.grid, loads, max(tolerance, min(noise / 300, 3e-6), 1e-15)
        )

    def _needs_tnn(self, data: Datum | Samples, region: Region) -> bool:
        if isinstance(data, Samples):
            return True
        is_constant = isinstance(data, Formula) and not data.node.axes
        if self.settings.name != "tnn" or is_constant or (region.dim == 1 and not region.is_volume):
            return False
        return not (
            self.settings.keep_products and data.products(region.normals[0], region.dim) is not None
        )

    def _fitter(self, region: Region, target: float, random: Random) -> Fitter:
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
        return Fitter(optimizer, rank, chosen.width, chosen.depth, target, random, self.callbacks())

    def _fit_samples(self, datum: Datum, region: Region, random: Random) -> Fit:
        landmarks = survey(datum, region, random)
        bounds = region.bounds(random.device)
        count = self.settings.samples if region.is_volume else max(16, self.settings.samples // 2)
        sets = [region.sample(n, random) for n in (count, max(16, count // 8))]
        training, held_out = (
            SampleSet(to_unit(it.points, bounds, region), datum(*it)) for it in sets
        )
        # Past a few dimensions, each further digit of a fit takes minutes.
        target = self.plan.settings.tolerance or (1e-5 if region.dim <= 3 else 8e-4)
        series = self._fitter(region, target, random).fit(training, held_out)
        grid = sharp_panels(datum, region, landmarks)
        return check(series.surrogate(bounds, region), datum, grid, "tnn", random)[0]

    def _fit_table(self, table: Samples, region: Region) -> Fit:
        """One TNN serves all boxes, and one all the faces in a plane."""
        key = (
            id(table),
            region.normals,
            0.0 if region.is_volume else region.position(region.normals[0]),
        )
        if key not in self._tables:
            random = self.plan.random.fork(key[1:])
            rows, bounds = table_rows(table, region, self.plan.equation.domain, self.plan.device)
            unit = rows._replace(points=to_unit(rows.points, bounds, region))
            if unit.points.shape[1]:
                training, held_out = split_rows(unit, random)
                series = self._fitter(region, self.plan.target / 3, random).fit(training, held_out)
                error = series.error(held_out)
            else:  # The face of an interval is a point.
                series = Series([rows.values.mean().view(1, 1)])
                error = rms(rows.values - rows.values.mean()) / (rms(rows.values) or 1)
            self._tables[key] = series, bounds, error, rms(rows.values)
        series, bounds, error, size = self._tables[key]
        return Fit(series.surrogate(bounds, region), "table", error, size)
