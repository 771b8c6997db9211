"""The boundary layer: its calibration at each place of the wall, and its restoration."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ndtnn.grids.cut_cells import cut_cells
from ndtnn.grids.discretisation import Reader, Reconstruction
from ndtnn.grids.lattice import Lattice
from ndtnn.grids.shape import Shape
from ndtnn.grids.walls import half_line
from ndtnn.grids.walls.differences import CARRIED, STAGGERED, THIRD, UPWINDING
from ndtnn.grids.walls.half_line import ANGLES, DEPTHS, FREQUENCIES, LOG_DEPTHS, RATES
from ndtnn.grids.walls.placement import INSET
from ndtnn.linalg.pencil import Map
from ndtnn.tensors.precision import EPSILON
from ndtnn.tensors.quadrature import Panels

ORDER = 4  # Of the interpolation, between the nodes and in the tables.
STEEP, SMOOTH = 2.5, 4.5  # Cells. Between these depths, polynomials come to follow a layer.
TABLED = 12.0  # Cells. Past this depth, P/p − 1 falls with the depth's square.
FELT = 0.1  # Of the jumps' symbol. The tables are even in asinh of a coefficient over this.
PLAIN = ("nodes", "layer", "places", "depths", "inertia", "growth")  # Stored as they are.
DAMPINGS, LEAST_DAMPING = (0.15, 0.3, 0.45), -0.7  # At −1 a mode would be as short as a cell.
TABLE_STEP, LARGEST_TABLE = 0.4, 500


@dataclass(frozen=True, eq=False)
class Profiles:
    """s₀, the well, p and P of `half_line` as tables, over a wall's varying coefficients.

    A place of the wall has (m,) coordinates in them. Depths are in cells.
    """

    offsets: Tensor
    wells: Tensor
    on_lattice: Tensor
    true: Tensor
    order: float  # P goes as this power below its table.

    def continued(self, damped: Sequence["Profiles"], damping: float) -> "Profiles":
        """Those for a negative damping, from the ones for the first `DAMPINGS`.

        A half-line has no decaying solution then. But P/p depends only on the shortest waves, and
        so goes on smoothly in the logarithm of the symbol there.
        """
        logs = np.log1p([0, *DAMPINGS[: len(damped)]])
        target = math.log1p(max(damping, LEAST_DAMPING))
        weights = np.linalg.solve(np.vander(logs).T, np.vander([target], len(logs))[0])

        def table(first: Tensor, others: list[Tensor]) -> Tensor:
            ratios = (torch.stack(others) / first).log().nan_to_num(0, 0, 0)
            return first * torch.tensordot(first.new_tensor(weights[1:]), ratios, 1).exp()

        on_lattice = table(self.on_lattice, [own.on_lattice for own in damped])
        return replace(
            self, on_lattice=on_lattice, true=table(self.true, [own.true for own in damped])
        )

    def potential(self, places: Tensor, depths: Tensor, width: float) -> Tensor:
        """In units of the symbol's size."""
        heights = depths + _looked_up(self.offsets, DEPTHS, places, depths)
        wells = _looked_up(self.wells, DEPTHS, places, depths) * half_line.well(heights, width)
        return half_line.ramp(heights, width) - wells

    def lattice_profile(self, places: Tensor, depths: Tensor) -> Tensor:
        return _looked_up(self.on_lattice, DEPTHS, places, depths)

    def gain(self, places: Tensor, depths: Tensor) -> Tensor:
        """P/p, from one cell inside on."""
        within = depths.clamp(1, TABLED)
        ratios = self.true_profile(places, within) / self.lattice_profile(places, within)
        return 1 + (ratios - 1) * (TABLED / depths.clamp_min(TABLED)) ** 2

    def share(self, places: Tensor, depths: Tensor) -> Tensor:
        """The weights, in cells, with which the nodes' values of u − g add up to its integral.

        Away from the wall they are the gains. Beside it they are a line that gives p the integral
        of P, and its first moment too, which makes up for the wall's curvature.
        """
        sizes, s = self.true.shape[:-1], depths.new_tensor(DEPTHS)
        rows = depths.new_tensor(np.indices(sizes).reshape(len(sizes), math.prod(sizes)).T)
        rule = Panels(depths.new_tensor([0, *np.geomspace(1e-6, SMOOTH, 20)]), ORDER)
        x = rule.nodes
        true = self.true_profile(rows.repeat_interleave(len(x), 0), x.repeat(len(rows)))
        moments = true.view(-1, len(x)) * (rule.weights * _fade(x, 1)) @ torch.stack([x**0, x], 1)
        lines, weights = torch.stack([s**0, s]), _fade(s, 1) * (s[1] - s[0])
        grams = (self.on_lattice.view(len(rows), 1, -1) * weights * lines) @ lines.T
        table = (torch.linalg.solve(grams, moments) @ lines).view(*sizes, -1)
        near = _looked_up(table, DEPTHS, places, depths)
        return self.gain(places, depths).lerp(near, _fade(depths, 1))

    def true_profile(self, places: Tensor, depths: Tensor) -> Tensor:
        logs = depths.clamp_min(torch.finfo(depths.dtype).tiny).log()
        below = (self.order * (logs - LOG_DEPTHS[0]).clamp_max(0)).exp() * (depths > 0)
        return _looked_up(self.true, LOG_DEPTHS, places, logs) * below


def calibrated(
    jumps: Map, order: float, form: half_line.Ramp, coefficients: Tensor, damping: float = 0.0
) -> tuple[Profiles, Tensor, Tensor]:
    """The profiles at B places of a wall, their (B, m) coordinates, and the potential's (B,) units.

    The (B, 3) coefficients are the diffusivity and the velocity along the inward normal, and the
    reaction. Like the symbol of the `jumps` along it, they take lengths in cells. `damping` is a
    further reaction, in the potential's units.
    """
    xi, theta = torch.from_numpy(FREQUENCIES), torch.from_numpy(ANGLES)
    unit = float(jumps(xi.new_ones(1)))
    # Galerkin's method needs some damping of a drift at both ends of its range of scales.
    viscosity, killing = 16 / RATES[-1], 64 * RATES[0]
    true = [xi**2, 1j * xi, xi**0, viscosity * xi**2 + killing, jumps(xi) / unit]
    upwinding = UPWINDING * THIRD.symbol(theta).abs() ** 2 + killing
    diffusion = STAGGERED.symbol(theta).abs() ** 2
    discrete = [diffusion, CARRIED.symbol(theta), xi**0, upwinding, jumps(theta) / unit]

    axes, places = _table(torch.asinh(coefficients / (FELT * unit)))
    mixes = FELT * np.sinh(np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 3))
    mixes = np.column_stack([mixes, np.abs(mixes[:, 1]), np.ones(len(mixes))])
    mixes /= np.delete(mixes, 1, 1).sum(1, keepdims=True)
    mixes = (mixes + damping * np.eye(5)[2]) / (1 + damping)
    found = half_line.calibrate(
        torch.stack(true).numpy(), torch.stack(discrete).numpy(), mixes, form
    )
    sizes = [len(axis) for axis in axes if len(axis) > 1]
    offsets, wells, on_lattice, true_profiles = (
        places.new_tensor(own).view(*sizes, -1) for own in found
    )
    profiles = Profiles(offsets, wells, on_lattice, true_profiles, order)
    return profiles, places, unit + coefficients.abs().sum(1)


@dataclass(frozen=True, eq=False)
class LayeredReconstruction(Reconstruction):
    """u = g + (u − g) · P/p, where g is the exterior, carried on smoothly into the domain.

    The `nodes` have the unknowns. The `layer` are those near the wall, with their `places` in the
    profiles' tables, and their `depths`. g is given there, or as one number for all.
    """

    kind = "walls"

    lattice: Lattice
    shape: Shape
    profiles: Profiles
    nodes: Tensor
    layer: Tensor
    places: Tensor
    depths: Tensor
    damped: Sequence[Profiles] = ()  # For modes: the profiles for the first `DAMPINGS`,
    inertia: float = 0.0  # the damping that a rate of one comes to,
    growth: float = 0.0  # and the rate of any negative reaction, which the profiles leave out.

    def for_mode(self, eigenvalue: float) -> Self:
        """Beside the wall, an eigenvalue acts as a negative reaction."""
        if not self.damped:
            return self
        return replace(
            self,
            profiles=self.profiles.continued(
                self.damped, -(eigenvalue + self.growth) * self.inertia
            ),
        )

    def __call__(self, values: Tensor, given: Tensor, points: Tensor) -> Tensor:
        return self.reader(points)(values, given)

    def reader(self, points: Tensor) -> Reader:
        """The search for the wall costs more than all the rest."""
        distances = self.shape.distance(points, SMOOTH * max(self.lattice.spacings))
        return partial(self.at_distances, points=points, distances=distances)

    def at_distances(
        self, values: Tensor, given: Tensor, points: Tensor, distances: Tensor
    ) -> Tensor:
        """The same, at points whose distances from the wall are known."""
        lattice, g, (gains, table) = self.lattice, self.exterior(given), self._at_nodes
        u = lattice.interpolate(g.lerp(g.index_copy(0, self.nodes, values), gains), points, ORDER)
        # Beside the wall, u − g and the profile are interpolated with the same relative error.
        depths = distances / max(lattice.spacings)
        if not len(near := (depths < SMOOTH - INSET).nonzero()[:, 0]):
            return u
        depths, found = depths[near], lattice.interpolate(table, points[near], ORDER)
        true = self.profiles.true_profile(found[:, 1:], depths)
        ratios = true / found[:, 0].maximum(true / 4 + EPSILON)
        layers = u[near] - (lattice.interpolate(g, points[near], ORDER) if given.any() else 0)
        return u.index_add(0, near, _fade(depths, STEEP) * (ratios - 1) * layers)

    def exterior(self, given: Tensor) -> Tensor:
        """(N,): g in the layer, and zero elsewhere."""
        g = given.new_zeros(math.prod(self.lattice.sizes))
        return g.index_put_((self.layer,), given)

    def integral(self, values: Tensor, given: Tensor) -> float:
        g = self.exterior(given)
        shares = torch.ones_like(g)
        shares[self.layer] = self.profiles.share(self.places, self.depths)
        total = self.lattice.cell_volume * float(shares[self.nodes] @ (values - g[self.nodes]))
        return total + (float(cut_cells(self.shape, self.lattice).weights @ g) if g.any() else 0)

    @cached_property
    def _at_nodes(self) -> tuple[Tensor, Tensor]:
        """The (N,) gains, and (N, 1 + m): p times those, and the places."""
        gains = self.depths.new_ones(math.prod(self.lattice.sizes))
        gains[self.layer] = self.profiles.gain(self.places, self.depths)
        profile = self.profiles.lattice_profile(self.places, self.depths) * gains[self.layer]
        table = gains.new_zeros(len(gains), 1 + self.places.shape[1])
        return gains, table.index_copy_(0, self.layer, torch.column_stack([profile, self.places]))

    def state(self) -> dict[str, Any]:
        return {
            "lattice": self.lattice.state(),
            "shape": self.shape.state(),
            "profiles": dict(vars(self.profiles)),
            "damped": [dict(vars(own)) for own in self.damped],
            **{key: getattr(self, key) for key in PLAIN},
        }

    @classmethod
    def from_state(cls, state: Mapping[str, Any], device: torch.device) -> Self:
        return cls(
            lattice=Lattice.from_state(state["lattice"], device),
            shape=Shape.from_state(state["shape"], device),
            profiles=Profiles(**state["profiles"]),
            damped=[Profiles(**own) for own in state["damped"]],
            **{key: state[key] for key in PLAIN if key in state},
        )


def _table(coordinates: Tensor) -> tuple[list[np.ndarray], Tensor]:
    """Even axes that span (B, 3) coordinates, and the places along those with several nodes."""
    lows, highs = (coordinates if len(coordinates) else coordinates.new_zeros(1, 3)).aminmax(dim=0)
    varies = highs - lows > 1e-6
    most = int(LARGEST_TABLE ** (1 / max(int(varies.sum()), 1)))
    counts = ((highs - lows) / TABLE_STEP + 1).ceil().clamp(ORDER, most).where(varies, 1)
    ranges = zip(lows.tolist(), highs.tolist(), counts.long().tolist(), strict=True)
    places = (coordinates - lows) / (highs - lows) * (counts - 1)
    return [np.linspace(*own) for own in ranges], places[:, varies]


def _looked_up(table: Tensor, depths: np.ndarray, places: Tensor, at: Tensor) -> Tensor:
    dim = table.dim()
    axes = Lattice((0.0,) * dim, (1.0,) * dim, tuple(table.shape), (), table.device)
    steps = (at.clamp(depths[0], depths[-1]) - depths[0]) / (depths[1] - depths[0])
    return axes.interpolate(table.flatten(), torch.column_stack([places, steps]), ORDER)


def _fade(depths: Tensor, first: float) -> Tensor:
    """It falls from 1 at the first depth to 0 at `SMOOTH`."""
    shares = ((SMOOTH - depths) / (SMOOTH - first)).clamp(0, 1)
    return shares.square() * (3 - 2 * shares)
