"""One pass of cross approximation, from the first axis to the last."""

import math
from functools import partial

import torch
from torch import Tensor

from ndtnn.clock import OutOfTimeError
from ndtnn.problem.formula.evaluate import UNDERFLOW
from ndtnn.surrogates.axis_bases import MAX_SIZE, AxisBases, Nodes
from ndtnn.surrogates.beginnings import Beginnings, spread_normals
from ndtnn.surrogates.endings import Endings
from ndtnn.surrogates.halves import Halves, Sampler
from ndtnn.surrogates.region import Sites
from ndtnn.surrogates.seeds import seeds
from ndtnn.surrogates.surrogate import AxisBasis, Surrogate
from ndtnn.surrogates.survey import MAX_LINE_PANELS
from ndtnn.surrogates.trains import continued
from ndtnn.tensors.bisection import resolve
from ndtnn.tensors.cores import kept_rank, left_singular
from ndtnn.tensors.quadrature import Panels
from ndtnn.tensors.random import Random

MAX_RANK = 256
MAX_CORE_ROWS = 12_000  # Rank times basis size: it bounds the cost of a datum that will not fit.
ENDINGS_A_RANK = 1.6
NOISE_FLOOR = 1e-3  # Of the largest line or column. Smaller ones are not scaled up further.
MANY_AXES = 12  # Past it, a product's values at random points span many magnitudes.
MEAN_POINTS = 64
FEW_PROFILES = 4
LAYER_PANELS = 1500  # For lines with so few profiles. Bracketing a jump takes about forty.


class CrossPass:
    """`hard` has the points whose endings, and the lines through which, must be matched.

    `cut` is the relative error that each axis may add.
    """

    def __init__(
        self, sampler: Sampler, hard: Sites, cut: float, spare: int, random: Random
    ) -> None:
        self.sampler, self.cut, self.spare, self.random = sampler, cut, spare, random
        self.region = region = sampler.region
        special = hard.normals.new_tensor(sampler.special_normals())
        normals = torch.cat([spread_normals(region, spare, random), special])
        drawn = random.inside(hard.points.new_tensor(region.box), len(normals))
        self.hard, self.fixed = hard, hard.joined(region.place(drawn, normals))
        self.first_special = len(self.fixed.points) - len(special)
        self.bases = AxisBases(region, cut, hard.points)
        self.left = Beginnings(sampler, self.fixed, random)
        self.latest: tuple[Tensor, Tensor, Tensor] | None = None  # Core, columns, their normals.

    def run(self) -> tuple[Surrogate, bool]:
        """An `orthogonal` train; or, if the time ran out, one that is constant past some axis."""
        axes: list[AxisBasis] = []
        cores: list[Tensor] = []
        try:
            self.right = Endings(self.sampler, self.fixed, self.random)
            for axis in range(self.region.dim):
                nodes = self.axis_nodes(axis)
                if axis + 1 == self.region.dim:
                    vectors = self.columns(axis, nodes, self.right.after(axis, 0).take(slice(1)))
                else:
                    vectors = self.left_vectors(axis, nodes)
                axes.append(nodes.basis)
                cores.append(vectors.unflatten(0, (len(self.left.frame), -1)))
                if axis + 1 < self.region.dim:
                    self.left.advance(axis, nodes, cores[-1])
        except OutOfTimeError:
            return continued(self.region, axes, cores, self.means()), False
        return Surrogate(self.region, axes, cores), True

    def axis_nodes(self, axis: int) -> Nodes:
        if not self.region.varies(axis):
            return self.bases.faces_only(axis)
        count = max(self.spare, len(self.left.frame))
        start = seeds(self.sampler.datum, self.region, axis, self.hard.points.device)
        panels = Panels(start.edges) if len(start.edges) > 2 else self.bases.one_panel(axis)
        probes = torch.cat([self.hard.points[:, axis], start.probes])
        usual, most = (limit + start.extra_panels for limit in (MAX_LINE_PANELS, LAYER_PANELS))
        while True:
            lines = partial(self.lines, axis, *self.through(axis, count))
            panels, values = resolve(lines, panels, probes, self.cut, usual)
            if len(panels.edges) > usual and self.are_few(values):
                deadline = self.sampler.deadline
                panels, values = resolve(lines, panels, probes, self.cut, most, deadline)
            nodes = self.bases.spanning(axis, panels, values)
            size = len(nodes.values) - len(nodes.basis.ends)
            # After the last axis nothing varies, so the pivots' lines are all that there are.
            if size <= count or count > MAX_SIZE or axis + 1 == self.region.dim:
                return nodes
            count *= 2

    def are_few(self, lines: Tensor) -> bool:
        """Whether lines share their jumps, as across layers. Across a curve, each has its own."""
        return kept_rank(left_singular(lines)[1], self.cut) <= FEW_PROFILES

    def through(self, axis: int, count: int) -> tuple[Halves, Halves]:
        """The fixed sites' own halves, and so many of the pivots with random endings."""
        left, stride = self.left.halves, 1 if self.region.is_volume else 2
        right = self.right.after(axis, stride * count)
        own, more = (torch.arange(n, device=left.normals.device) for n in (self.right.fixed, count))
        pivots = self.left.first_pivot + more % len(self.left.frame)
        slots = self.right.fixed + stride * more
        if self.region.is_volume:
            return left.take(torch.cat([own, pivots])), right.take(torch.cat([own, slots]))
        i, j = torch.cat([own, pivots]), torch.cat([own, slots + (left.normals[pivots] == 0)])
        valid = (left.normals[i] == 0) != (right.normals[j] == 0)
        return left.take(i[valid]), right.take(j[valid])

    def lines(self, axis: int, left: Halves, right: Halves, x: Tensor) -> Tensor:
        values = self.sampler.lines(axis, left, x, right)
        return self.levelled(values) if self.region.dim > MANY_AXES else values

    def left_vectors(self, axis: int, nodes: Nodes) -> Tensor:
        """Orthonormal columns that span the datum's dependence on the axes up to this one."""
        most, fixed = max(4, min(MAX_RANK, MAX_CORE_ROWS // len(nodes.values))), self.right.fixed
        slots = 2 * len(self.left.frame) + self.spare // 2
        endings = self.right.after(axis, slots).take(slice(fixed + slots))
        if self.first_special < fixed:  # A special face that has been passed tells nothing.
            useful = torch.ones_like(endings.normals, dtype=torch.bool)
            useful[self.first_special : fixed] = endings.normals[self.first_special : fixed] != 0
            endings = endings.take(useful)
        columns = first = self.columns(axis, nodes, endings)
        while True:
            levelled = self.levelled(columns)
            vectors, values = left_singular(levelled)
            rank = min(kept_rank(values, self.cut), most)
            missing = math.ceil(ENDINGS_A_RANK * rank) - slots
            if missing <= 0:
                self.latest = vectors[:, :rank], first, endings.normals
                return vectors[:, :rank]
            start, slots = fixed + slots, slots + max(missing, slots // 2)
            more = self.right.after(axis, slots).take(slice(start, fixed + slots))
            columns = torch.cat([columns, self.columns(axis, nodes, more)], dim=1)

    def columns(self, axis: int, nodes: Nodes, endings: Halves) -> Tensor:
        """For each ending, the datum's coefficients in the left functions times the basis."""
        samples = self.sampler.block(axis, self.left.pivots, nodes.places, endings)
        solved = torch.linalg.solve(self.left.frame, (nodes.inverse @ samples).flatten(1))
        return solved.reshape(-1, len(endings.normals))

    def levelled(self, columns: Tensor) -> Tensor:
        """Equal sizes keep small columns from being ignored; the floor keeps noise out."""
        sizes = columns.abs().amax(0)
        top = sizes.max()
        if self.region.dim > MANY_AXES:
            top = top.fmin(10 * sizes.masked_fill(sizes == 0, torch.nan).nanmedian())
        return columns / sizes.clamp_min(NOISE_FLOOR * top + UNDERFLOW)

    def means(self) -> Tensor:
        """The datum in the left functions so far, averaged over endings without and with a face."""
        if self.latest is None:
            mean = self.sampler.datum(*self.region.sample(MEAN_POINTS, self.random)).mean()
            return mean * mean.new_tensor([[self.region.is_volume, not self.region.is_volume]])
        vectors, columns, normals = self.latest
        kinds = torch.stack([normals == 0, normals != 0], dim=1).to(columns.dtype)
        kinds[: len(self.hard.points)] = 0
        return vectors.T @ columns @ (kinds / kinds.sum(0).clamp_min(1))
