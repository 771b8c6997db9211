"""One half-sweep of cross approximation, from the first axis to the last."""

import math
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from ndtnn.clock import OutOfTimeError
from ndtnn.problem.formula.evaluate import UNDERFLOW
from ndtnn.surrogates.axis_bases import MAX_RANK, AxisBases, NodalBasis
from ndtnn.surrogates.left_indices import LeftIndexSet, spread_normals
from ndtnn.surrogates.region import Sites
from ndtnn.surrogates.right_indices import RightIndexSet
from ndtnn.surrogates.sample_sizes import HURRIED_POINTS
from ndtnn.surrogates.samplers import MultiIndices, Sampler
from ndtnn.surrogates.seeds import seeds
from ndtnn.surrogates.surrogate import AxisBasis, Surrogate
from ndtnn.surrogates.survey import MAX_FIBRE_PANELS
from ndtnn.surrogates.trains import continued
from ndtnn.tensors.bisection import NOISE_FLOOR, resolve
from ndtnn.tensors.cores import kept_rank, left_singular
from ndtnn.tensors.quadrature import Panels
from ndtnn.tensors.random import Random

MAX_CORE_ROWS = 12_000  # Rank times basis size: it bounds the cost of a datum that will not fit.
COLUMNS_PER_RANK = 1.6  # A rank is trusted once it was found among so many times more columns.
MANY_AXES = 12  # With more, a product's values at random points span many orders of magnitude.
# Fibres that span no more than FEW_PROFILES functions cross flat layers, and may take up to
# LAYER_PANELS panels. Bracketing one jump takes about forty.
FEW_PROFILES, LAYER_PANELS = 4, 1500


class HalfSweep:
    """Builds a train core by core, each from the samples between two index sets.

    `hard` has the points that must be matched: their fibres and right multi-indices are always
    sampled. `tolerance` is the relative error that each axis may add. `oversampling` is how many
    more fibres or columns are sampled than are expected to be needed. Among many axes that enter
    a formula alike, only one in a `stride` has its fibres sampled.
    """

    def __init__(
        self,
        sampler: Sampler,
        hard: Sites,
        tolerance: float,
        oversampling: int,
        stride: int,
        random: Random,
    ) -> None:
        self.sampler, self.random = sampler, random
        self.tolerance, self.oversampling, self.stride = tolerance, oversampling, stride
        self.region = region = sampler.region
        special = hard.normals.new_tensor(sampler.special_normals())
        normals = torch.cat([spread_normals(region, oversampling, random), special])
        drawn = region.draw(hard.points.new_tensor(region.box), len(normals), random)
        self.hard, self.fixed = hard, hard.joined(region.place(drawn, normals))
        self.first_special = len(self.fixed.points) - len(special)
        self.bases = AxisBases(region, tolerance, hard.points)
        self.left = LeftIndexSet(sampler, self.fixed, random)
        self.latest: tuple[Tensor, Tensor, Tensor] | None = None  # Core, columns, their normals.

    def run(self) -> tuple[Surrogate, bool]:
        """The train, and whether it was finished.

        A finished train is `orthogonal`. If the time ran out, it is constant along the later axes.
        """
        axes: list[AxisBasis] = []
        cores: list[Tensor] = []
        try:
            self.right = RightIndexSet(self.sampler, self.fixed, self.random)
            for axis, nodal in enumerate(self.axis_bases()):
                if axis + 1 == self.region.dim:
                    vectors = self.columns(axis, nodal, self.right.after(axis, 0).take(slice(1)))
                else:
                    vectors = self.left_vectors(axis, nodal)
                axes.append(nodal.basis)
                cores.append(vectors.unflatten(0, (len(self.left.at_pivots), -1)))
                if axis + 1 < self.region.dim:
                    self.left.advance(axis, nodal, cores[-1])
        except OutOfTimeError:
            return continued(self.region, axes, cores, self.means()), False
        return Surrogate(self.region, axes, cores), True

    def axis_bases(self) -> Iterator[NodalBasis]:
        """Each axis's basis, once the left index set has reached that axis.

        A basis that has served a whole stride of like axes is handed on for another stride.
        """
        signatures = [self.sampler.signature(axis) for axis in range(self.region.dim)]
        last, served = None, 0
        for axis, signature in enumerate(signatures):
            is_alike = signatures[axis - 1 : axis + 2] == [signature] * 3
            if last and is_alike and served > self.stride and served % self.stride:
                nodal = last.on_axis(axis)
            else:
                nodal = self.axis_basis(axis)
            served = served + 1 if last and is_alike and nodal.basis is last.basis else 1
            yield (last := nodal)

    def axis_basis(self, axis: int) -> NodalBasis:
        """A basis for the fibres along an axis. Their number doubles until it exceeds its size."""
        if not self.region.varies(axis):
            return self.bases.faces_only(axis)
        count = max(self.oversampling, len(self.left.at_pivots))
        start = seeds(self.sampler.datum, self.region, axis, self.hard.points.device)
        panels = Panels(start.edges) if len(start.edges) > 2 else self.bases.one_panel(axis)
        probes = torch.cat([self.hard.points[:, axis], start.probes])
        usual, most = (limit + start.extra_panels for limit in (MAX_FIBRE_PANELS, LAYER_PANELS))
        while True:
            fibres = partial(self.fibres, axis, *self.fibre_indices(axis, count))
            panels, values = resolve(fibres, panels, probes, self.tolerance, usual)
            if len(panels.edges) > usual and self.share_jumps(values):
                deadline = self.sampler.deadline
                panels, values = resolve(fibres, panels, probes, self.tolerance, most, deadline)
            nodal = self.bases.spanning(axis, panels, values)
            size = len(nodal.values) - len(nodal.basis.ends)
            # After the last axis nothing varies, so the pivots' fibres are the only ones.
            if size <= count or count > MAX_RANK or axis + 1 == self.region.dim:
                return nodal
            count *= 2

    def share_jumps(self, fibres: Tensor) -> bool:
        """Whether the fibres jump at the same places, as across layers but not across a curve."""
        return kept_rank(left_singular(fibres)[1], self.tolerance) <= FEW_PROFILES

    def fibre_indices(self, axis: int, count: int) -> tuple[MultiIndices, MultiIndices]:
        """Pairs of multi-indices: the fixed sites', then `count` of a pivot and a random draw."""
        left, stride = self.left.indices, 1 if self.region.is_volume else 2
        right = self.right.after(axis, stride * count)
        own, more = (torch.arange(n, device=left.normals.device) for n in (self.right.fixed, count))
        pivots = self.left.first_pivot + more % len(self.left.at_pivots)
        draws = self.right.fixed + stride * more
        if self.region.is_volume:
            return left.take(torch.cat([own, pivots])), right.take(torch.cat([own, draws]))
        i, j = torch.cat([own, pivots]), torch.cat([own, draws + (left.normals[pivots] == 0)])
        valid = (left.normals[i] == 0) != (right.normals[j] == 0)
        return left.take(i[valid]), right.take(j[valid])

    def fibres(self, axis: int, left: MultiIndices, right: MultiIndices, x: Tensor) -> Tensor:
        values = self.sampler.fibres(axis, left, x, right)
        return self.equilibrated(values) if self.region.dim > MANY_AXES else values

    def left_vectors(self, axis: int, nodal: NodalBasis) -> Tensor:
        """Orthonormal columns that span the datum's dependence on the axes up to this one."""
        most, fixed = max(4, min(MAX_RANK, MAX_CORE_ROWS // len(nodal.values))), self.right.fixed
        draws = 2 * len(self.left.at_pivots) + self.oversampling // 2
        right = self.right.after(axis, draws).take(slice(fixed + draws))
        if self.first_special < fixed:  # Skip the special faces of the earlier axes.
            useful = torch.ones_like(right.normals, dtype=torch.bool)
            useful[self.first_special : fixed] = right.normals[self.first_special : fixed] != 0
            right = right.take(useful)
        columns = first = self.columns(axis, nodal, right)
        while True:
            vectors, values = left_singular(self.equilibrated(columns))
            rank = min(kept_rank(values, self.tolerance), most)
            missing = math.ceil(COLUMNS_PER_RANK * rank) - draws
            if missing <= 0:
                self.latest = vectors[:, :rank], first, right.normals
                return vectors[:, :rank]
            start, draws = fixed + draws, draws + max(missing, draws // 2)
            more = self.right.after(axis, draws).take(slice(start, fixed + draws))
            columns = torch.cat([columns, self.columns(axis, nodal, more)], dim=1)

    def columns(self, axis: int, nodal: NodalBasis, right: MultiIndices) -> Tensor:
        """(r·m, R) coefficients in (left functions ⊗ basis), for each of R right multi-indices."""
        samples = self.sampler.block(axis, self.left.pivots, nodal.places, right)
        solved = torch.linalg.solve(self.left.at_pivots, (nodal.inverse @ samples).flatten(1))
        return solved.reshape(-1, len(right.normals))

    def equilibrated(self, columns: Tensor) -> Tensor:
        """The columns scaled to equal size, so that the SVD does not ignore the small ones."""
        sizes = columns.abs().amax(0)
        top = sizes.max()
        if self.region.dim > MANY_AXES:
            top = top.fmin(10 * sizes.masked_fill(sizes == 0, torch.nan).nanmedian())
        return columns / sizes.clamp_min(NOISE_FLOOR * top + UNDERFLOW)

    def means(self) -> Tensor:
        """(r, 2) coefficients in the left functions so far, averaged over the later axes.

        The first column is for points that have no face among those axes, the second for the rest.
        """
        if self.latest is None:
            mean = self.sampler.datum(*self.region.sample(HURRIED_POINTS, self.random)).mean()
            return mean * mean.new_tensor([[self.region.is_volume, not self.region.is_volume]])
        vectors, columns, normals = self.latest
        kinds = torch.stack([normals == 0, normals != 0], dim=1).to(columns.dtype)
        kinds[: len(self.hard.points)] = 0
        return vectors.T @ columns @ (kinds / kinds.sum(0).clamp_min(1))
