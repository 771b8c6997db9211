"""The linear system that ndtnn's tensor train solves, for another solver to read."""

import torch
from torch import Tensor

from benchmarks.trials.known import Function
from ndtnn.adaptivity.budget import digits_for
from ndtnn.planning.planning import plan_for
from ndtnn.planning.settings import Settings, read_settings
from ndtnn.problem.description import read_case
from ndtnn.runs.loads import DataSeparator
from ndtnn.spaces.element_bases import ElementBases
from ndtnn.spaces.elements import graded
from ndtnn.spaces.space import Space


class TrainSystem:
    """A u = b as a run with `tolerance=level` has it, on the elements that the run starts with.

    It is in the modes of each axis, where a Jacobi preconditioner works best.
    """

    def __init__(self, problem: str, dim: int, level: float) -> None:
        settings = {"model": "tensor_train", "tolerance": level, "device": "cpu"}
        plan = plan_for(read_case(problem, dim), read_settings(settings, Settings))
        self.equation = equation = plan.equation
        separator, bases = DataSeparator(plan), ElementBases(plan.device)
        self.b = plan.right_hand_side([separator.load(it) for it in separator.parts()])
        features = [
            bases.basis(graded(equation.pieces(axis), sigma, digits_for(level)))
            for axis, sigma in enumerate(equation.layers.sigmas)
        ]
        self.space = Space.spanned_by(
            features, equation, equation.operator_with_voids, self.b.whole
        )

    def operator(self) -> list[Tensor]:
        """The cores of A, each (states, m, m, states′)."""
        cores = []
        for axis in self.space.projected.operators:
            core = axis.matrices.new_zeros(*axis.ranks, *axis.matrices.shape[1:])
            for source, target, matrix in zip(
                axis.sources, axis.targets, axis.matrices, strict=True
            ):
                core[source, target] += matrix
            cores.append(core.permute(0, 2, 3, 1).contiguous())
        return cores

    def load(self) -> list[Tensor]:
        """The cores of b, each (R, m, R′)."""
        return [axis.basis @ axis.core for axis in self.space.projected.loads]

    def function(self, cores: list[Tensor]) -> Function:
        """The solution on the unit cube, from the cores of u."""
        u = self.space.function(cores).times(self.b.scale)
        return lambda points: u(torch.from_numpy(points)).numpy()
