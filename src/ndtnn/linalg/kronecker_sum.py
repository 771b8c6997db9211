"""Σ_i I ⊗ … ⊗ A_i ⊗ … ⊗ I, for A_i that need not be symmetric, by Bartels and Stewart's method.

With A_i the operator along one axis, this is a preconditioner that holds each axis's own drift.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from ndtnn.clock import check_time
from ndtnn.linalg.schur import Triangular, triangular

MOST_CONDITION = 1e10  # Of the product of the eigenbases: it leaves six digits.
SMALL_ROWS = 4000  # A copy of so many entries costs about as much as a call to torch.
FEW_LINES = 64  # So many LU factorisations cost no more than one matrix's eigenvectors.


class KroneckerSum:
    """The sum that agrees with an operator on every line through one product of profiles.

    `matrices` are the operator on those lines, and `mean` is its Rayleigh quotient at the product,
    which each of them holds. `masses` are the axes' Gram matrices, unless they are all I.
    """

    def __init__(
        self, matrices: Sequence[Tensor], mean: float, masses: Sequence[Tensor] | None = None
    ) -> None:
        self.given, self.masses, self.mean = matrices, masses, mean
        self.shape = [*map(len, matrices)]
        self._factors: dict[tuple[complex, ...], tuple[Tensor, Tensor]] = {}

    @classmethod
    def with_masses(
        cls, matrices: Sequence[Tensor], mean: float, masses: Sequence[Tensor], mean_mass: float
    ) -> "KroneckerSum":
        """From A and M on the lines. Each line holds M's mean, which must count only once."""
        matrices, masses = (
            [first, *(line / mean_mass for line in rest)] for first, *rest in (matrices, masses)
        )
        return cls(matrices, mean / mean_mass, masses)

    def skewness(self, shift: float) -> float:
        """About the norm of the skew part against the symmetric one, with shift · M added."""
        return max(
            float(((own - own.T).abs() / (2 * roots * roots[:, None])).max())
            for own in self._matrices
            for roots in [(own.diagonal() + shift).clamp_min(1e-100).sqrt()]
        )

    def solve(self, loads: Tensor, *shifts: complex) -> Tensor:
        """The complex solutions with each shift · M added. `loads` are (shifts, n), or (n,)."""
        forms, order, diagonal = self._forms, *self._diagonal
        shifted = (diagonal[:, None] + diagonal.new_tensor(shifts)).flatten()
        columns = loads.to(diagonal.dtype).reshape(len(shifts), -1).T
        tensor = _transformed(columns, [own.into for own in forms]).view(-1, *self.shape)
        tensor = tensor.movedim(0, -1).permute([*order, -1])
        triangles = [forms[axis].form for axis in order if forms[axis].form.dim() == 2]
        lines = tensor.reshape(*map(len, triangles), -1)
        if len(triangles) == 1 and len(diagonal) <= FEW_LINES:
            if shifts not in self._factors:
                self._factors[shifts] = _factorised(triangles[0], shifted)
            solved = torch.linalg.lu_solve(*self._factors[shifts], lines.T[..., None])[..., 0].T
        else:
            solved = _substituted(triangles, shifted, lines)
        solved = solved.reshape(tensor.shape).permute([*map(order.index, range(len(order))), -1])
        return _transformed(solved, [own.back for own in forms]).view(loads.shape)

    @cached_property
    def _whitenings(self) -> list[Tensor] | None:
        return [*map(_whitening, self.masses)] if self.masses else None

    @cached_property
    def _matrices(self) -> Sequence[Tensor]:
        if not self._whitenings:
            return self.given
        return [w @ own @ w.T for own, w in zip(self.given, self._whitenings, strict=True)]

    @cached_property
    def _forms(self) -> list[Triangular]:
        """Diagonal forms are far quicker to apply, so the shortest axes have first call on them.

        If that leaves few lines along the longest axis, its matrix stays as it is.
        """
        forms, allowed = dict[int, Triangular](), MOST_CONDITION
        for axis in sorted(range(len(self.shape)), key=self.shape.__getitem__):
            matrix, lines = self._matrices[axis], math.prod(self.shape) // self.shape[axis]
            diagonal = sum(own.form.dim() == 1 for own in forms.values())
            if diagonal == len(self.shape) - 1 and lines <= FEW_LINES:
                form = matrix.to(matrix.dtype.to_complex())
                into = back = torch.ones_like(form[0]).diag()
            else:
                into, form, back = triangular(matrix, allowed)
            allowed /= float(into.norm(dim=1).max())
            if self._whitenings:
                whitening = self._whitenings[axis].to(into.dtype)
                into, back = into @ whitening, whitening.T @ back
            forms[axis] = Triangular(into, form, back)
        return [forms[axis] for axis in sorted(forms)]

    @cached_property
    def _diagonal(self) -> tuple[list[int], Tensor]:
        """The axes with the triangular ones first, and the flattened sum of the others' forms."""
        forms = [own.form for own in self._forms]
        order = sorted(range(len(forms)), key=lambda axis: (-forms[axis].dim(), len(forms[axis])))
        diagonal = forms[0].new_full((1,), (1 - len(forms)) * self.mean)
        for form in (forms[axis] for axis in order):
            diagonal = (diagonal[:, None] + form).flatten() if form.dim() == 1 else diagonal
        return order, diagonal


def _substituted(triangles: Sequence[Tensor], diagonal: Tensor, loads: Tensor) -> Tensor:
    """Back substitution in the sum of the triangles, on the leading indices, and of a diagonal."""
    if not triangles:
        return loads / diagonal
    first, *rest = triangles
    is_small = 4 * len(diagonal) < len(first) or len(diagonal) * len(first) < SMALL_ROWS
    if not rest and is_small:  # One call costs less than one for each row.
        shifted = first.repeat(len(diagonal), 1, 1)
        shifted.diagonal(dim1=1, dim2=2).add_(diagonal[:, None])
        return torch.linalg.solve_triangular(shifted, loads.T[..., None], upper=True)[..., 0].T
    check_time()
    solved = loads.clone(memory_format=torch.contiguous_format)
    rows, diagonals = solved.flatten(1), first.diagonal()[:, None] + diagonal
    for row in reversed(range(len(first))):
        rows[row].addmv_(rows[row + 1 :].T, first[row, row + 1 :], alpha=-1)
        solved[row] = _substituted(rest, diagonals[row], solved[row])
    return solved


def _factorised(matrix: Tensor, shifts: Tensor) -> tuple[Tensor, Tensor]:
    check_time(3 * len(shifts) * len(matrix) ** 3)
    shifted = matrix.repeat(len(shifts), 1, 1)
    shifted.diagonal(dim1=1, dim2=2).add_(shifts[:, None])
    return torch.linalg.lu_factor_ex(shifted)[:2]


def _transformed(tensor: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """Each acts on one of the leading indices. Any further index comes out first."""
    for matrix in matrices:
        tensor = tensor.reshape(len(matrix), -1).T @ matrix.T
    return tensor.flatten()


def _whitening(mass: Tensor) -> Tensor:
    identity = torch.ones_like(mass[0]).diag()
    root, failed = torch.linalg.cholesky_ex(mass)
    if failed:  # The frames of a sum's trains may be dependent.
        return mass.diagonal().clamp_min(1e-100).rsqrt().diag()
    return torch.linalg.solve_triangular(root, identity, upper=False)
