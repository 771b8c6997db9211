"""What every format offers: a block of functions on a mesh that refines itself.

The block holds one function in a steady solve, the coefficients of a polynomial in a time step,
and the modes in an eigenproblem. A format knows the system only through `System.solve`.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from torch import Tensor

from ndtnn.adaptivity.budget import STORAGE, TRUNCATION, Budget
from ndtnn.adaptivity.stopping import Convergence, Sweep
from ndtnn.clock import Deadline
from ndtnn.equations.equation import Equation
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.spaces.coarsening import coarsened
from ndtnn.spaces.elements import Elements, halved, restored, size, stored
from ndtnn.spaces.landscape import Landscape
from ndtnn.systems.base import System
from ndtnn.tensors.algebra import rounded_evenly
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.random import Random
from ndtnn.tensors.separated import Separated

ROOM = 2  # A space starts with at least so many times as many functions as the block holds.


class Compressed(NamedTuple):
    """A block of one in the low rank that is stored. The errors are relative to its norm."""

    function: Piecewise
    dropped: float
    most_error: float = math.inf  # A bound on what more sweeps could find, if the format has one.


class Format(ABC):
    """`count` functions. The first mesh resolves the features of the `guide` to `tolerance`."""

    description: str
    is_direct: bool  # Whether one sweep solves the system on the present mesh.

    def __init__(
        self, equation: Equation, guide: RightHandSide, tolerance: float, count: int, random: Random
    ) -> None:
        self.equation, self.guide, self.tolerance = equation, guide, tolerance
        self.count, self.random, self.sweeps = count, random, 0
        self.mesh: list[Elements] = []
        self.finer: list[Elements] = []  # The mesh of the next sweep.
        self.first: list[Elements] = []  # The mesh of the first sweep.
        self.landscape: Landscape | None = None  # In a search for modes, it shapes the first mesh.
        self.start: Piecewise | None = None  # A single function starts from it, or from the guide.
        self.first_remainder = 0.0  # The share of its change that a step's first sweep last left.
        self.guide_is_guess = False  # Whether the guide is near the solution, and not a load.

    @property
    def width(self) -> int:
        """The most functions on one axis."""
        return max(map(size, self.mesh), default=0)

    @abstractmethod
    def sweep(
        self,
        system: System,
        budget: Budget,
        indicate: bool,
        deadline: Deadline,
        *,
        finish: bool = False,
    ) -> Sweep | None:
        """Improve the block once, and propose a `finer` mesh. None if the time ran out.

        A costly error indicator is computed only with `indicate`. A sweep that is cut short leaves
        the block as it was, unless it must `finish`: then it keeps what it has gained.
        """

    def review(self, convergence: Convergence, sweep: Sweep, budget: Budget) -> None:
        """Let the stopping rule judge a sweep, and decide on the mesh that it proposed."""
        wants_finer = self.finer != self.mesh
        convergence.record(sweep, budget, is_direct=self.is_direct, wants_finer=wants_finer)
        if not convergence.is_refining:
            self.finer = self.mesh

    @abstractmethod
    def mix(self, matrix: Tensor) -> None:
        """Replace the block by matrix · block."""

    @abstractmethod
    def functions(self, mixing: Tensor) -> list[Separated]:
        """On each cell, the j functions of mixing · block: the last core's last rank is j."""

    def function(self, weights: Tensor) -> Piecewise:
        return Piecewise(self.functions(weights[None]))

    def compressed(self, weights: Tensor, tolerance: float) -> Compressed:
        """Rounding spoils a zero on a wall, so a function that has one is rounded far less."""
        whole = self.function(weights)
        if self.equation.boundary.walls:
            tolerance *= STORAGE / TRUNCATION
        function = Piecewise([rounded_evenly(part, tolerance) for part in whole.parts])
        return Compressed(function, function.distance(whole) / (function.norm() or 1))

    def mesh_for_a_small_solution(self, tolerance: float, norm: float) -> list[Elements]:
        """A finer mesh, if the indicator could overlook details of a load of norm one."""
        return self.mesh

    def coarsen(self, u: Piecewise, *, is_timed: bool) -> None:
        """Let the next sweep do without the refinements that u no longer needs.

        Data that change in time may need the first mesh's details again, so those then stay.
        """
        kept = self.first if is_timed or self.equation.details.contents else self._skeleton
        if kept and self.finer == self.mesh != kept:
            self.finer = coarsened(self.mesh, kept, u, self.tolerance)

    def start_low(self, one_mode: System, budget: Budget, deadline: Deadline) -> None:  # noqa: B027
        """Start from the `landscape`'s lowest modes, if sweeps could not reach them from anywhere.

        `one_mode` is the system that finds the lowest mode near a start, within the `budget`.
        """

    def start_constant(self, u: Piecewise, *, is_forced: bool) -> None:  # noqa: B027
        """Start a run's first step from the constant u, if that saves the format a sweep.

        If the step `is_forced`, it also needs what the guide has.
        """

    def orthogonalise(self) -> None:  # noqa: B027
        """Restore what a sweep assumes of the block, once its bases have changed a little."""

    def state(self) -> dict[str, Any]:
        meshes = {
            "mesh": stored(self.mesh),
            "finer": stored(self.finer),
            "first": stored(self.first),
        }
        progress = {"sweeps": self.sweeps, "first_remainder": self.first_remainder}
        return meshes | progress | {"tolerance": self.tolerance}

    def restore(self, state: dict[str, Any]) -> None:
        self.mesh, self.finer = restored(state["mesh"]), restored(state["finer"])
        self.first = restored(state.get("first", state["mesh"]))
        self.first_remainder = state.get("first_remainder", 0.0)
        self.sweeps, self.tolerance = state["sweeps"], state["tolerance"] or self.tolerance

    @property
    def _skeleton(self) -> list[Elements]:
        """The edges that any solution needs: the ends of boxes, and the data's jumps."""
        return self.first

    @property
    def _first_tolerance(self) -> float:
        return self.tolerance / (self.landscape.steepness if self.landscape else 1)

    def local_share(self, system: System) -> float:
        """About the share of the error that shows where the elements are poor.

        Near a resonance the rest is a multiple of the resonant mode, which leaves little residual.
        """
        scales = self.equation.scales
        if not self.equation.growth:
            return 1.0
        return min((scales.softest + system.shift) / scales.usual_softest, 1.0)

    def _start_on(self, mesh: list[Elements]) -> None:
        """Take a first mesh, with the waves of any modes, and with room for the block."""
        if self.landscape:
            mesh = self.landscape.resolving(mesh, self.tolerance)
        while math.prod(map(size, mesh)) < ROOM * self.count:
            mesh = list(map(halved, mesh))
        self.mesh = self.finer = self.first = mesh
