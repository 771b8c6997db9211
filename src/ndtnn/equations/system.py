"""The equation projected onto a basis on each axis, and its energy there."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.equations.equation import Equation
from ndtnn.tensors.chain import state_counts
from ndtnn.tensors.cores import change_basis, flip, is_train, transfer
from ndtnn.tensors.quadrature import Grid
from ndtnn.tensors.separated import Separated


class Environment(NamedTuple):
    """The axes on one side of an axis, integrated out."""

    operator: Tensor  # (states, r, r)
    load: Tensor  # (r, rank of the right-hand side)

    @classmethod
    def empty(cls, like: Tensor) -> "Environment":
        return cls(like.new_ones(1, 1, 1), like.new_ones(1, 1))


class AxisSystem(NamedTuple):
    """One axis of the operator's chain and of the right-hand side's train, in m basis functions."""

    matrices: Tensor  # (links, m, m)
    sources: Tensor  # (links,)
    targets: Tensor  # (links,)
    states: tuple[int, int]
    load_basis: Tensor  # (m, q)
    load_core: Tensor  # (R, q, R′)

    def flipped(self) -> "AxisSystem":
        return self._replace(
            sources=self.targets,
            targets=self.sources,
            states=self.states[::-1],
            load_core=flip(self.load_core).contiguous(),
        )

    def rotated(self, rotation: Tensor) -> "AxisSystem":
        """The same in the basis whose functions are the columns of `rotation`."""
        matrices = rotation.T @ self.matrices @ rotation
        return self._replace(matrices=matrices, load_basis=rotation.T @ self.load_basis)

    def extend(self, before: Environment, core: Tensor) -> Environment:
        """Integrate out this axis too."""
        incoming = before.operator[self.sources]
        if is_train(core):
            spread = contract_leading(contract_leading(core[None], incoming), self.matrices)
            outgoing = spread.flatten(2) @ core.flatten(0, 1)
        else:
            outgoing = incoming * (core.T @ self.matrices @ core)
        operator = outgoing.new_zeros(self.states[1], *outgoing.shape[1:])
        load = transfer(before.load, change_basis(self.load_basis.T, core), self.load_core)
        return Environment(operator.index_add(0, self.targets, outgoing), load)


def contract_leading(tensors: Tensor, matrices: Tensor) -> Tensor:
    """(E or 1, a, b, c) with (E, a, a′) -> (E, b, c, a′). Three in a row restore the order."""
    return (tensors.flatten(2).mT @ matrices).unflatten(1, tensors.shape[2:])


@dataclass(frozen=True, eq=False)
class System:
    """A u = b for a right-hand side of norm one."""

    axes: list[AxisSystem]

    @classmethod
    def project(
        cls, equation: Equation, right_hand_side: Separated, grid: Grid, bases: Sequence[Tensor]
    ) -> "System":
        """`bases[i]` is (n, m), at the nodes of `grid[i]`. The scale of b is left out."""
        load = right_hand_side.on(grid)
        axes = []
        for axis, (panels, basis) in enumerate(zip(grid, bases, strict=True)):
            links, tests = equation.chain[axis], basis.T * panels.weights
            matrices = torch.stack([tests @ it for it in equation.apply_links(axis, panels, basis)])
            ends = torch.tensor([(it.source, it.target) for it in links], device=basis.device)
            sources, targets = ends.T.contiguous()
            axes.append(
                AxisSystem(
                    matrices,
                    sources,
                    targets,
                    state_counts(links),
                    tests @ load.bases[axis],
                    load.cores[axis].contiguous(),
                )
            )
        return cls(axes)

    def energy(self, cores: Sequence[Tensor]) -> Tensor:
        """½⟨u, Au⟩ − ⟨u, b⟩ for the function with these cores."""
        environment = Environment.empty(cores[0])
        for axis, core in zip(self.axes, cores, strict=True):
            environment = axis.extend(environment, core)
        return environment.operator.sum() / 2 - environment.load.sum()


def physical_energy(equation: Equation, scale: float, energy: float) -> float:
    """A system's energy in the problem's own units, given the right-hand side's scale."""
    for factor in (scale, scale, equation.kernel.stiffness, *equation.domain.extents):
        energy *= factor
    return energy
