"""Tensor-train cross approximation of a datum, in a box or on all of a box's faces at once.

One pass runs from the first axis to the last. At each axis it samples the datum at a few chosen
beginnings (x_1 … x_k) combined with random endings (x_{k+1} … x_d), takes the dominant left
singular vectors as the core, and picks the next beginnings by pivoting. Points where a pass was
wrong supply endings for the next pass.

Faces are further points on their axis, and the tensor is zero unless exactly one is chosen. So
the 2d faces share one train and one pass, and the datum is never sampled off its faces.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ndtnn.problem.data import Datum
from ndtnn.surrogates.region import Region, Sites
from ndtnn.surrogates.surrogate import AxisBasis, Fit, Surrogate, check
from ndtnn.surrogates.survey import resolve_lines
from ndtnn.tensors.bisection import ROUNDING
from ndtnn.tensors.cores import kept_rank, left_singular
from ndtnn.tensors.quadrature import Panels
from ndtnn.tensors.random import Random

PASSES = 4
MAX_RANK = 256
MAX_CORE_ROWS = 12_000  # Rank times basis size: it bounds the cost of a datum that will not fit.
HARD_POINTS = 24


def cross_approximate(
    datum: Datum, region: Region, landmarks: Sites, tolerance: float, random: Random
) -> Fit:
    """The best of a few passes, each tighter than the last, towards a relative RMS error."""
    hard, best = landmarks, None
    for attempt in range(PASSES):
        cut = max(tolerance / (2 * math.sqrt(region.dim) * 4**attempt), ROUNDING)
        surrogate = _Pass(datum, region, hard, cut, 12 * 2**attempt, random).run()
        grid = [basis.panels for basis in surrogate.axes]
        fit, worst = check(surrogate, datum, grid, "cross", random)
        stalled = best is not None and fit.error > best.error / 2
        best = fit if best is None or fit.error < best.error else best
        if best.error <= max(tolerance, 50 * ROUNDING) or stalled:
            break
        hard = hard.joined(worst.take(slice(HARD_POINTS)))
    assert best is not None
    return best


@dataclass(frozen=True)
class _Pass:
    datum: Datum
    region: Region
    hard: Sites  # Points whose endings, and the lines through which, must be matched.
    cut: float
    spare: int  # How many more lines or endings are sampled than are kept.
    random: Random

    def run(self) -> Surrogate:
        like = self.hard.points
        beginnings = Sites(like.new_zeros(1, 0), self.hard.normals.new_zeros(1))
        frame = like.new_ones(1, 1)  # The orthonormal left functions, at the beginnings.
        axes, cores = [], []
        for axis in range(self.region.dim):
            basis, nodes, at_nodes = self.axis_basis(axis)
            rows = _combine(beginnings, nodes)
            if axis + 1 == self.region.dim:
                nothing = Sites(like.new_zeros(1, 0), self.hard.normals.new_zeros(1))
                vectors = _coefficients(self.sample(rows, nothing), frame, at_nodes)
            else:
                vectors = self.left_vectors(axis, rows, frame, at_nodes)
            axes.append(basis)
            cores.append(vectors.unflatten(0, (len(frame), -1)))
            if axis + 1 < self.region.dim:
                at_rows = (at_nodes @ torch.tensordot(frame, cores[-1], dims=1)).flatten(0, 1)
                chosen = _pivot_rows(at_rows)
                beginnings, frame = rows.take(chosen), at_rows[chosen]
        return Surrogate(self.region, axes, cores)

    def axis_basis(self, axis: int) -> tuple[AxisBasis, Sites, Tensor]:
        """An orthonormal basis for lines along the axis, nodes for it, and its values there."""
        ends, like = self.region.ends(axis), self.hard.points
        panels, inside = self.line_basis(axis)
        chosen = _pivot_rows(inside)
        positions = like.new_tensor([self.region.position(normal) for normal in ends])
        normals = self.hard.normals.new_tensor([0] * len(chosen) + ends)
        nodes = Sites(torch.cat([panels.nodes[chosen], positions])[:, None], normals)
        both = torch.block_diag(inside, positions.new_ones(len(ends)).diag())
        basis = AxisBasis(panels, both[: len(inside)], both[len(inside) :])
        return basis, nodes, torch.cat([basis.inside[chosen], basis.ends])

    def line_basis(self, axis: int) -> tuple[Panels, Tensor]:
        if not self.region.varies(axis):
            panels = Panels(self.hard.points.new_tensor(self.region.box[axis]))
            return panels, panels.nodes.new_zeros(panels.order, 0)
        count = 2 * self.spare
        while True:
            through = self.region.sample(count + len(self.region.normals), self.random).joined(
                self.hard
            )
            panels, values = resolve_lines(
                self.datum, self.region, axis, through, self.hard, self.cut
            )
            root = (panels.weights / panels.weights.sum()).sqrt()[:, None]
            vectors, singular_values = left_singular(values * root)
            size = min(kept_rank(singular_values, self.cut), MAX_RANK)
            if size + self.spare <= count or count > MAX_RANK:
                return panels, vectors[:, :size] / root
            count *= 2

    def left_vectors(self, axis: int, rows: Sites, frame: Tensor, at_nodes: Tensor) -> Tensor:
        """Orthonormal columns that span the datum's dependence on the axes up to this one."""
        most = max(4, min(MAX_RANK, MAX_CORE_ROWS // len(at_nodes)))
        endings = self.endings(axis, 2 * len(frame) + self.spare, first=True)
        columns = _coefficients(self.sample(rows, endings), frame, at_nodes)
        while True:
            # Equal sizes keep small columns from being ignored; the floor keeps noise out.
            scaled = columns / columns.abs().max().clamp_min(1e-300)
            sizes = scaled.norm(dim=0)
            vectors, values = left_singular(
                scaled / sizes.clamp_min(1e-3 * float(sizes.max()) + 1e-30)
            )
            rank = min(kept_rank(values, self.cut), most)
            missing = math.ceil(1.6 * rank) + self.spare - columns.shape[1]
            if missing <= 0:
                return vectors[:, :rank]
            endings = self.endings(axis, max(missing, columns.shape[1] // 2), first=False)
            columns = torch.cat(
                [columns, _coefficients(self.sample(rows, endings), frame, at_nodes)], 1
            )

    def endings(self, axis: int, count: int, first: bool) -> Sites:
        """Random coordinates for the axes after this one; on faces, some with a face among them."""
        later = sorted((n for n in self.region.normals if abs(n) > axis + 1), key=abs)
        pool = [0]
        if later:
            # Faces next to this axis, or at the far end, differ most from the other faces.
            drawn = self.random.integers(len(later), count).tolist()
            near = later[:2] + later[-2:]
            pool = [n for i, j in enumerate(drawn) for n in (0, near[i % len(near)], 0, later[j])]
        normals = [pool[i % len(pool)] for i in range(count)] + later * first
        points = self.random.inside(self.hard.points.new_tensor(self.region.box), len(normals))
        sites = self.region.place(points, self.hard.normals.new_tensor(normals))
        sites = sites.joined(self.hard) if first else sites
        return Sites(sites.points[:, axis + 1 :], sites.normals * (sites.normals.abs() > axis + 1))

    def sample(self, rows: Sites, endings: Sites) -> Tensor:
        """The datum at each row completed by each ending: zero where that is not in the region."""
        faces = (rows.normals != 0).int()[:, None] + (endings.normals != 0).int()
        valid = (faces == int(not self.region.is_volume)) & (rows.normals.abs() <= self.region.dim)[
            :, None
        ]
        matrix = rows.points.new_zeros(valid.shape)
        for pairs in valid.nonzero().split(2**15):
            i, j = pairs.T
            points = torch.cat([rows.points[i], endings.points[j]], dim=1)
            matrix[i, j] = self.datum(points, rows.normals[i] + endings.normals[j])
        return matrix


def _combine(beginnings: Sites, nodes: Sites) -> Sites:
    """Every beginning extended by every node. One with two faces gets an impossible normal."""
    count = len(nodes.points)
    old = beginnings.normals.repeat_interleave(count)
    new = nodes.normals.repeat(len(beginnings.points))
    points = beginnings.points.repeat_interleave(count, dim=0)
    points = torch.cat([points, nodes.points.repeat(len(beginnings.points), 1)], dim=1)
    return Sites(points, torch.where((old != 0) & (new != 0), 2**30, old + new))


def _coefficients(samples: Tensor, frame: Tensor, at_nodes: Tensor) -> Tensor:
    """Samples at (beginning, node) pairs -> coefficients in the orthonormal functions."""
    by_node = torch.linalg.solve(frame, samples.view(len(frame), -1))
    by_node = by_node.reshape(len(frame), len(at_nodes), -1).transpose(0, 1)
    solved = torch.linalg.solve(at_nodes, by_node.flatten(1)).reshape(by_node.shape)
    return solved.transpose(0, 1).reshape(samples.shape)


def _pivot_rows(matrix: Tensor) -> Tensor:
    """As many rows as there are columns, whose square submatrix is well conditioned."""
    order = list(range(len(matrix)))
    for row, other in enumerate(torch.linalg.lu_factor_ex(matrix).pivots.tolist()):
        order[row], order[other - 1] = order[other - 1], order[row]
    return torch.tensor(order[: matrix.shape[1]], dtype=torch.int64, device=matrix.device)
