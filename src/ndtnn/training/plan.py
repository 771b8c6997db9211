"""From a problem and its settings to the sizes of a run, refused early if they cannot work."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch

from ndtnn.equations.equation import PANEL_ORDER, PANEL_WIDTH, Equation
from ndtnn.errors import InputError
from ndtnn.models.features import Features, Layout, Piece, PolynomialFeatures, SineFeatures
from ndtnn.models.networks import TNN, Network, TensorTrainNetwork
from ndtnn.problem.data import Samples
from ndtnn.problem.description import Case
from ndtnn.problem.kernel import Kernel
from ndtnn.solvers.sizes import digits_for, polynomial_layout, sine_layout
from ndtnn.surrogates.region import Region
from ndtnn.surrogates.samples import table_rows
from ndtnn.surrogates.survey import survey
from ndtnn.tensors.memory import available_bytes
from ndtnn.tensors.quadrature import Grid
from ndtnn.tensors.random import Random
from ndtnn.training.settings import Settings

DEFAULT_DELTA = 0.05
MAX_EXTENT_OVER_DELTA = 5000  # At s = 2; it is the extent over σ that costs.
MAX_SIGMA_OVER_EXTENT = 100
MAX_QUADRATURE_ERROR = 1e-5
MAX_SINE_WIDTH = 320  # Past it, polynomials need far fewer features than sines.


class Sizes(NamedTuple):
    """`digits` is the accuracy that the widths are chosen for."""

    rank: int
    digits: float


@dataclass(frozen=True, eq=False)
class Plan:
    case: Case
    settings: Settings

    def __post_init__(self) -> None:
        self._check_kernel()
        self.check_memory(self.first_sizes)
        self._check_data()
        quadrature = self.settings.quadrature
        if (
            self.quadrature is not self.grid
            and self.equation.quadrature_error(self.quadrature) > MAX_QUADRATURE_ERROR
        ):
            raise InputError(
                f"quadrature.subintervals={quadrature.subintervals} with quadrature.points="
                f"{quadrature.points} is too coarse for delta={self.equation.kernel.delta:g}; "
                "leave both "
                f"out, or use {max(len(p.edges) - 1 for p in self.grid)} subintervals of "
                f"{PANEL_ORDER} points"
            )

    @cached_property
    def equation(self) -> Equation:
        problem = self.case.problem
        kernel = Kernel(
            self.settings.delta or self.case.delta or DEFAULT_DELTA, self.settings.kernel.s
        )
        faces = tuple(face.box for face in problem.dirichlet_faces)
        return Equation(problem.domain, kernel, problem.reaction, faces)

    @cached_property
    def device(self) -> torch.device:
        """CUDA or the CPU: Apple's MPS has no float64."""
        if self.settings.device == "cuda" and not torch.cuda.is_available():
            raise InputError("device=cuda, but torch finds no GPU; use device=auto")
        if self.settings.device == "cpu" or not torch.cuda.is_available():
            return torch.device("cpu")
        return torch.device("cuda", torch.cuda.current_device())

    @cached_property
    def random(self) -> Random:
        return Random(self.settings.seed, self.device)

    @cached_property
    def grid(self) -> Grid:
        """Where solutions are stored and measured, whatever quadrature trains them."""
        return self.equation.grid(self.device)

    @cached_property
    def quadrature(self) -> Grid:
        chosen = self.settings.quadrature
        if chosen.subintervals is None and chosen.points is None:
            return self.grid
        return self.equation.grid(self.device, chosen.subintervals, chosen.points)

    @property
    def is_train(self) -> bool:
        return self.settings.model.name == "tensor_train"

    @property
    def uses_als(self) -> bool:
        return self.settings.optimizer.name == "als"

    @property
    def target(self) -> float:
        """The tolerance; by default, what the model and the optimizer reach in modest time."""
        if self.settings.tolerance:
            return self.settings.tolerance
        if not self.uses_als:
            return 5e-3
        if self.is_train:
            return 1e-6
        dim = self.equation.dim
        return 2e-5 if dim <= 3 else min(5e-5 * max(1, dim / 10) ** 1.75, 1e-3)

    @property
    def acceptable(self) -> float:
        """The error, of the solution or of a fit, past which the user is warned."""
        return self.settings.tolerance or max(self.target, 1e-3)

    @property
    def max_rank(self) -> int:
        model = self.settings.model
        return model.rank or model.max_rank or (128 if self.is_train else 270)

    def rank_may_grow(self, rank: int) -> bool:
        return self.equation.dim > 1 and rank < self.max_rank

    @property
    def first_sizes(self) -> Sizes:
        dim, digits = self.equation.dim, digits_for(self.target)
        if self.is_train:
            rank = round(2 * digits)
        else:
            rank, digits = min(12 * dim, 120 if self.uses_als else 60), max(digits, 6)
        rank = self.settings.model.rank or (min(rank, self.max_rank) if dim > 1 else 1)
        return Sizes(rank, digits)

    @cached_property
    def uses_sines(self) -> bool:
        model = self.settings.model
        if model.features != "auto":
            return model.features == "sine"
        if model.depth or not self.uses_als:
            return True
        widths = [sum(piece.width for piece in axis) for axis in sine_layout(self.equation, 6)]
        return not self.is_train and max(widths) <= MAX_SINE_WIDTH

    @property
    def depth(self) -> int:
        """ALS leaves the hidden layers as they are drawn, and then one serves best."""
        return self.settings.model.depth or (1 if self.uses_als else 2)

    def layout(self, sizes: Sizes) -> Layout:
        if self.uses_sines:
            layout = sine_layout(
                self.equation, sizes.digits * self.depth if self.uses_als else sizes.digits
            )
        else:
            layout = polynomial_layout(self.equation, sizes.digits)
        if not self.uses_als:  # The paper's networks span the bounding box.
            layout = [[Piece((0.0, 1.0), sum(piece.width for piece in axis))] for axis in layout]
        width = self.settings.model.width
        return [[piece._replace(width=width or piece.width) for piece in axis] for axis in layout]

    def network(self, sizes: Sizes, random: Random) -> Network:
        features: Features
        if not self.uses_sines:
            features = PolynomialFeatures(self.layout(sizes), self.device)
        elif self.uses_als:
            features = SineFeatures(self.layout(sizes), self.depth, random, None, gain=0.2)
        else:
            bandwidth = 3 + 0.5 / min(self.equation.sigmas)
            features = SineFeatures(self.layout(sizes), self.depth, random, bandwidth, gain=1.0)
        return (TensorTrainNetwork if self.is_train else TNN)(features, sizes.rank, random)

    def check_memory(self, sizes: Sizes) -> None:
        """Refuse sizes that would not fit, and name the setting behind the largest arrays."""
        equation, chosen = self.equation, self.settings.quadrature
        width = max(sum(piece.width + 1 for piece in axis) for axis in self.layout(sizes))
        links = sum(len(axis) for axis in equation.chain)
        subintervals = max(chosen.subintervals or 0, 1 / (PANEL_WIDTH * min(equation.sigmas)))
        nodes = subintervals * (chosen.points or PANEL_ORDER)
        core = width * sizes.rank ** (2 if self.is_train else 1)
        entries = {
            "model.rank": 12 * equation.dim * core + 6 * links * sizes.rank**2,
            "model.width": (3 * links + 8 * equation.dim * (self.depth - 1)) * width**2,
            "quadrature.subintervals": 8 * equation.dim * nodes * width,
        }
        available = available_bytes(self.device)
        if (needed := 8 * sum(entries.values())) > available:
            key = max(entries, key=entries.__getitem__)
            raise InputError(
                f"{key}: rank {sizes.rank}, width {width} and {nodes:.0f} nodes an axis need about "
                f"{needed / 1e9:.3g} GB, and {available / 1e9:.3g} GB are free; "
                f"lower {key} or raise delta"
            )

    def _check_data(self) -> None:
        """Refuse data that are not finite, and tables that miss their region."""
        problem = self.case.problem
        boxes = [Region(box) for box in problem.domain.boxes]
        places = [(self.case.exact, boxes), (problem.source, boxes)]
        places += [(it.data, Region.of_faces(it.faces)) for it in problem.conditions]
        for data, regions in places:
            for region in regions:
                if isinstance(data, Samples):
                    for part in region.each_face():
                        table_rows(data, part, problem.domain, self.device)
                elif data:
                    survey(data, region, self.random.fork(region))

    def _check_kernel(self) -> None:
        kernel, sigmas = self.equation.kernel, self.equation.sigmas
        setting = f"delta={kernel.delta:g} with kernel.s={kernel.s:g}"
        ratio = max(self.equation.domain.extents) / kernel.delta * kernel.s / 2
        if ratio > MAX_EXTENT_OVER_DELTA * (1 + 1e-9):
            raise InputError(
                f"{setting} is too small for this domain: "
                "its extent over delta passes the limit of "
                f"{MAX_EXTENT_OVER_DELTA}; "
                f"use delta={kernel.delta * ratio / MAX_EXTENT_OVER_DELTA:.3g} or more"
            )
        # A kernel wider than the domain has little mass inside it, and d such factors underflow.
        lost_digits = sum(math.log10(max(1, 2.5 * sigma)) for sigma in sigmas)
        if min(sigmas) > MAX_SIGMA_OVER_EXTENT or lost_digits > 100:
            extent = max(self.equation.domain.extents)
            raise InputError(
                f"{setting} is far wider than the domain, whose extent is {extent:g}; "
                f"give delta in the domain's units, such as delta={extent / 20:g}"
            )
