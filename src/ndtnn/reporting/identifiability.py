"""Naming the parameters that data cannot tell apart, and the combinations that they determine."""

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from ndtnn.linalg.inexact_matrix import InexactMatrix

NEGLIGIBLE = 1e-3  # A cosine below it does not tie two parameters together.
MOST_NAMED = 5  # Combinations of more parameters are not simple.
# The relative change at which a combination is tried. At equal values a sum and a product have the
# same gradient, so only a finite change tells them apart.
TRIAL = 0.3


def listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def open_parameters(
    matrix: InexactMatrix, names: Sequence[str], values: Tensor, is_alike: Callable[[Tensor], bool]
) -> Iterator[str]:
    """A warning for each group. `is_alike` tells whether other values fit just as these do."""
    for group in _groups(matrix):
        own = [names[k] for k in group]
        if len(group) == 1:
            yield (
                f"{own[0]} has no effect at the observations, near its value of "
                f"{values[group[0]]:.3g}, so they do not determine it; fix it, or add other data"
            )
            continue
        found = _determined(matrix, group, own, values, is_alike)
        yield (
            f"the data cannot tell {listed(own)} apart: {found}, and their own standard errors are "
            f"infinite; fix {'one' if len(group) == 2 else 'some'} of them, or add other data"
        )


def _groups(matrix: InexactMatrix) -> list[list[int]]:
    """The open parameters, in groups that no null vector needs to mix."""
    rows = torch.nn.functional.normalize(matrix.null_space, dim=1)
    is_tied, groups = (rows @ rows.T).abs() > NEGLIGIBLE, list[list[int]]()
    for k in matrix.is_open.nonzero()[:, 0].tolist():
        tied = [group for group in groups if is_tied[k, group].any()]
        groups = [group for group in groups if group not in tied]
        groups.append(sorted([k, *(j for group in tied for j in group)]))
    return sorted(groups)


def _determined(
    matrix: InexactMatrix,
    group: list[int],
    names: list[str],
    values: Tensor,
    is_alike: Callable[[Tensor], bool],
) -> str:
    left, weights, _ = torch.linalg.svd(matrix.null_space[group], full_matrices=False)
    null, own = left[:, weights > 0.5] / matrix.errors[group, None], values[group]
    count = len(group) - null.shape[1]
    for is_product in (True, False) if count and len(group) <= MOST_NAMED else ():
        # Each of the first parameters follows the last ones, in log p or in p.
        basis = null / own[:, None] if is_product else null
        slopes = torch.linalg.solve_ex(basis[count:], basis[:count], left=False).result
        changes = torch.cat([slopes, torch.eye(null.shape[1]).to(null)])
        sizes = torch.ones_like(own) if is_product else own.abs().where(own != 0, 1.0)
        change = changes @ sizes[count:]
        change *= TRIAL / (change / sizes)[(own != 0) | (own == 0).all()].abs().max()
        other = values.clone()
        other[group] = own * change.exp() if is_product else own + change
        if other.isfinite().all() and is_alike(other):
            write = _product if is_product else _sum
            found = [
                write(name, dict(zip(names[count:], (-row).tolist(), strict=True)))
                for name, row in zip(names, slopes, strict=False)
            ]
            return f"only {listed(found)} {'is' if count == 1 else 'are'} determined"
    return f"only {count} combination{'s of them are' if count != 1 else ' of them is'} determined"


def _product(first: str, powers: dict[str, float]) -> str:
    powers = {name: round(power, 2) for name, power in powers.items() if round(power, 2)}
    factors = (
        f"{'/' if power < 0 else '*'}{name}{f'^{abs(power):g}' * (abs(power) != 1)}"
        for name, power in powers.items()
    )
    kind = "ratio" if min(powers.values(), default=0) < 0 else "product"
    return f"the {kind} {first}{''.join(factors)}"


def _sum(first: str, weights: dict[str, float]) -> str:
    terms = (
        f" {'-' if weight < 0 else '+'} {abs(weight):.3g}*{name}".replace(" 1*", " ")
        for name, weight in weights.items()
    )
    kind = "difference" if min(weights.values()) < 0 else "sum"
    return f"the {kind} {first}{''.join(terms)}"
