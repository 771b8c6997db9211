"""The sources that depend on u, as ordinary data once u is known: for the residual and fluxes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import ClassVar

import torch
from torch import Tensor

from ndtnn.equations.convolution import AxisKernel, convolutions, image_panels
from ndtnn.equations.equation import Equation
from ndtnn.equations.paper.loads import density_of, smoothed
from ndtnn.equations.paper.model import PaperModel
from ndtnn.equations.right_hand_side import Load, in_unit_coordinates
from ndtnn.problem.data import Datum
from ndtnn.problem.formula.places import Places
from ndtnn.problem.nonlinear import Form, Nonlinearity
from ndtnn.problem.pointwise.base import Pointwise
from ndtnn.problem.roles import Role
from ndtnn.surrogates.region import Region, Sites
from ndtnn.surrogates.separate import mean_fit, separate
from ndtnn.surrogates.surrogate import Fit
from ndtnn.tensors.cores import added, advance, as_train, flip
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.quadrature import Interval, Panels
from ndtnn.tensors.random import Random
from ndtnn.tensors.separated import Separated

FIT_TOLERANCE = 1e-8  # Below the residual of all but the tightest solves.
CHECKS = 64  # Points that show how much of a source is noise,
DROWNED = 0.1  # and the share of it above which only its mean is fitted.

Variable = Callable[[Tensor], Tensor]  # Of (N, d) points in unit coordinates.


class FrozenSources:
    """The equation's sources at the solution u, and at the equation's `time`.

    By default they are fitted as closely as the solve integrated them.
    """

    def __init__(self, equation: Equation, u: Piecewise, tolerance: float = 0.0) -> None:
        self.equation, self.u = equation, u
        self.tolerance = tolerance or max(equation.details.tolerance, FIT_TOLERANCE)
        self.datum = cache(self._datum)

    def in_the_equation(self) -> Variable:
        """What the sources add to b at points of the domain, in the problem's own units."""
        equation = self.equation
        # Without the paper's smoothing, a value on a face adds nothing inside.
        if not isinstance(model := equation.model, PaperModel):
            inside = [self.datum(source) for source in equation.sources if source.rule is None]
            return lambda x: added([0 * x[:, 0], *(datum.in_unit(x) for datum in inside)])
        loads = [
            Load(source.name, _role(source), self._fit(self.datum(source), region), source.rule)
            for source in equation.sources
            for region in Region.of_faces(source.faces) or map(Region, equation.domain.boxes)
        ]
        densities = [density_of(model, load, loads) for load in loads if not load.is_zero]
        return smoothed(model, densities, self.tolerance, self.u.device).times(equation.stiffness)

    def added_to(self, loads: Sequence[Load]) -> list[Load]:
        """The loads of the linear problem that u solves."""
        sources = {(_role(source), source.rule): source for source in self.equation.sources}

        def whole(load: Load) -> Load:
            if not (source := sources.get((load.role, load.rule))):
                return load
            datum = replace(self.datum(source), rest=load.fit)
            return load._replace(fit=self._fit(datum, load.fit.surrogate.region))

        return list(map(whole, loads))

    def in_the_boxes(self, datum: "_Composed") -> Piecewise:
        domain = self.equation.domain
        fits = (self._fit(datum, Region(box)) for box in domain.boxes)
        return Piecewise([in_unit_coordinates(domain, fit.surrogate) for fit in fits])

    def _datum(self, source: Nonlinearity) -> "_Composed":
        variables: list[Variable] = [self.u]
        for form in source.forms:
            variables.append(self._applied(form, self._of(source, form.argument, variables)))
        return self._of(source, source.function, variables)

    def _of(self, source: Nonlinearity, function: Pointwise, known: list[Variable]) -> "_Composed":
        return _Composed(source.name, function, tuple(known), self)

    def _applied(self, form: Form, argument: "_Composed") -> Variable:
        domain, parts = self.equation.domain, self.in_the_boxes(argument).parts
        if form.width is None:
            total = math.prod(domain.extents, start=sum(Piecewise(parts).integrals()))
            return lambda x: x.new_full((len(x),), total)
        periodic, extents = self.equation.periodic, enumerate(domain.extents)
        kernels = [AxisKernel(form.width / extent, axis in periodic) for axis, extent in extents]
        images = [_convolved(part, kernels) for part in parts]
        return lambda x: added(image(x) for image in images)

    def _fit(self, datum: "_Composed", region: Region) -> Fit:
        """No closer than u's own tolerance fixes it: at an equilibrium, all of it is noise."""
        random, (u, *forms) = Random(0, self.u.device).fork(region), datum.variables
        nudged = replace(datum, variables=[lambda x: (1 + self.tolerance) * u(x), *forms])
        sites = region.sample(CHECKS, random.fork("noise"))
        values = datum.values(*sites)
        noise = float((nudged.values(*sites) - values).norm() / values.norm().clamp_min(1e-300))
        if noise > DROWNED:
            return mean_fit(datum, region, random)
        return separate(datum, region, max(self.tolerance, noise), random)


@dataclass(frozen=True, eq=False)
class _Composed(Datum):
    """A pointwise function of known variables, plus the fit of any `rest`."""

    guides_the_mesh: ClassVar[bool] = False

    function: Pointwise
    variables: Sequence[Variable]
    around: FrozenSources
    rest: Fit | None = None
    offset: Tensor | float = 0.0  # The rest's values, if the points are known beforehand.

    def values(self, points: Tensor, normals: Tensor) -> Tensor:
        values = self.in_unit(self.around.equation.domain.to_unit(points).clamp(0, 1))
        return (
            values + self.rest.surrogate(Sites(points, normals))
            if self.rest
            else values + self.offset
        )

    def in_unit(self, points: Tensor) -> Tensor:
        """Where an error has taken u just past 0 and out of the function's domain, it is 0."""
        equation = self.around.equation
        low, high = points.new_tensor(equation.domain.bounds).T
        times = points.new_tensor([equation.time])
        sampled = self.function.at(lambda: torch.lerp(low, high, points), times)
        u, *forms = (variable(points)[None] for variable in self.variables)
        values, tiny = sampled([u, *forms]).expand_as(u), torch.finfo(u.dtype).tiny
        if not values.sum().isfinite():
            values = values.where(values.isfinite(), sampled([u.clamp_min(tiny), *forms]))
        return values[0].nan_to_num(0, 0, 0)

    def on_product(self, parts: Sequence[Tensor]) -> Callable[[tuple[Tensor, ...]], Datum]:
        """A value of u or of the `rest` then costs one core's work, whatever the dimension."""
        (u, *others), rest = self.around.u.parts, self.rest and self.rest.surrogate
        if others or (rest and not rest.region.is_volume):
            return super().on_product(parts)
        bounds = parts[1].new_tensor(self.around.equation.domain.bounds)
        ends = (
            own.T[..., *[None] * (parts[1].ndim - 1)] for own in bounds.split([*map(len, parts)])
        )
        pairs = zip(parts, ends, strict=True)
        known = _on_product(u, [((x - low) / (high - low)).clamp(0, 1) for x, (low, high) in pairs])
        offset = torch.zeros_like(known)
        if rest:
            axes = [axis.panels for axis in rest.axes], [axis.inside for axis in rest.axes]
            offset = _on_product(Separated(*axes, rest.cores), parts)

        def at(index: tuple[Tensor, ...]) -> Datum:
            variables = [lambda _: known[index], *self.variables[1:]]
            return replace(self, variables=variables, rest=None, offset=offset[index])

        return at

    def places(self, axis: int, interval: Interval, device: torch.device, *, every: bool) -> Places:
        """Those of the coefficients, and the ends of the panels of u and of the `rest`."""
        low, high = self.around.equation.domain.bounds[axis]
        edges = torch.cat([part.grid[axis].edges for part in self.around.u.parts]).unique()
        edges = low + (high - low) * edges
        if self.rest:
            edges = torch.cat([edges, self.rest.surrogate.axes[axis].panels.edges])
        inner = edges[(edges > interval[0]) & (edges < interval[1])]
        coefficients = self.function.coefficients(self.name)
        own = (datum.places(axis, interval, device, every=True) for datum in coefficients)
        return Places(inner, inner[:0]).joined(*own)


def fitted_imbalance(equation: Equation, size: float, device: torch.device) -> float:
    """The source's integral over its norm, at a u of about this size. NaN if no fit shows it."""
    source, *others = equation.sources
    is_smoothed = equation.data_kernels and len(equation.periodic) < equation.dim
    if others or source.rule is not None or is_smoothed:
        return math.nan
    panels = Panels(torch.tensor([0.0, 1.0], dtype=torch.float64, device=device), 3)
    tilt = 1 + (panels.nodes.square() - 1 / 2) / equation.dim
    u = Separated.product([panels] * equation.dim, [tilt] * equation.dim).times(size)
    frozen = FrozenSources(equation, Piecewise.cut_from(u, equation.cells))
    values = frozen.in_the_boxes(frozen.datum(source))
    return abs(sum(values.integrals())) / (values.norm() or math.nan)


def _role(source: Nonlinearity) -> Role:
    return Role.SOURCE if source.rule is None else Role.NEUMANN


def _on_product(u: Separated, parts: Sequence[Tensor]) -> Tensor:
    """The values of a function on a `Datum.on_product` set."""
    cores, (before, on, after) = as_train(u.cores), parts

    def functions(axis: int, x: Tensor) -> Tensor:
        return u.axis_functions[axis](x.flatten())

    left, right = (on.new_ones(side.shape[1:].numel(), 1) for side in (before, after))
    for axis, x in enumerate(before):
        left = advance(left, functions(axis, x), cores[axis])
    for axis, x in reversed([*enumerate(after, len(before) + 1)]):
        right = advance(right, functions(axis, x), flip(cores[axis]))
    left, right = left.view(*before.shape[1:], -1), right.view(*after.shape[1:], -1)
    middle = functions(len(before), on).view(*on.shape[1:], -1)
    sides = torch.einsum("...a,amb->...mb", left, cores[len(before)])
    return u.scale * torch.einsum(
        "...m,...m->...", torch.einsum("...mb,...b->...m", sides, right), middle
    )


def _convolved(f: Separated, kernels: Sequence[AxisKernel]) -> Separated:
    """∫ γ(x − y) f(y) dy over f's box, on the whole bounding box."""
    axes = list(zip(f.axis_functions, kernels, strict=True))
    grid = [
        image_panels((0.0, 1.0), kernel.repeated(own.panels.edges), kernel.sigma, own.panels.order)
        for own, kernel in axes
    ]
    return replace(f, grid=grid, bases=convolutions(kernels, f.axis_functions, grid))
