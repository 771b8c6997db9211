"""A block of full tensors, for unions of boxes in up to three dimensions."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any

import torch
from torch import Tensor

from ndtnn.adaptivity.budget import Budget
from ndtnn.clock import Deadline
from ndtnn.equations.equation import couplings_of
from ndtnn.equations.jumps.model import JumpEquation
from ndtnn.equations.paper.model import PaperEquation
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.formats.base import Format, Sweep
from ndtnn.formats.full.cell_elements import CellElements, first_mesh
from ndtnn.formats.full.cell_operator import CellSystem
from ndtnn.formats.full.masked_elements import MaskedElements, work_within
from ndtnn.linalg.pencil import Effort, Pencil
from ndtnn.spaces.elements import Elements
from ndtnn.systems.base import Improved, System
from ndtnn.tensors.memory import available_bytes
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.separated import Separated

ITERATION_SHARE = 0.2  # Of the aim for the ranks, which these have none of.
ITERATIONS = (8, 60)  # In one pass: as many as the memory holds, within these.
PROBE = 0.1  # The reduction of the error, on richer elements.


class BlockTensors(Format):
    """One pass solves in the whole space, and then chooses the elements of the next."""

    block: Tensor | None = None
    is_direct = True

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._pencil = lru_cache(maxsize=2)(self._pencil_on)
        self._loads: dict[tuple[RightHandSide, tuple[Elements, ...]], Tensor] = {}

    def sweep(
        self,
        system: System,
        budget: Budget,
        look: bool,
        deadline: Deadline,
        *,
        finish: bool = False,
    ) -> Sweep | None:
        if self.block is None:
            self.mesh = self.finer = self._roomy(self._first_mesh(system, deadline))
            self.block = system.metric.new_zeros(self.count, self._pencil(tuple(self.mesh)).size)
        elif self.finer != self.mesh:
            self.block, self.mesh = self._moved(self.finer), self.finer
        pencil, self.passes = self._pencil(tuple(self.mesh)), self.passes + 1
        done = self._solved(
            system, self.mesh, self.block, 0.0, ITERATION_SHARE * budget.truncation, deadline
        )
        if not (is_late := deadline.passed) or finish:
            system.adopt()
            self.block = done.block
        if is_late:
            return None
        unresolved, limit = math.nan, None
        if done.is_converged and done.block.any():
            unresolved, limit = self._review(system, done, budget, look, deadline)
        elif done.is_converged:
            unresolved = 0.0
        energies = done.block @ pencil.operator(done.block).T
        errors, matrices = (done.change, 0.0, unresolved), (done.gram, energies)
        return Sweep(*errors, done.size, *matrices, done.is_converged, limit, done.unfinished)

    def mix(self, matrix: Tensor) -> None:
        self.block = None if self.block is None else matrix @ self.block

    def state(self) -> dict[str, Any]:
        return super().state() | {"block": self.block}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.block = state["block"]

    def _solved(
        self,
        system: System,
        mesh: Sequence[Elements],
        block: Tensor,
        reduction: float,
        enough: float,
        deadline: Deadline,
        *,
        is_indicator: bool = False,
    ) -> Improved:
        key = tuple(mesh)
        self._loads = {it: load for it, load in self._loads.items() if it[0] in system.loads}
        for load in system.loads:
            if (load, key) not in self._loads:
                self._loads[load, key] = self._tested(load, key)
        loads = torch.cat([block[:0], *(self._loads[it, key][None] for it in system.loads)])
        room = int(available_bytes(block.device) / (4 * 8 * block.numel()))
        iterations = min(max(room, ITERATIONS[0]), ITERATIONS[1])
        effort = Effort(reduction, enough, iterations, deadline, is_indicator)
        return system.improved(self._pencil(key), loads, block, effort)

    @abstractmethod
    def _first_mesh(self, system: System, deadline: Deadline) -> list[Elements]: ...

    @abstractmethod
    def _pencil_on(self, mesh: tuple[Elements, ...]) -> Pencil: ...

    @abstractmethod
    def _tested(self, load: RightHandSide, mesh: tuple[Elements, ...]) -> Tensor: ...

    @abstractmethod
    def _moved(self, mesh: Sequence[Elements]) -> Tensor:
        """The block on other elements."""

    @abstractmethod
    def _review(
        self, system: System, done: Improved, budget: Budget, look: bool, deadline: Deadline
    ) -> tuple[float, str | None]:
        """Choose the next elements. Returns what the present ones leave, and any limit.

        What they leave is NaN if it was not measured to the end.
        """


class CellBlock(BlockTensors):
    description = "one tensor on each cell's graded elements"
    equation: PaperEquation

    @cached_property
    def elements(self) -> CellElements:
        return CellElements(self.equation, self.guide)

    def functions(self, mixing: Tensor) -> list[Separated]:
        assert self.block is not None
        return self.elements.functions(self.mesh, mixing @ self.block)

    def _first_mesh(self, system: System, deadline: Deadline) -> list[Elements]:
        return first_mesh(self.equation, self.aim)

    def _pencil_on(self, mesh: tuple[Elements, ...]) -> Pencil:
        equation, bases = self.equation, self.elements.bases_of(mesh)
        mass = CellSystem(couplings_of([equation.mass], equation.cells), bases)
        return CellSystem(equation.couplings(equation.cells), bases).with_mass(mass)

    def _tested(self, load: RightHandSide, mesh: tuple[Elements, ...]) -> Tensor:
        return self.elements.tested(load.unit.parts, mesh)

    def _moved(self, mesh: Sequence[Elements]) -> Tensor:
        assert self.block is not None
        functions = (self.elements.functions(self.mesh, it[None]) for it in self.block)
        return torch.stack([self.elements.tested(it, mesh) for it in functions])

    def _review(
        self, system: System, done: Improved, budget: Budget, look: bool, deadline: Deadline
    ) -> tuple[float, str | None]:
        block, load = system.metric @ done.block / done.size, budget.load / done.size
        error, finer = self.elements.reviewed(self.mesh, block, load, budget.discretisation)
        self.finer = finer or self.mesh
        return error, None if finer else "memory"


class MaskedBlock(BlockTensors):
    description = "one tensor on graded elements"
    equation: JumpEquation

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.elements = MaskedElements(self.equation, self.guide)
        self._system = lru_cache(maxsize=2)(self.elements.system)

    def functions(self, mixing: Tensor) -> list[Separated]:
        assert self.block is not None
        whole = self._system(tuple(self.mesh)).function(mixing @ self.block)
        return Piecewise.cut_from(whole, self.equation.cells).parts

    def _first_mesh(self, system: System, deadline: Deadline) -> list[Elements]:
        return self.elements.first_that_fits(self._first_aim, self._most_work(system, deadline))

    def _pencil_on(self, mesh: tuple[Elements, ...]) -> Pencil:
        return self._system(mesh).with_mass(self.equation.mass_operator)

    def _tested(self, load: RightHandSide, mesh: tuple[Elements, ...]) -> Tensor:
        return self._system(mesh).tested(load.whole).flatten()

    def _moved(self, mesh: Sequence[Elements]) -> Tensor:
        assert self.block is not None
        old, new = self._system(tuple(self.mesh)), self._system(tuple(mesh))
        return torch.stack([new.nearest(old.function(it[None])).flatten() for it in self.block])

    def _review(
        self, system: System, done: Improved, budget: Budget, look: bool, deadline: Deadline
    ) -> tuple[float, str | None]:
        if not look:
            return math.nan, None
        richer = tuple(self.elements.richer(self.mesh))
        start = self._moved(richer)
        probe = self._solved(system, richer, start, PROBE, 0.0, deadline, is_indicator=True)
        if deadline.passed or probe.is_blind:
            return math.nan, None
        update = probe.surplus
        sizes, vectors = torch.linalg.eigh(update @ self._pencil(richer).mass(update).T)
        # One combination of the functions shows where the elements fall short.
        mixture = vectors @ sizes.clamp_min(0).sqrt().sign()
        surplus = self._system(richer).function((mixture @ update)[None])
        error, finer = self.elements.reviewed(self.mesh, surplus, budget.discretisation)
        most = self._most_work(system, deadline)
        if finer and finer != self.mesh and self.elements.work(finer) > most:
            return error, "time"
        self.finer = finer or self.mesh
        return error, None if finer else "memory"

    def _most_work(self, system: System, deadline: Deadline) -> float:
        """Little of a pass can be cut short, so under a deadline its elements suit the time."""
        return work_within(deadline) / (self.count * system.usual_count)
