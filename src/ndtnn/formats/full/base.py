"""What the formats of full tensors share: one sweep solves in the whole space."""

import math
from abc import abstractmethod
from dataclasses import replace
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from ndtnn.adaptivity.budget import Budget
from ndtnn.adaptivity.stopping import Sweep
from ndtnn.clock import Deadline
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.formats.base import Format
from ndtnn.linalg.nodes import NodesOf
from ndtnn.linalg.pencil import Effort, Pencil
from ndtnn.spaces.elements import Elements
from ndtnn.systems.base import Correction, System
from ndtnn.tensors.memory import ENTRIES_AT_ONCE, available_bytes, weakly
from ndtnn.tensors.piecewise import Piecewise

KRYLOV_VECTORS = (8, 60)  # As many as a quarter of the free memory holds, within these.

Mesh = tuple[Elements, ...]


def within_memory(effort: Effort, block: Tensor) -> Effort:
    """With as many iterations as there is room for Krylov vectors like this block."""
    if KRYLOV_VECTORS[1] * block.numel() <= ENTRIES_AT_ONCE:  # Asking would cost more than a solve.
        return effort._replace(max_iterations=KRYLOV_VECTORS[1])
    room = int(available_bytes(block.device) / (4 * block.nbytes))
    return effort._replace(max_iterations=min(max(room, KRYLOV_VECTORS[0]), KRYLOV_VECTORS[1]))


class FullTensors(Format):
    """The block is a (k, n) tensor. A subclass says what its n coefficients stand for."""

    is_direct = True

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.block = self.random.normal(self.count, 0)
        self._pencil = lru_cache(maxsize=2)(weakly(self._pencil_on))
        self._loads: dict[tuple[RightHandSide, Mesh], Tensor] = {}

    def sweep(
        self,
        system: System,
        budget: Budget,
        indicate: bool,
        deadline: Deadline,
        *,
        finish: bool = False,
    ) -> Sweep | None:
        self._take_the_next_mesh(system, deadline)
        self.sweeps += 1
        done = self._solved(system, budget, deadline)
        if not (is_late := deadline.passed) or finish:
            system.adopt()
            self.block = done.block
        if is_late:
            return None
        discretisation, limit = math.nan, None
        if done.is_converged and not done.block.any():
            discretisation = 0.0
        elif done.is_converged:
            discretisation, limit = self._refine(system, done, budget, indicate, deadline)
        pencil, loads = self._present_system(system)
        products = done.gram, done.block @ pencil.operator(done.block).T, done.block @ loads.T
        errors = done.change, 0.0, discretisation
        return Sweep(*errors, done.size, *products, done.is_converged, done.remaining, limit)

    def pencil_on(self, mesh: list[Elements], needs_mass: bool) -> Pencil:
        """For a solve outside any sweep. The block becomes zero, on this mesh."""
        self.mesh = self.finer = mesh
        pencil = self._pencil(tuple(mesh), needs_mass)
        self.block = self.block.new_zeros(self.count, pencil.size)
        return pencil

    def mix(self, matrix: Tensor) -> None:
        self.block = matrix @ self.block

    def state(self) -> dict[str, Any]:
        return super().state() | {"block": self.block}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.block = state["block"]

    def _take_the_next_mesh(self, system: System, deadline: Deadline) -> None:
        if not (self.mesh or self.block.numel()):
            self._start_on(self.finer or self._first_mesh(system, deadline))
            size = self._pencil(tuple(self.mesh), system.needs_mass).size
            self.block = self.block.new_zeros(self.count, size)
            if self.start:
                self.block[0] = self._vector_of(self.start, tuple(self.mesh))
        elif self.finer != self.mesh:
            self.block, self.mesh = self._on(tuple(self.finer)), self.finer

    def _present_system(self, system: System) -> tuple[Pencil, Tensor]:
        """The pencil that acts on the block, and the loads as they are tested there."""
        mesh = tuple(self.mesh)
        return self._pencil(mesh, system.needs_mass), self._tested_loads(system, mesh)

    def _solved(self, system: System, budget: Budget, deadline: Deadline) -> Correction:
        """On the present mesh, from the block."""
        effort = Effort(0.0, budget.iteration, 0, deadline)
        return self._solve(system, tuple(self.mesh), self.block, effort)

    def _solve(
        self,
        system: System,
        mesh: Mesh,
        block: Tensor,
        effort: Effort,
        nodes: NodesOf | None = None,
    ) -> Correction:
        """Any `nodes` replace the pencil's own."""
        pencil = self._pencil(mesh, system.needs_mass).tuned_to(system.shift)
        pencil = replace(pencil, nodes=nodes) if nodes else pencil
        return system.solve(
            pencil, self._tested_loads(system, mesh), block, within_memory(effort, block)
        )

    def _tested_loads(self, system: System, mesh: Mesh) -> Tensor:
        """(loads, n). Each is tested once, for as long as the systems have it."""
        self._loads = {key: load for key, load in self._loads.items() if key[0] in system.loads}
        for load in system.loads:
            if (load, mesh) not in self._loads:
                self._loads[load, mesh] = self._tested(load, mesh)
        empty = self.block.new_zeros(0, self._pencil(mesh, system.needs_mass).size)
        return torch.cat([empty, *(self._loads[load, mesh][None] for load in system.loads)])

    @abstractmethod
    def _first_mesh(self, system: System, deadline: Deadline) -> list[Elements]: ...

    @abstractmethod
    def _pencil_on(self, mesh: Mesh, needs_mass: bool) -> Pencil: ...

    @abstractmethod
    def _tested(self, load: RightHandSide, mesh: Mesh) -> Tensor:
        """(n,): the integrals of a load of norm one against the basis."""

    @abstractmethod
    def _vector_of(self, function: Piecewise, mesh: Mesh) -> Tensor:
        """(n,): the coefficients of a function near this one."""

    @abstractmethod
    def _on(self, mesh: Mesh) -> Tensor:
        """The block on a finer mesh."""

    @abstractmethod
    def _refine(
        self, system: System, done: Correction, budget: Budget, indicate: bool, deadline: Deadline
    ) -> tuple[float, str | None]:
        """Propose the next mesh. Returns the error of the present one, and any limit on the next.

        That error is NaN if it was not measured to the end.
        """
