"""An axis as a sweep meets it: what it adds to the environments, and its local system."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.formats.train.local_operator import LocalOperator
from ndtnn.spaces.projection import AxisLoad, TestedAxis
from ndtnn.spaces.space import Eigenbasis, Space
from ndtnn.tensors.axis_operator import AxisOperator
from ndtnn.tensors.cores import change_basis, is_train

BAND = 2.0  # Wider bands need fewer factors, and more iterations.


class Environment(NamedTuple):
    """The axes on one side of an axis, integrated out."""

    operator: Tensor  # (rank of the operator, r, r)
    load: Tensor  # (r, rank of the right-hand side)

    @classmethod
    def empty(cls, like: Tensor) -> "Environment":
        return cls(like.new_ones(1, 1, 1), like.new_ones(1, 1))


@dataclass(frozen=True, eq=False)
class Site:
    """`plain` is, on each side, the operator's bond index whose environment is I, if any is.

    A train's orthonormal cores keep it so along a path of identity blocks. On one box, that saves
    about two thirds of a sweep's products.
    """

    eigenbasis: Eigenbasis
    operator: AxisOperator
    load: TestedAxis
    plain: tuple[int | None, int | None]

    @classmethod
    def along(cls, space: Space, *, orthonormal: bool) -> list["Site"]:
        operators = space.projected.operators
        before = _plain_bonds(operators, 0 if orthonormal else None)
        after = _plain_bonds([operator.flipped() for operator in operators[::-1]], before[0])[::-1]
        plain = zip(before, after, strict=True)
        axes = zip(space.axes, operators, space.projected.loads, plain, strict=True)
        return [cls(*axis) for axis in axes]

    @classmethod
    def both_ways(cls, space: Space, *, orthonormal: bool) -> tuple[list["Site"], list["Site"]]:
        """In the order of the axes, and mirrored."""
        sites = cls.along(space, orthonormal=orthonormal)
        return sites, [site.flipped() for site in sites[::-1]]

    def flipped(self) -> "Site":
        plain = self.plain[1], self.plain[0]
        return Site(self.eigenbasis, self.operator.flipped(), self.load.flipped(), plain)

    @property
    def is_identity(self) -> bool:
        """Whether its local operator is I, as M is on one box."""
        is_one_identity = len(self.operator.sources) == len(self.operator.identities) == 1
        return is_one_identity and self.plain == (0, 0)

    @cached_property
    def acting(self) -> list[list[int]]:
        """The operator's blocks, sorted as `LocalOperator.folded` needs."""
        operator, groups = self.operator, [list[int]() for _ in range(4)]
        for number, (source, target) in enumerate(
            zip(operator.sources, operator.targets, strict=True)
        ):
            plain = [
                source == self.plain[0],
                number in operator.identities,
                target == self.plain[1],
            ]
            groups[3 if sum(plain) < 2 else [*plain[:2], False].index(False)].append(number)
        return groups

    @cached_property
    def bands(self) -> list[slice]:
        """Runs of eigenfunctions, in one piece each, whose eigenvalues are within `BAND`."""
        stiffness, bands = self.eigenbasis.stiffness.tolist(), []
        for piece in self.eigenbasis.pieces:
            start = piece.start
            for index in range(piece.start + 1, piece.stop + 1):
                if index == piece.stop or stiffness[index] > BAND * stiffness[start]:
                    bands.append(slice(start, index))
                    start = index
        return bands

    def extend(self, before: Environment, core: Tensor) -> Environment:
        """Integrate out this axis too."""
        load = self.load.extend(before.load, core)
        if not is_train(core):
            return Environment(self.operator.extend(before.operator, core), load)
        frame, bonds = core.flatten(0, 1).T, []
        for image in self.images(before, core):
            if image is core:
                bonds.append(torch.eye(core.shape[2], dtype=core.dtype, device=core.device))
            else:
                bonds.append(frame @ image.flatten(0, 1))
        return Environment(torch.stack(bonds), load)

    def extend_sketch(
        self, before: Environment, sketch: Environment, core: Tensor, noise: Tensor
    ) -> Environment:
        """`extend` for a train whose test functions have noise in the place of any one core.

        That core is either this one, after those of `before`, or one of those in `sketch`.
        """
        operator, rank, both = self.operator, core.shape[2], torch.cat([noise, core])
        # The environments act on the test functions, so that both kinds share all later products.
        sides = torch.cat([before.operator, sketch.operator], 1).mT.flatten(0, 1)
        tests = (sides @ both.flatten(1)).view(operator.ranks[0], -1, rank).mT
        bonds = core.new_zeros(operator.ranks[1], rank, rank)
        for image, source, target in zip(self._spread(core), *operator[1:3], strict=True):
            bonds[target].addmm_(tests[source], image.flatten(0, 1))
        return Environment(bonds, self.load.extend(torch.cat([before.load, sketch.load]), both))

    def images(self, before: Environment, core: Tensor) -> list[Tensor]:
        """For each bond index after the axis, all that leads to it applied to a train's core."""
        images: dict[int, Tensor] = {}
        for image, source, target in zip(self._spread(core), *self.operator[1:3], strict=True):
            if source != self.plain[0]:
                image = (before.operator[source] @ image.flatten(1)).view(core.shape)
            images[target] = images[target] + image if target in images else image
        return [images[bond] for bond in range(len(images))]

    def local_system(
        self, before: Environment, after: Environment, core: Tensor
    ) -> tuple[LocalOperator, Tensor, Tensor]:
        """The operator, the load and the core, the last two of shape (r, m, r′)."""
        left, right = before.operator[self.operator.sources], after.operator[self.operator.targets]
        if is_train(core):
            load = self.load.between(before.load, after.load)
            return LocalOperator(left, self.operator.matrices, right), load, core
        assert isinstance(self.load, AxisLoad)
        load = torch.tensordot(before.load, self.load.core, dims=1)
        load = change_basis(self.load.basis, (load * after.load[:, None]).sum(2).T)
        ones = left.new_ones(len(left), 1, 1)
        return LocalOperator(ones, self.operator.matrices, left * right), load[None], core[None]

    def _spread(self, core: Tensor) -> Iterator[Tensor]:
        """Each of the operator's blocks applied to an (r, m, r′) core."""
        operator = self.operator
        for number in range(len(operator.sources)):
            is_identity = number in operator.identities
            yield core if is_identity else change_basis(operator.matrices[number], core)


def _plain_bonds(operators: Sequence[AxisOperator], first: int | None) -> list[int | None]:
    """The bond index before each axis that only identity blocks lead to."""
    bonds = [first]
    for operator in operators[:-1]:
        onward = (
            operator.targets[number]
            for number in operator.identities
            if operator.sources[number] == bonds[-1]
        )
        bonds.append(next((bond for bond in onward if operator.targets.count(bond) == 1), None))
    return bonds
